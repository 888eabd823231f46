"""What `measure_potential` and `fit` return."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxcity._results import Record, Result
from jaxcity._tables import has_coordinates
from jaxcity.hedonic.terms import Terms
from jaxcity.inference.estimates import Estimates

AGGLOMERATION = "agglomeration"


@dataclass(frozen=True)
class Potential(Result):
    """The agglomeration potential of some places.

    Attributes:
        table: The places, with ``agglomeration`` added.
        decay: The rate per km at which jobs were discounted.
    """

    command = "hedonic potential"
    mapped = AGGLOMERATION

    table: pd.DataFrame
    decay: float

    def summary(self) -> str:
        values = self.table[AGGLOMERATION]
        return (
            f"Agglomeration at {len(values):,} places, with a decay of {self.decay:g} per km: mean "
            f"{values.mean():,.6g}, from {values.min():,.4g} to {values.max():,.6g}."
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"places": self.table}

    def record(self) -> Record:
        values = self.table[AGGLOMERATION]
        facts = {"places": len(values), "mean_agglomeration": values.mean()}
        return Record(facts, {"decay": self.decay})


@dataclass(frozen=True)
class Fit(Result):
    """A fitted price function.

    Attributes:
        terms: The function's terms.
        estimates: The mean local slopes, the linear terms and the control function. Unless
            ``degree`` is 1, their tests and intervals are corrected for smoothing bias.
        implicit_prices: A row for each property.
        attributes: A row for each attribute.
        comparison: A row for each method and local term.
        preferences: With ``traits``, a row for each attribute and trait.
        statistics: The bandwidth, the degrees, counts and measures of fit.
        properties: The table that was fitted, with any potential computed from ``jobs``.
        decay: The potential's rate per km, unless it came with the table and had no other use.
        bandwidths: With ``choose_bandwidth``, a row for each bandwidth tried.
        sensitivity: With ``sensitivity``, a row for each decay, bandwidth and attribute.
    """

    command = "hedonic fit"

    terms: Terms
    estimates: Estimates
    implicit_prices: pd.DataFrame
    attributes: pd.DataFrame
    comparison: pd.DataFrame
    preferences: pd.DataFrame | None
    statistics: dict[str, Any]
    properties: pd.DataFrame = field(default_factory=pd.DataFrame)
    decay: float | None = None
    bandwidths: pd.DataFrame | None = None
    sensitivity: pd.DataFrame | None = None

    @property
    def mapped(self) -> str:  # type: ignore[override]
        """Alpha for agglomeration, or else for the first attribute."""
        names = list(self.attributes["attribute"])
        return f"alpha:{AGGLOMERATION if AGGLOMERATION in names else names[0]}"

    def summary(self) -> str:
        prices = ["attribute", "implicit_price_median", "alpha", "alpha_std_error", "change"]
        corrected = ["attribute", "corrected_alpha", "alpha_lower", "alpha_upper"]
        tables = {
            f"Slopes of {self.terms.price} (for local methods, their mean)": self.comparison[
                ["term", "method", "estimate", "std_error"]
            ],
            "Attributes, with their mean alpha": (
                self.attributes[[*prices, "willingness_to_pay_at_mean"]]
            ),
        }
        if "corrected_alpha" in self.attributes:
            tables["Mean alpha, corrected for smoothing bias"] = self.attributes[corrected]
        if self.preferences is not None:
            columns = ["attribute", "trait", "estimate", "std_error"]
            columns += ["paper_estimate"] * (self.statistics.get("second_stage_degree") == 2)
            tables["Second stage: alpha on tenants' traits"] = self.preferences[columns]
        facts = self.statistics
        head = f"{facts['observations']:,} properties, bandwidth {facts['bandwidth']:.4g}"
        if "first_stage_f" in facts:
            head += f", first-stage F {facts['first_stage_f']:,.1f}"
        head += f", {facts['singular_regressions']:,} singular local regressions"
        blocks = [f"{title}\n{_as_text(table)}" for title, table in tables.items()]
        return "\n\n".join([head, *blocks, "\n".join(self.estimates.notes)])

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "estimates": self.estimates.to_frame(),
            "implicit_prices": self.implicit_prices,
            "attributes": self.attributes,
            "comparison": self.comparison,
            "preferences": self.preferences,
            "bandwidths": self.bandwidths,
            "sensitivity": self.sensitivity,
        }
        return {name: table for name, table in tables.items() if table is not None}

    def record(self) -> Record:
        parameters = {"bandwidth": self.statistics["bandwidth"], "decay": self.decay}
        return Record(
            facts=self.statistics | {"notes": list(self.estimates.notes)},
            parameters={name: value for name, value in parameters.items() if value is not None},
            estimates=self.estimates,
        )

    def places(self) -> list[pd.DataFrame]:
        if not has_coordinates(self.properties):
            return []
        # Where a coordinate is a local term too, its name in the results holds a slope.
        position = self.properties.filter(["x", "y", "lon", "lat"])
        table = self.implicit_prices.assign(**{name: position[name].array for name in position})
        table.attrs = self.properties.attrs
        return [table]


def _as_text(table: pd.DataFrame) -> str:
    filled = table.dropna(axis=1, how="all")
    return filled.to_string(index=False, max_rows=24, na_rep="", float_format=_show)


def _show(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"

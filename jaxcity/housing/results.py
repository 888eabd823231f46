"""What `fit` and `compare` return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxcity._results import Record, Result
from jaxcity.inference.estimates import Estimates

_HEADLINES = {
    "capital_elasticity": "capital elasticity",
    "long_run_supply_elasticity": "long-run supply elasticity",
}
_TESTS = {"quadratic": "square of log capital", "decile_gap": "ninth decile less the first"}


@dataclass(frozen=True)
class Fit(Result):
    """The nonparametric production function. With ``by``, tables start with a column ``group``.

    Attributes:
        estimates: The elasticities, pooled over the deciles of area and corrected for smoothing
            bias.
        elasticities: A row for each decile of area.
        production: A row for each grid point.
        samples: A row for each group, with its size and bandwidths.
        dropped: A row for each parcel left out, with the reason.
        parcels: The values that were smoothed.
        options: The choices that the call made, such as ``year``.
        settings: The bandwidth's multiplier, and the rates of any user cost.
        uncorrected: The paper's value of each estimate, which keeps that bias.
    """

    command = "housing fit"

    estimates: Estimates
    elasticities: pd.DataFrame
    production: pd.DataFrame
    samples: pd.DataFrame
    dropped: pd.DataFrame
    parcels: pd.DataFrame
    options: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, float] = field(default_factory=lambda: {"bandwidth": 1.0})
    uncorrected: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def summary(self) -> str:
        estimates = self.estimates.to_frame().set_index("parameter")
        lines = [_counts(self), ""]
        for name, label in _HEADLINES.items():
            value, error = estimates.loc[name, ["estimate", "std_error"]]
            spread = f" (standard error {error:.2g})" if error >= 0 else ""
            lines.append(f"{label}: {value:.4f}{spread}")
        for name, label in _TESTS.items():
            value, p = estimates.loc[name, ["estimate", "p_value"]]
            test = "" if pd.isna(p) else " (p < 0.001)" if p < 0.001 else f" (p = {p:.3f})"
            lines.append(f"{label}, 0 under Cobb-Douglas: {value:.4f}{test}")
        lines += self.estimates.notes
        shown = ["decile", "area", "elasticity", "std_error", "quadratic"]
        table = self.elasticities[[*shown, "corrected_elasticity", "corrected_std_error"]]
        if "group" in self.samples:
            own = estimates.loc[self.samples["group"] + ":capital_elasticity"]
            table = self.samples[["group", "parcels"]].assign(
                elasticity=own["estimate"].to_numpy(), std_error=own["std_error"].to_numpy()
            )
        return "\n".join([*lines, "", _as_text(table)])

    def tables(self) -> dict[str, pd.DataFrame]:
        return _tables(self, "elasticities", "production")

    def record(self) -> Record:
        return _record(self, **{name: self.estimates.parameters[name] for name in _HEADLINES})


@dataclass(frozen=True)
class Comparison(Result):
    """Parametric forms and rival estimators. With ``by``, tables start with a column ``group``.

    Attributes:
        estimates: The forms' parameters, corrected for smoothing bias.
        forms: Their elasticities by decile.
        substitution: The paper's Table 6.
        land_prices: Its Table 7.
        constant_returns: The fully identified log output.
        samples: A row for each group, with its size and bandwidths.
        dropped: A row for each parcel left out, with the reason.
        options: The choices that the call made, such as ``controls``.
        settings: The bandwidth's multiplier.
        uncorrected: The paper's value of each estimate, which keeps that bias.
    """

    command = "housing compare"

    estimates: Estimates
    forms: pd.DataFrame
    substitution: pd.DataFrame
    land_prices: pd.DataFrame
    constant_returns: pd.DataFrame
    samples: pd.DataFrame
    dropped: pd.DataFrame
    options: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, float] = field(default_factory=lambda: {"bandwidth": 1.0})
    uncorrected: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def summary(self) -> str:
        largest = self.forms["corrected_difference"].abs()
        by_form = self.forms.assign(largest_corrected_difference=largest).groupby(
            [name for name in ("group", "form") if name in self.forms], sort=False, as_index=False
        )
        tables = {
            "Elasticity in capital over the deciles": by_form.agg(
                {
                    "elasticity": "mean",
                    "corrected_elasticity": "mean",
                    "largest_corrected_difference": "max",
                }
            ),
            "Elasticity of substitution": self.substitution.filter(
                regex="^group|method|sigma($|_std)"
            ),
            "Log land price per unit of area (no slope under constant returns)": self.land_prices,
        }
        parts = [f"{title}\n{_as_text(table)}" for title, table in tables.items()]
        return "\n\n".join([_counts(self), *parts])

    def tables(self) -> dict[str, pd.DataFrame]:
        return _tables(self, "forms", "substitution", "land_prices", "constant_returns")

    def record(self) -> Record:
        return _record(self)


def _tables(result: Fit | Comparison, *names: str) -> dict[str, pd.DataFrame]:
    own = {name: getattr(result, name) for name in names}
    dropped = {"dropped": result.dropped} if len(result.dropped) else {}
    estimates = result.estimates.to_frame()
    estimates["uncorrected"] = estimates["parameter"].map(dict(result.uncorrected))
    return {"estimates": estimates, **own, **dropped}


def _record(result: Fit | Comparison, **headlines: float) -> Record:
    estimates = result.estimates
    return Record(
        facts={
            **headlines,
            "uncorrected": dict(result.uncorrected),
            "observations": estimates.observations,
            "dropped": len(result.dropped),
            **estimates.statistics,
            "options": result.options,
            "samples": result.samples.to_dict("records"),
        },
        parameters={**estimates.parameters, **result.settings},
        covariance=estimates.covariance if estimates.statistics["bootstrap_draws"] else None,
        estimates=estimates,
    )


def _counts(result: Fit | Comparison) -> str:
    listed = f"; {len(result.dropped):,} dropped, see dropped.csv" if len(result.dropped) else ""
    return f"{result.estimates.observations:,} parcels{listed}"


def _as_text(table: pd.DataFrame) -> str:
    return table.dropna(axis=1, how="all").to_string(
        index=False,
        na_rep="",
        max_rows=30,
        float_format="{:.4f}".format,
        formatters={"area": "{:.6g}".format},
    )

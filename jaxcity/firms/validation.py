"""Simulated against observed firms and jobs, beside a forecast of no change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcity._results import Record, Result, entry_point
from jaxcity.errors import InputError, option, warn
from jaxcity.firms.data.faults import naming_all_faults
from jaxcity.firms.data.geography import Geography
from jaxcity.firms.data.region import Region, Settings, places_by_zone, times_note
from jaxcity.firms.data.register import Register
from jaxcity.firms.equations import EVENTS
from jaxcity.firms.estimation.estimator import fit
from jaxcity.firms.model import Model, estimates_table, record_of
from jaxcity.firms.simulation.intervals import interval, long_table
from jaxcity.firms.simulation.replications import simulate
from jaxcity.firms.simulation.result import MEASURES, Simulation
from jaxcity.numerics.precision import in_float64

ALL_SECTORS = "(all)"
# (12) takes the 0.95 quantile of t, which makes a two-sided interval of 90 percent.
_LEVEL = 0.9


@dataclass(frozen=True)
class Validation(Result):
    """A simulation of years that were observed.

    Attributes:
        comparison: Observed, simulated and unchanged values by measure, year, zone and sector.
        scores: Errors and correlations in the last year.
        observed: The register's firms and jobs by year, zone and sector.
        model: The model that was run.
        simulation: Its replications.
    """

    command = "firms validate"
    mapped = "jobs_error"

    comparison: pd.DataFrame
    scores: pd.DataFrame
    observed: pd.DataFrame
    model: Model
    simulation: Simulation

    def summary(self) -> str:
        facts = validation_facts(self)
        lines = ["Simulated from {first_year}, against the zones in {last_year}:".format(**facts)]
        for name in MEASURES:
            lines.append(
                "  {name}: error {rmse:,.1f} (no change: {no_change_rmse:,.1f}), correlation "
                "{correlation:.3f} ({no_change_correlation:.3f});\n    {within_interval:.0%} of "
                "zones within the interval for the mean, {within_prediction:.0%} within the "
                "prediction interval".format(name=name, **facts[name])
            )
        return "\n".join([*lines, times_note(self._times_given)])

    def tables(self) -> dict[str, pd.DataFrame]:
        own = {"validation": self.comparison, "scores": self.scores, "zones": self.simulation.zones}
        return own | estimates_table(self.model.estimates)

    def record(self) -> Record:
        model, facts = self.model, validation_facts(self)
        return record_of(model, self._times_given, facts, model.estimates, with_model=True)

    def places(self) -> list[pd.DataFrame]:
        """The locations, with their zone's ``firms_error`` and ``jobs_error`` in the last year.

        An error is simulated less observed.
        """
        region, rows = self.simulation.region, last_of_all_sectors(self)
        errors = rows.assign(error=rows["simulated"] - rows["observed"])
        values = errors.pivot(index="zone", columns="measure", values="error").add_suffix("_error")
        return [places_by_zone(region, values)] if region else []

    @property
    def _times_given(self) -> bool:
        region = self.simulation.region
        return region.times is not None if region else self.model.times_given


def validation_facts(result: Validation) -> dict[str, Any]:
    overall = result.scores[result.scores["sector"] == ALL_SECTORS].drop(columns="sector")
    years = {"first_year": result.simulation.start["year"].iloc[0]}
    years["last_year"] = result.comparison["year"].max()
    return years | overall.set_index("measure").to_dict("index")


def last_of_all_sectors(result: Validation) -> pd.DataFrame:
    table = result.comparison
    return table[(table["year"] == table["year"].max()) & (table["sector"] == ALL_SECTORS)]


@entry_point
@in_float64
def validate(
    firms: pd.DataFrame,
    region: Region,
    *,
    from_year: int,
    replications: int = 10,
    model: Model | None = None,
    totals: pd.DataFrame | None = None,
    observed_totals: bool = False,
    choice_set: int | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
    **fit_options: Any,
) -> Validation:
    """Fit up to a year, simulate the remaining years, and compare with what happened.

    Args:
        firms: The register, as for `fit`.
        region: The locations, travel times and points.
        from_year: The last year to fit on, from which the simulation starts.
        replications: Runs with different luck, at least two.
        model: Use this model, and fit none.
        totals: ``year``, ``sector`` and ``jobs``, to balance to.
        observed_totals: Balance each sector to its observed jobs, as the paper does, so that only
            their distribution is on trial.
        choice_set: As for `simulate`.
        seed: The same seed gives the same numbers.
        progress: Is told how far the fit and the simulation have come.
        **fit_options: The formulas, ``settings``, ``pooled``, ``fixed`` and ``cluster`` of `fit`.

    Returns:
        The comparison and its scores, beside those of a forecast of no change.

    Examples:
        >>> from jaxcity import firms
        >>> register, today, _ = firms.simulate_register(firms=900, locations=300, years=4)
        >>> region = firms.Region(today.locations.drop(columns="capacity"))
        >>> terms = {"exit": "log(size)", "move": "1", "choice": "sqrt(distance)", "growth": "1"}
        >>> trial = firms.validate(register, region, from_year=2012, pooled=True, **terms)
        >>> list(trial.tables())
        ['validation', 'scores', 'zones', 'estimates']
    """
    settings = model.settings if model else fit_options.get("settings") or Settings()
    with naming_all_faults(firms, region, map(fit_options.get, EVENTS)):
        geography = Geography(region, settings)
        register = Register(firms, geography)
    _check(register, from_year, replications, model)
    if model and any(fit_options.values()):
        raise InputError(f"Give either {option('model')}, or formulas and settings to fit one.")
    if observed_totals and totals is not None:
        raise InputError(
            f"Give either {option('totals')} or {option('observed_totals', True)}, not both."
        )
    register.check_exits(estimating=False)
    past = firms[register.year <= from_year]
    model = model or fit(past, region, seed=seed, progress=progress, **fit_options)
    register.spell_sectors_as(model.sectors)
    observed = _observed(register, geography)
    if observed_totals:
        totals = observed.groupby(["year", "sector"], as_index=False)["jobs"].sum()
        present = register.sectors[register.sector[register.year == from_year]]
        # A total of 0 closes a sector for good, so one that comes back has none meanwhile.
        to_come = totals["jobs"][::-1].groupby(totals["sector"]).cumsum()[::-1]
        totals = totals[((totals["jobs"] > 0) | (to_come == 0)) & totals["sector"].isin(present)]
    run = simulate(
        past,
        region,
        model,
        years=int(register.years[-1]) - from_year,
        replications=replications,
        totals=totals,
        choice_set=choice_set,
        seed=seed,
        progress=progress,
    )
    axes = {
        "year": register.years[register.years > from_year],
        "zone": geography.zones,
        "sector": sorted({*register.sectors, *model.sectors}),
    }
    parts = [_compare(measure, axes, observed, run) for measure in MEASURES]
    comparison = pd.concat(parts, ignore_index=True)
    return Validation(comparison, _scores(comparison), observed, model, run)


def _check(register: Register, from_year: int, replications: int, model: Model | None) -> None:
    first, last = register.years[0] + (model is None), register.years[-1] - 1
    if from_year not in register.years or not first <= from_year <= last:
        remedy = f"Choose one of its years from {first} to {last}."
        if first > last:
            remedy = f"It needs three years, or two and {option('model')}."
        raise InputError(
            f"{register.source} runs from {register.years[0]} to {register.years[-1]}, so "
            f"{option('from_year', from_year, flag='--from')} leaves nothing to fit on or nothing "
            f"to compare with. {remedy}"
        )
    if replications < 2:
        raise InputError("Intervals need at least two replications. The paper uses ten.")
    if model:
        warn(
            f"The model was not fitted here. If it has seen the years after {from_year}, this "
            "comparison flatters it."
        )


def _observed(register: Register, geography: Geography) -> pd.DataFrame:
    axes = {"year": register.years, "zone": geography.zones, "sector": register.sectors}
    counts, jobs = np.zeros((2, *map(len, axes.values())))
    year = np.searchsorted(register.years, register.year)
    group = year, geography.zone[register.place], register.sector
    np.add.at(counts, group, 1)
    np.add.at(jobs, group, register.jobs)
    return long_table(axes, {"firms": counts.astype(int), "jobs": jobs})


def _compare(
    measure: str, axes: dict[str, Any], observed: pd.DataFrame, run: Simulation
) -> pd.DataFrame:
    def cube(frame: pd.DataFrame, labels: dict[str, Any]) -> np.ndarray:
        """The measure on these axes, with the sum over sectors as one more sector."""
        index = pd.MultiIndex.from_product(list(labels.values()))
        values = frame.set_index(list(labels))[measure].reindex(index, fill_value=0)
        array = values.to_numpy(float).reshape([len(axis) for axis in labels.values()])
        return np.concatenate([array, array.sum(axis=-1, keepdims=True)], axis=-1)

    draws = cube(run.zones, {"replication": run.zones["replication"].unique()} | axes)
    actual = cube(observed, axes)
    unchanged = cube(run.start, {"zone": axes["zone"], "sector": axes["sector"]})
    columns = {
        "observed": actual,
        "no_change": np.broadcast_to(unchanged, actual.shape),
        "simulated": draws.mean(axis=0),
    }
    columns["lower"], columns["upper"] = interval(draws, _LEVEL)
    columns["prediction_lower"], columns["prediction_upper"] = interval(
        draws, _LEVEL, prediction=True
    )
    labels = {"measure": [measure], **axes, "sector": [*axes["sector"], ALL_SECTORS]}
    return long_table(labels, columns)


def _scores(comparison: pd.DataFrame) -> pd.DataFrame:
    """The paper's Table 4. Zones that are empty in every version would only flatter it."""
    last = comparison[comparison["year"] == comparison["year"].max()]
    last = last[last[["observed", "no_change", "simulated"]].any(axis=1)]
    rows = []
    for (measure, sector), zones in last.groupby(["measure", "sector"]):
        actual = zones["observed"].to_numpy()
        row = {"measure": measure, "sector": sector, "zones": len(zones)}
        for prefix, column in (("", "simulated"), ("no_change_", "no_change")):
            forecast = zones[column].to_numpy()
            row[f"{prefix}correlation"] = _correlation(forecast, actual)
            row[f"{prefix}rmse"] = np.sqrt(np.mean((forecast - actual) ** 2))
        base = zones["no_change"].to_numpy()
        row["change_correlation"] = _correlation(
            zones["simulated"].to_numpy() - base, actual - base
        )
        for name, prefix in (("within_interval", ""), ("within_prediction", "prediction_")):
            inside = zones["observed"].between(zones[f"{prefix}lower"], zones[f"{prefix}upper"])
            row[name] = inside.mean()
        rows.append(row)
    return pd.DataFrame(rows)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else np.nan

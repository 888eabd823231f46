"""The mean field in one call: tables in, and a result to show, map and save."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from jaxcity._results import Record, Result, entry_point
from jaxcity.errors import InputError, option
from jaxcity.firms.data.region import Region, Scenario, places_by_zone, times_note
from jaxcity.firms.mean_field.forecast import MeanField, compare
from jaxcity.firms.mean_field.to_targets import calibrate
from jaxcity.firms.model import Model, estimates_table, record_of
from jaxcity.firms.simulation.draws import interval_note, require_draws
from jaxcity.firms.simulation.result import MEASURES, effect_lines, largest_effects, last_by_zone
from jaxcity.firms.simulation.start import require_years
from jaxcity.inference.estimates import Estimates


@dataclass(frozen=True, kw_only=True)
class Forecast(Result):
    """Expected firms and jobs.

    Attributes:
        zones: ``firms`` and ``jobs`` by year, zone and sector.
        model: The model that was run, after any calibration.
        region: The region that it was run on.
        estimates: The calibrated parameters, if there were targets.
        scenario_zones: As ``zones``, under a scenario.
        effects: Scenario less baseline by year, zone and sector, with 95% intervals.
        zone_effects: The same summed over sectors, with its own intervals.
        draws: The sets of parameters behind the intervals. With 0 there are no intervals.
    """

    command = "firms forecast"

    zones: pd.DataFrame
    model: Model
    region: Region
    estimates: Estimates | None = None
    scenario_zones: pd.DataFrame | None = None
    effects: pd.DataFrame | None = None
    zone_effects: pd.DataFrame | None = None
    draws: int = 0

    @property
    def mapped(self) -> str:  # type: ignore[override]
        return "jobs" if self.zone_effects is None else "jobs_effect"

    def summary(self) -> str:
        totals = self.zones.groupby("year", as_index=False)[MEASURES].sum()
        lines = [self.estimates.summary(), ""] if self.estimates else []
        lines.append(totals.to_string(index=False, float_format="{:,.0f}".format))
        if self.zone_effects is not None:
            lines += [*effect_lines(self.zone_effects), forecast_note(self)]
        return "\n".join([*lines, times_note(self.region.times is not None)])

    def tables(self) -> dict[str, pd.DataFrame]:
        names = "zones", "scenario_zones", "effects", "zone_effects"
        tables = {name: table for name in names if (table := getattr(self, name)) is not None}
        return tables | estimates_table(self.estimates)

    def record(self) -> Record:
        found, timed = self.estimates, self.region.times is not None
        facts = found.statistics if found else {}
        if self.zone_effects is not None:
            facts = facts | {"draws": self.draws, "intervals": forecast_note(self)}
        return record_of(self.model, timed, facts, found, with_model=found is not None)

    def places(self) -> list[pd.DataFrame]:
        """The locations, with their zone's ``firms`` and ``jobs`` in the last year.

        ``firms_effect`` and ``jobs_effect`` are a scenario's.
        """
        values = last_by_zone(self.zones)
        if self.zone_effects is not None:
            effects = largest_effects(self.zone_effects).set_index("zone")
            values = values.join(effects[["firms_effect", "jobs_effect"]])
        return [places_by_zone(self.region, values)]


def forecast_note(result: Forecast) -> str:
    return interval_note(result.model, result.draws, luck=False)


@entry_point
def forecast(
    firms: pd.DataFrame,
    region: Region,
    model: Model,
    *,
    years: int,
    totals: pd.DataFrame | None = None,
    targets: pd.DataFrame | None = None,
    free: Sequence[str] = (),
    scenario: Scenario | None = None,
    draws: int = 20,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Forecast:
    """Forecast the expected firms and jobs with no random numbers, perhaps after calibrating.

    `MeanField` gives the same numbers as a function that can be differentiated.

    Args:
        firms: The register, as for `fit`. The forecast starts from its last year.
        region: The locations, travel times and points.
        model: The result of `fit`, or one from `Model.from_json`.
        years: How many years to run.
        totals: ``year``, ``sector`` and ``jobs``, to balance to.
        targets: ``year``, ``firms`` or ``jobs``, and perhaps ``zone`` and ``sector``, as for
            `calibrate`.
        free: The parameters to calibrate to the targets.
        scenario: Changes to the region, whose effects are wanted. Targets are the baseline's.
        draws: How many sets of parameters to draw from the fit's covariance, for the effects'
            intervals. With 0 there are none.
        seed: For those draws. Nothing else is random.
        progress: Is told how far the calibration and the draws have come.

    Returns:
        The expected firms and jobs, and the model behind them.

    Examples:
        >>> from jaxcity import firms
        >>> register, today, model = firms.simulate_register(firms=900, locations=300, years=1)
        >>> region = firms.Region(
        ...     today.locations.drop(columns="capacity"), times=today.times, points=today.points
        ... )
        >>> list(firms.forecast(register, region, model, years=2).zones)
        ['year', 'zone', 'sector', 'firms', 'jobs']
    """
    require_years(years)
    require_draws(draws, seed)
    if (targets is None) != (len(free) == 0):
        raise InputError(
            f"Calibration needs both {option('targets')} and {option('free')}. Give both or "
            "neither."
        )
    if targets is not None:
        model = calibrate(
            firms, region, model, targets, free=free, totals=totals, progress=progress
        )
    field = MeanField(firms, region, model, years=years, totals=totals, scenario=scenario)
    found = (
        compare(field, draws, seed, progress or str) if scenario else {"zones": field.to_frame()}
    )
    estimates = None if targets is None else model.estimates
    return Forecast(model=model, region=region, estimates=estimates, **found)

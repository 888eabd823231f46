"""What every study starts with: checked tables and parameters, a plan of memory, and the city."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from jaxcity import _tables
from jaxcity._covariance import covariance_of
from jaxcity.city.derivatives import settling
from jaxcity.city.derivatives.parameters import in_units_of
from jaxcity.city.model import berlin, checks
from jaxcity.city.model.types import Baseline, City, Scenario
from jaxcity.city.solver.inversion import invert
from jaxcity.city.studies.keywords import Keywords, TimesFile
from jaxcity.city.studies.result import Setup
from jaxcity.city.tables.flow_weight import with_chosen_weight
from jaxcity.city.tables.groups import GroupTable
from jaxcity.city.tables.locations import plan_city, planned_city, require_locations
from jaxcity.city.tables.own_times import describe_own_times, require_choice
from jaxcity.city.tables.results import settled_frame
from jaxcity.city.tables.scenarios import scenario_from_frames
from jaxcity.city.tables.settings import Settings, resolve
from jaxcity.city.tables.times import with_no_route
from jaxcity.city.tables.workers import Workers
from jaxcity.errors import InputError, name_some, option
from jaxcity.numerics.solvers.fixed_point import Solver
from jaxcity.numerics.solvers.iteration import Progress


@dataclass(frozen=True)
class Study:
    """The work that the studies share, in the order in which they ask for it.

    Attributes:
        locations: The user's, with the jobs and residents that flows or groups give.
        tables: Those that `observe` makes, for the result.
    """

    locations: pd.DataFrame
    ids: pd.Index
    asked: Keywords
    settings: Settings
    solver: Solver
    workers: Workers
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def checked(
        cls, locations: pd.DataFrame, asked: Keywords, *, fixed: Collection[str] = ()
    ) -> "Study":
        """Make the checks that need no matrix. A study adds its own before `observe`."""
        names = ("flows", "groups", "lines", "shock", "fundamentals")
        tables = {name: getattr(asked, name) for name in names}
        times = {"times": asked.times, "new_times": asked.new_times}
        tables |= {name: each for name, each in times.items() if not isinstance(each, TimesFile)}
        require_table("locations", locations)
        for name, table in tables.items():
            if table is not None:
                require_table(name, table)
        require_choice(asked.own_times)
        uses_speeds = asked.times is None or asked.own_times == "area"
        kinds = None
        if asked.groups is not None:
            kinds = GroupTable.checked(asked.groups, needs_wages=not asked.observed_wages)
        settings = resolve(
            asked.params,
            speeds=uses_speeds,
            lines=asked.lines is not None,
            fixed=fixed,
            table=kinds,
        )
        checks.enforce(checks.parameter_rules, settings.params)
        part = _part(asked.only)
        labels = filter(None, [asked.barrier, part and part[0]])
        counted = asked.flows is None and kinds is None
        with _tables.all_faults() as attempt:
            attempt(require_locations, locations, asked.times is None, counted=counted)
            attempt(_tables.require_columns, locations, labels)
        solver = _solver(asked)
        if kinds:
            own = {name: value for name, value in kinds.own.items() if name in settings.values}
            kinds = replace(kinds, own=own)
        workers = Workers.read(
            locations, kinds, asked.flows, asked.flow_weight, asked.observed_wages
        )
        locations = locations if counted else locations.assign(**workers.columns)
        return cls(locations, _tables.unique_ids(locations), asked, settings, solver, workers)

    @property
    def has_money(self) -> bool:
        """Whether wages are in the user's own units."""
        return bool(self.asked.observed_wages or self.workers.groups)

    @property
    def parameters(self) -> dict[str, float]:
        """Those in use. Own times are fixed once they are in a matrix, so no speed then varies."""
        held = () if self.asked.times is None else self.settings.speeds._fields
        return {name: value for name, value in self.settings.values.items() if name not in held}

    @property
    def covariance(self) -> pd.DataFrame | None:
        """The earlier run's, of the parameters that may vary."""
        if (carried := self.settings.covariance) is None:
            return None
        return covariance_of(carried, [name for name in carried if name in self.parameters])

    def with_values(self, values: Mapping[str, float]) -> "Study":
        merged = self.settings.values | dict(values)
        return replace(self, settings=replace(self.settings, values=merged))

    def observe(self) -> City:
        """The observed city. A job that cannot fit is refused before its matrices are read."""
        asked, size = self.asked, len(self.ids)
        matrices = [each for each in (asked.times, asked.new_times) if each is not None]
        unread = [each for each in matrices if isinstance(each, TimesFile)]
        plan = plan_city(
            self.workers,
            self.settings.params,
            matrices=len(matrices),
            pending_bytes=8 * size**2 * sum(not each.stays_on_disk(self.ids) for each in unread),
            memory_gb=asked.memory_gb,
            storage=asked.kernel,
        )
        self._say(f"Plan: {plan}")
        times = self._read(asked.times, "the times")
        speeds = self.settings.speeds
        city = planned_city(
            self.locations, self.workers, times, speeds, plan.layout, asked.own_times
        )
        if self.workers.commutes and self.workers.weight is None:
            self.stage("Choosing the weight on flows")
            city, curve = with_chosen_weight(city, self.settings.params, asked.seed)
            self.tables["flow_weights"] = curve
        return city

    def invert(self, observed: City) -> Baseline:
        progress = self.iterations("Inverting")
        return invert(observed, self.settings.params, solver=self.solver, progress=progress)

    def scenario(self, baseline: Baseline) -> Scenario:
        asked = self.asked
        return scenario_from_frames(
            baseline,
            self.locations,
            new_times=self._read(asked.new_times, "the new times"),
            lines=asked.lines,
            line_wait=self.settings.values.get("line_wait", 0.0),
            commuting_only=asked.commuting_only,
            barrier=asked.barrier,
            shock=asked.shock,
            fundamentals=asked.fundamentals,
            only=_part(asked.only),
            open=asked.open,
            population=asked.population,
        )

    def start(self, settle: bool) -> tuple[Baseline, Scenario, dict[str, pd.DataFrame]]:
        """The baseline and the scenario. With ``settle``, a table compares that with the data."""
        observed = self.invert(self.observe())
        scenario = self.scenario(observed)
        if not settle:
            return observed, scenario, dict(self.tables)
        self.stage("Settling")
        settled = settling.settle(observed, ids=self.locations["id"], solver=self.solver)
        table = settled_frame(settled, observed, self.locations)
        return settled, in_units_of(settled, observed, scenario), self.tables | {"settled": table}

    def setup(self, observed: City) -> Setup:
        """What a result keeps of all this, which holds on to no table of times."""
        asked = self.asked
        facts: dict[str, Any] = {
            "locations": len(self.ids),
            "times_from": "coordinates" if asked.times is None else "file",
            "kernel": observed.layout.storage,
            "own_times": asked.own_times or "given",
            "berlin_parameters": berlin.left_at_berlin(self.parameters),
        }
        if commutes := self.workers.commutes:
            assert observed.flows is not None
            facts |= {
                "flow_weight": float(observed.flows.weight),
                "flows_outside": commutes.outside,
            }
            facts["flow_weight_chosen"] = self.workers.weight is None
        if self.workers.names:
            facts["groups"] = list(self.workers.names)
        if asked.observed_wages:
            facts["observed_wages"] = asked.observed_wages
        return Setup(
            self.locations.copy(),
            self.parameters,
            "\n".join([self._describe_times(), *self._describe_workers(observed)]),
            self._describe_scenario(),
            asked.open,
            facts | self.settings.nu_doubt,
        )

    def stage(self, label: str) -> Callable[[str], None]:
        """Announce a stage of the work, and give the function that says how far it has come."""
        self._say(label)
        return lambda state: self._say(f"{label}: {state}")

    def iterations(self, label: str) -> Progress:
        show = self.stage(label)
        return lambda step, residual: show(f"iteration {step}, residual {residual:.1e}")

    def _say(self, line: str) -> None:
        if self.asked.progress:
            self.asked.progress(line)

    def _read(self, times: pd.DataFrame | TimesFile | None, name: str) -> pd.DataFrame | None:
        if times is None:
            return None
        table = times.read(self.ids) if isinstance(times, TimesFile) else times
        return with_no_route(table, self.ids, self.asked.no_route, name)

    def _describe_times(self) -> str:
        asked, speeds = self.asked, self.settings.speeds
        if asked.times is not None:
            own = describe_own_times(asked.own_times, speeds)
            return f"Travel times come from {_name(asked.times)}.{own}"
        return (
            "Travel times come from coordinates: the faster of walking at {walk_speed:g} km/h and "
            "riding at {ride_speed:g} km/h after {access_minutes:g} minutes."
        ).format(**speeds._asdict())

    def _describe_workers(self, observed: City) -> list[str]:
        workers, said = self.workers, []
        if workers.commutes and observed.flows:
            weight = float(observed.flows.weight)
            how = ", the mix that best predicts held-out commuters" * (workers.weight is None)
            said.append(
                f"Commuting is {100 * weight:.4g}% as in {workers.commutes.source} and "
                f"{100 * (1 - weight):.4g}% gravity{how}."
            )
        if workers.wage_column:
            said.append(f"Wages are those of the column {workers.wage_column!r}.")
        if workers.names:
            said.append(
                f"Workers are of the kinds {name_some(workers.names, 20)}, with an elasticity of "
                f"substitution of {self.settings.values['substitution']:g}."
            )
        return said

    def _describe_scenario(self) -> list[str]:
        asked, said = self.asked, []
        reach = "commuting alone" if asked.commuting_only else "commuting and spillovers"
        if asked.barrier:
            said.append(
                f"A barrier divides the city by {asked.barrier}. Neither commuters nor "
                "spillovers cross it, though people may move house across it."
            )
        if asked.new_times is not None:
            said.append(f"Travel times become those of {_name(asked.new_times)}, for {reach}.")
            if asked.own_times in ("keep", "area"):
                said.append("Times within locations stay as they are in the baseline.")
        if asked.lines is not None:
            said.append(
                f"The lines of {_name(asked.lines)} open, for {reach}, with a wait of "
                f"{self.settings.values['line_wait']:g} minutes at each boarding."
            )
        if asked.fundamentals is not None:
            said.append(f"Fundamentals take the levels in {_name(asked.fundamentals)}.")
        if asked.shock is not None:
            said.append(f"Locations are shocked by the factors in {_name(asked.shock)}.")
        if part := _part(asked.only):
            said.append(
                f"Only the part with {part[0]}={part[1]} is solved. Totals are compared with the "
                "whole observed city, so they also fall by what is left out."
            )
        if asked.population is not None:
            said.append(f"The population becomes {asked.population:,.0f}.")
        return said


def require_table(keyword: str, table: Any) -> None:
    if not isinstance(table, pd.DataFrame):
        reader = "read_times" if keyword.endswith("times") else "read_table"
        reader = "read_flows" if keyword == "flows" else reader
        raise InputError(
            f"{keyword} must be a DataFrame with the locations' ids, not a "
            f"{type(table).__name__}. For a file, use jaxcity.io.{reader}."
        )


def _name(table: pd.DataFrame | TimesFile) -> str:
    if isinstance(table, pd.DataFrame):
        return _tables.source(table, "the given table")
    return table.name


def _part(only: tuple[str, object] | str | None) -> tuple[str, object] | None:
    if not isinstance(only, str):
        return only
    column, equals, value = only.partition("=")
    if not equals:
        raise InputError(f"{option('only')} takes COLUMN=VALUE, such as side=west, not {only!r}.")
    return column.strip(), value.strip()


def _solver(asked: Keywords) -> Solver:
    tolerance, limit = asked.tolerance, asked.max_iterations
    if tolerance is not None and not 0 < tolerance <= 1e-4:
        raise InputError(
            f"{option('tolerance')} must be above 0 and at most 1e-4, not {tolerance:g}."
        )
    if not 1 <= limit <= 10**6:
        raise InputError(f"{option('max_iterations')} must be from 1 to 1,000,000, not {limit:,}.")
    return Solver(tolerance=tolerance, max_iterations=limit)

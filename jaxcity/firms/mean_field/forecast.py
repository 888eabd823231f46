"""The deterministic forecast by zone and sector."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxcity.errors import InputError, name_some, warn
from jaxcity.firms.data.faults import naming_all_faults
from jaxcity.firms.data.region import Region, Scenario
from jaxcity.firms.equations import OWN_TRAITS, Formulas
from jaxcity.firms.mean_field.expectation import Cohorts, expect
from jaxcity.firms.model import Model, coefficients_from, parameter_vector
from jaxcity.firms.simulation.cycle import World
from jaxcity.firms.simulation.draws import drawn_effects
from jaxcity.firms.simulation.intervals import effect_tables, long_table
from jaxcity.firms.simulation.start import Start
from jaxcity.numerics.precision import in_float64, require_float64

_FIRST_COHORTS = 8
_DRAWS_EXACT_UP_TO = 1_024


class Expected(NamedTuple):
    """Arrays by year, zone and sector."""

    firms: jax.Array
    jobs: jax.Array


class MeanField:
    """A forecast with no random numbers, which can be differentiated.

    Call it, under ``jit`` or ``grad`` if you like, with the parameters and location attributes to
    change. ``years``, ``zones``, ``sectors`` and ``locations`` label the arrays' axes.

    Args:
        firms: The register, whose last year starts the forecast.
        region: Its locations and travel times.
        model: A fitted model.
        years: How many years to forecast.
        totals: Jobs by ``year`` and ``sector``, which the forecast meets.
        scenario: A plan to forecast under.
    """

    @in_float64
    def __init__(
        self,
        firms: pd.DataFrame,
        region: Region,
        model: Model,
        *,
        years: int,
        totals: pd.DataFrame | None = None,
        scenario: Scenario | None = None,
    ) -> None:
        formulas = [spec.terms for spec in model.formulas.values()]
        with naming_all_faults(firms, region, formulas, starting=True):
            self._start = start = Start(firms, region, model, years, totals, scenario)
            _require_separable(start.formulas)
            self._world, self._cohorts = start.world(scenario is not None), _cohorts(start)
        self.years, self.sectors = start.years[1:], start.sectors
        self.zones, self.locations = pd.Index(start.geography.zones), start.geography.ids
        capacity = self._world.supply.capacity
        if (np.isfinite(capacity) & (capacity > 0)).any():
            warn("The mean field lets firms into any open location, however full it is.")

    def __call__(
        self,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        attributes: Mapping[str, ArrayLike] | None = None,
    ) -> Expected:
        """The forecast as arrays.

        Args:
            parameters: Values to use in place of the model's.
            attributes: Columns to use in place of the region's. Each has a value for each of
                ``locations``, and holds it in every year.

        Returns:
            The expected firms and jobs, by year, zone and sector.
        """
        return Expected(*self._expect(parameters, attributes)[:2])

    def _expect(
        self,
        parameters: Mapping[str, ArrayLike] | None,
        attributes: Mapping[str, ArrayLike] | None,
    ) -> tuple[jax.Array, ...]:
        require_float64()
        start, world, model = self._start, self._world, self._start.model
        model.require_parameters(list(parameters or {}))
        vector = jnp.asarray(parameter_vector(model))
        for name, value in (parameters or {}).items():
            vector = vector.at[list(model.parameters).index(name)].set(value)
        columns = dict(world.supply.columns)
        known = start.formulas.variables - {"distance", *OWN_TRAITS, *dict(start.formulas.levels)}
        for name, values in (attributes or {}).items():
            if name not in known or jnp.shape(values) != self.locations.shape:
                raise InputError(
                    f"Give {name!r} a value for each of the {len(self.locations):,} locations, and "
                    f"choose it from those that the model reads: {name_some(sorted(known), 20)}."
                )
            packed = jnp.asarray(values, float)[start.geography.order]
            columns[name] = jnp.broadcast_to(packed, world.supply.capacity.shape)
        world = world._replace(
            coefficients=coefficients_from(vector, start.positions),
            supply=world.supply._replace(columns=columns),
        )
        return expect(start.formulas, world, start.firms, self._cohorts)

    @in_float64
    def to_frame(self) -> pd.DataFrame:
        """The forecast as a table.

        Returns:
            ``year``, ``zone``, ``sector``, and the expected ``firms`` and ``jobs``.
        """
        firms, jobs, survivors = jax.device_get(self._expect(None, None))
        expected = Expected(firms, jobs)
        if not all(np.isfinite(values).all() for values in expected):
            raise InputError(
                "A term of the model stops being a finite number, as the log of 0 does. Use a "
                "form that allows 0, such as log1p()."
            )
        self._start.check_outcome("forecast", firms.sum(axis=1)[None], survivors[None])
        axes = {"year": self.years, "zone": self.zones, "sector": self.sectors}
        return long_table(axes, expected._asdict())


@in_float64
def compare(
    field: MeanField, draws: int, seed: int, progress: Callable[[str], Any]
) -> dict[str, Any]:
    """A `Forecast`'s fields, for a mean field with a scenario."""
    start, baseline = field._start, copy.copy(field)
    baseline._world = start.world()
    tables = baseline.to_frame(), field.to_frame()
    axes = {"year": field.years, "zone": field.zones, "sector": field.sectors}
    shape = 2, 1, *map(len, axes.values())
    before, after = (table[["firms", "jobs"]].to_numpy().T.reshape(shape) for table in tables)
    if np.array_equal(before, after):
        warn("The scenario changes nothing. Check that the model's formulas read what it alters.")
    # A standard error needs less precision than an effect, so draws may take the faster way.
    by_cell = len(field.locations) > _DRAWS_EXACT_UP_TO

    def outcome(world: World) -> np.ndarray:
        found = expect(start.formulas, world, start.firms, field._cohorts, by_cell=by_cell)
        return np.array(found[:2])[:, None]

    drawn = drawn_effects(start, [baseline._world, field._world], outcome, draws, seed, progress)
    runs = {"zones": tables[0], "scenario_zones": tables[1], "draws": draws if drawn else 0}
    return runs | effect_tables(axes, before, after, drawn, luck=False)


def _cohorts(start: Start) -> Cohorts:
    """A cohort for each year's births, and up to eight of the first year's firms by age."""
    age, years = start.firms.age, len(start.years) - 1
    if "age" not in start.formulas.variables:
        return Cohorts(np.zeros(len(age), int), np.ones(1), np.zeros(years, int))
    classes = age
    if len(np.unique(age)) > _FIRST_COHORTS:
        classes = np.digitize(age, [2, 3, 4, 6, 9, 15, 30])
    cohort = np.unique(classes, return_inverse=True)[1]
    harmonic = np.bincount(cohort) / np.bincount(cohort, 1 / age)
    ages = np.concatenate([harmonic, -np.arange(years)])
    return Cohorts(cohort, ages, len(harmonic) + np.arange(years))


def _require_separable(formulas: Formulas) -> None:
    mixed = [formulas.choice.names[position] for position in formulas.choice_parts()["mixed"]]
    if found := [*formulas.firm_columns, *mixed]:
        raise InputError(
            f"The mean field follows places, not firms, so it cannot use {name_some(found)}: a "
            "register's own column, or a choice term that mixes a firm or the distance with a "
            "location. Simulate this model, or fit one without them."
        )

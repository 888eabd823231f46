"""Calibration of the mean field to observed totals."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcity._gaps import filled, without
from jaxcity._results import entry_point
from jaxcity._tables import all_faults, numbers, positions, source
from jaxcity.errors import InputError, option
from jaxcity.firms.data.faults import naming_all_faults
from jaxcity.firms.data.region import Region, texts_in, years_in
from jaxcity.firms.equations import Formulas
from jaxcity.firms.mean_field.expectation import expect
from jaxcity.firms.mean_field.forecast import Expected, MeanField
from jaxcity.firms.model import Model, coefficients_from, parameter_vector
from jaxcity.inference.calibration import Remedies, fit_log_targets
from jaxcity.numerics.precision import in_float64

_REMEDIES = Remedies(
    no_effect="Free fewer parameters, or add targets by zone, sector or year.",
    more_targets="add targets by zone, sector or year",
    no_best_fit="Start from a model that is closer to the targets, or free fewer parameters.",
)


class _Targets(NamedTuple):
    """Positions on the forecast's axes. One past the last zone or sector is their sum."""

    measure: np.ndarray
    year: np.ndarray
    zone: np.ndarray
    sector: np.ndarray
    value: np.ndarray


@entry_point
@in_float64
def calibrate(
    firms: pd.DataFrame,
    region: Region,
    model: Model,
    targets: pd.DataFrame,
    *,
    free: Sequence[str],
    totals: pd.DataFrame | None = None,
    progress: Callable[[str], None] | None = None,
) -> Model:
    """Set some parameters so that the mean field comes closest to targets, in log(1 + value).

    Args:
        firms: The register, whose last year starts the forecast.
        region: Its locations and travel times.
        model: The model to start from.
        targets: ``year``, and ``firms``, ``jobs`` or both. Without ``zone`` or ``sector``, or with
            an empty cell there, a row is the sum over them.
        free: The names of the parameters to choose.
        totals: Jobs by ``year`` and ``sector``, which the forecast meets.
        progress: Called with a line of text after each step.

    Returns:
        The model with those parameters set. Its ``estimates`` are theirs alone.

    Examples:
        >>> from jaxcity import firms
        >>> register, region, truth = firms.simulate_register(
        ...     firms=300, locations=100, zones=4, sectors=1, years=1
        ... )
        >>> del region.locations["capacity"]  # The mean field would ignore it, with a warning.
        >>> faster = truth.with_parameters({"growth:constant": 0.2})
        >>> targets = firms.MeanField(register, region, faster, years=2).to_frame()
        >>> found = firms.calibrate(register, region, truth, targets, free=["growth:constant"])
        >>> round(found.parameters["growth:constant"], 4)
        0.2
    """
    names = list(dict.fromkeys(free))
    model.require_parameters(names)
    if not names or not len(targets):
        raise InputError(
            f"Calibration needs targets, and at least one parameter in {option('free')}."
        )
    targets = _stated(targets)
    with naming_all_faults(firms, region, (), starting=True):
        years = int(years_in(targets, "year").max() - years_in(firms, "year").max())
    field = MeanField(firms, region, model, years=max(years, 1), totals=totals)
    start, wanted = field._start, _targets(targets, field)
    chosen = np.array([list(model.parameters).index(name) for name in names])
    vector = parameter_vector(model)
    data = chosen, vector, start.positions, field._world, start.firms, field._cohorts, wanted
    lower = [0.0 if n.startswith(("growth:sigma", "formation:rate")) else -np.inf for n in names]
    estimates = fit_log_targets(
        names,
        _residuals(start.formulas),
        vector[chosen],
        *data,
        remedies=_REMEDIES,
        rms_name="rms_log_error",
        lower=np.array(lower),
        progress=progress,
    )
    # Calibrated values offset the errors of the others, so the fit's covariance no longer applies.
    found = model.with_parameters(estimates.parameters)
    return replace(found, estimates=estimates, samples=None, sampling_error=None, estimated=True)


@functools.lru_cache(maxsize=8)
def _residuals(formulas: Formulas) -> Callable[..., jax.Array]:
    def residuals(values: jax.Array, *data: Any) -> jax.Array:
        chosen, vector, positions, world, firms, cohorts, targets = data
        coefficients = coefficients_from(vector.at[chosen].set(values), positions)
        table = jnp.stack(
            expect(formulas, world._replace(coefficients=coefficients), firms, cohorts)[:2]
        )
        for axis in (2, 3):
            table = jnp.concatenate([table, table.sum(axis=axis, keepdims=True)], axis=axis)
        return jnp.log1p(table[tuple(targets[:4])]) - jnp.log1p(targets.value)

    return residuals


def _stated(targets: pd.DataFrame) -> pd.DataFrame:
    """The rows that give a target, checked."""
    measures = [name for name in Expected._fields if name in targets]
    if measures:
        targets = without(
            targets, ~(filled(targets, measures[:1]) | filled(targets, measures[-1:]))
        )
    with all_faults() as attempt:
        attempt(years_in, targets, "year")
        for name in measures or ["jobs"]:
            attempt(numbers, targets, name, "non-negative", allow_missing=True)
    return targets


def _targets(frame: pd.DataFrame, field: MeanField) -> _Targets:
    name, year = source(frame, "the targets"), years_in(frame, "year").astype(int) - field.years[0]
    if (year < 0).any():
        raise InputError(
            f"{name} has years before {field.years[0]}, where the forecast starts. Leave them out, "
            "or give a register that ends earlier."
        )
    places = []
    for column, known in (("zone", field.zones), ("sector", field.sectors)):
        given = texts_in(frame, column) if column in frame else np.full(len(frame), None)
        named, place = ~pd.isna(given), np.full(len(frame), len(known))
        place[named] = positions(given[named], known, f"{name} has an unknown {column}")
        places.append(place)
    table = frame.reindex(columns=list(Expected._fields))
    table.attrs = frame.attrs
    values = np.stack([numbers(table, c, "non-negative", allow_missing=True) for c in table])
    measure, row = np.nonzero(~np.isnan(values))
    return _Targets(measure, year[row], places[0][row], places[1][row], values[measure, row])

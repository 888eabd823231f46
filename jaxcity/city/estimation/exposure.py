"""Instruments from the change in spillovers that the new geography alone would cause."""

from dataclasses import replace

import numpy as np

from jaxcity.city.estimation.curves import spillover_curve
from jaxcity.city.estimation.moment_model import MomentModel
from jaxcity.city.estimation.sample import Experiments, in_cells
from jaxcity.errors import IdentificationError, InputError, option
from jaxcity.inference.weak_instruments import orthonormal

# Per minute. They bracket the published decays, and their differences tell a decay from a strength.
DECAYS = (0.1, 0.2, 0.4, 0.8)
SHOWN = DECAYS.index(0.2)  # the one by which cells and residuals are listed


def with_exposure(model: MomentModel, experiments: Experiments) -> tuple[MomentModel, Experiments]:
    """The same rows and curves, with exposure in place of the rings around a centre."""
    numbers, used = experiments.number, np.asarray(experiments.sample.cell) >= 0
    exposure = np.zeros((len(DECAYS), *used.shape))
    columns, equation = [], []
    for number in np.unique(numbers):
        exposure[:, numbers == number] = _at_old_densities(model, numbers == number)
        for column in range(used.shape[1]):
            rows = (numbers == number) & used[:, column]
            basis = _basis(exposure[:, rows, column].T, number)
            columns.append(np.zeros((len(used), basis.shape[1])))
            columns[-1][rows] = basis
            equation += [column] * basis.shape[1]
    shown = np.where(used, exposure[SHOWN], np.nan)
    experiments = in_cells(replace(experiments, exposure=shown), experiments.cells["cell"].max())
    sample = experiments.sample._replace(
        instruments=np.hstack(columns), equation=np.array(equation)
    )
    return replace(model, sample=sample), replace(experiments, sample=sample)


def _at_old_densities(model: MomentModel, rows: np.ndarray) -> np.ndarray:
    """One experiment's changes in both log spillovers, by decay, row and equation.

    A location that joins the city has no old density, so it takes the one that it has after.
    """
    starts = np.cumsum([0, *(len(city.jobs) for city in model.cities)])
    places = [np.asarray(each)[rows] for each in (model.sample.before, model.sample.after)]
    earlier, later = (int(np.searchsorted(starts, each[0], side="right")) - 1 for each in places)
    first, second = places[0] - starts[earlier], places[1] - starts[later]
    old, new = model.cities[earlier], model.cities[later]
    counts = {name: np.array(getattr(new, name)) for name in ("jobs", "residents")}
    for name, values in counts.items():
        density = np.asarray(getattr(old, name)) / np.asarray(old.area)
        values[second] = density[first] * np.asarray(new.area)[second]
    unmoved = spillover_curve(replace(new, **counts))  # type: ignore[arg-type]
    return np.array(
        [unmoved(rate)[0][second] - model.spillovers[earlier](rate)[0][first] for rate in DECAYS]
    )


def _basis(exposure: np.ndarray, number: int) -> np.ndarray:
    """Uncorrelated columns with mean 0 and variance 1, which span the same instruments."""
    if not np.isfinite(exposure).all():
        raise InputError(
            "A location with jobs or residents gets no spillover at all, so it has no exposure. "
            "Give each location a finite time to itself, and check that times are minutes."
        )
    centred = exposure - exposure.mean(axis=0)
    basis = centred @ orthonormal(centred) * np.sqrt(len(centred))
    if not basis.size:
        raise IdentificationError(
            f"In experiment {number}, no location is more exposed than another: the tables have "
            "the same locations and the same travel times. After a division, give only the part "
            f"that was cut off. For a change in travel times, give {option('times')} for each."
        )
    return basis

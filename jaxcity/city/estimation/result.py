"""The result of `estimate`: its tables, and the objective's profiles."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jaxcity import _tables
from jaxcity._results import Record, Result
from jaxcity.city.estimation.cautions import EXACT, allow_for_weakness, exact_figures, warn_of_fit
from jaxcity.city.estimation.curves import is_finite
from jaxcity.city.estimation.moment_model import BOUNDS, SPILLOVERS, MomentModel
from jaxcity.city.estimation.sample import EQUATIONS, Experiments
from jaxcity.city.estimation.start import Start
from jaxcity.city.estimation.variants import ASSUMPTION, variants_lines
from jaxcity.city.model import checks
from jaxcity.city.model.types import Params
from jaxcity.inference import Conley
from jaxcity.inference.gmm_result import GMMEstimates
from jaxcity.numerics.pairwise.geometry import Points
from jaxcity.numerics.precision import in_float64

MINUTES = (0, 1, 2, 3, 5, 7, 10, 15, 20, 30)
FIGURES = {"nu": "short_commute_share", "epsilon": "wage_variance"}
PROFILE_STEPS = 12  # on each side of the estimate


@dataclass(frozen=True)
class CityEstimates(Result):
    """The six parameters, and how well they fit.

    Attributes:
        estimates: Values, covariance and the J test.
        params: The estimates with ``alpha`` and ``beta``, ready for `invert`.
        cells: Each cell's mean ``residual`` with its ``std_error``, and the mean
            ``change`` in log productivity or amenity before spillovers are taken out.
        locations: Each location's two residuals, by experiment. Maps show the first experiment.
        survey: The figures that were used, ``observed`` and in the ``model``.
        cautions: The parameters whose standard error should not be taken at face value, and why.
        variants: The estimates as asked, with exposure instruments if the cells are weak, and with
            the times within locations kept if those differ between the tables.
    """

    command = "city estimate"
    mapped = "production_residual"

    estimates: GMMEstimates
    params: Params
    cells: pd.DataFrame
    locations: pd.DataFrame
    survey: pd.DataFrame
    cautions: dict[str, str]
    points: Points
    _model: MomentModel = field(repr=False)
    _rates: np.ndarray = field(repr=False)
    _times: str = ""
    _speeds: Mapping[str, float] = field(default_factory=dict)
    _choices: Mapping[str, Any] = field(default_factory=dict)
    variants: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame({"variant": []}), kw_only=True
    )

    @property
    def instruments(self) -> str:
        """``cells`` or ``exposure``."""
        return self.estimates.statistics.get("instruments", "cells")

    def summary(self) -> str:
        """Where the travel times came from, then the estimates, any cautions and any variants."""
        lines = [self._times, "", self.estimates.summary()]
        lines += [f"{name}: {caution}" for name, caution in self.cautions.items()]
        lines += [ASSUMPTION] * (self.instruments == "exposure") + variants_lines(self.variants)
        return "\n".join(lines).lstrip("\n")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "estimates": self.to_frame(),
            "cells": self.cells,
            "residuals": self.locations,
            "profiles": self.profiles(),
            "decay": self.decay(),
            "variants": self.variants,
        }

    def record(self) -> Record:
        record = self.estimates.record()
        facts = {
            **self._choices,
            **record.facts,
            "cautions": self.estimates.flagged | self.cautions,
            "survey": self.survey.to_dict("records"),
        }
        parameters = {**checks.params_by_name(self.params), **self._speeds}
        return replace(record, facts=facts, parameters=parameters)

    def places(self) -> list[pd.DataFrame]:
        first = self.locations[self.locations["experiment"] == 1]
        return [first] if _tables.has_coordinates(first) else []

    def to_frame(self) -> pd.DataFrame:
        """The estimates, with any caution in ``note``."""
        table = self.estimates.to_frame()
        cautions = [self.cautions.get(name, "") for name in table["parameter"]]
        return table.assign(note=table["note"].where(table["note"] != "", cautions))

    def decay(self, *, minutes: ArrayLike = MINUTES) -> pd.DataFrame:
        """What is left of each spillover, and of a commuter's utility, after a trip.

        Args:
            minutes: The trips' lengths.

        Returns:
            A row of shares for each.
        """
        params, minutes = self.params, np.array(minutes, ndmin=1)
        rates = params.delta, params.rho, params.nu / params.epsilon
        left = [np.exp(-rate * minutes) for rate in rates]
        names = "minutes", "production_spillover", "residential_spillover", "commuting_utility"
        return pd.DataFrame(dict(zip(names, [minutes, *left], strict=True)))

    def profiles(self) -> pd.DataFrame:
        """The ``rise`` in the objective along each free parameter, with the others estimated anew.

        A parameter that meets an exact survey figure is profiled without that figure. Wages and
        spillovers are interpolated between exact solutions, so this takes two more wage solves.
        """
        return self._profiles.copy()

    @functools.cached_property
    @in_float64
    def _profiles(self) -> pd.DataFrame:
        fit = self.estimates
        values, free = fit.parameters, [name for name in fit.names if name not in fit.fixed]
        grids = {name: self._grid(name) for name in free}
        nus = [values["nu"], *(grids["nu"][[0, -1]] if "nu" in free else [])]
        nus = [nu for nu in nus if all(is_finite(curve(nu)) for curve in self._model.commuting)]
        # A precise decay's profile is narrower than the search's nodes, so its ends are nodes too.
        ends = [end for _, rate in SPILLOVERS if rate in free for end in grids[rate][[0, -1]]]
        rates = [values["delta"], values["rho"], *self._rates]
        rates += np.clip(ends, self._rates[0], self._rates[-1]).tolist()
        quick = self._model.between(nus, rates)
        bounds = BOUNDS | {"nu": (min(nus), max(nus))}
        bounds |= {rate: (min(rates), max(rates)) for _, rate in SPILLOVERS}

        rows = []
        for name, grid in grids.items():
            others = [each for each in free if each != name and np.ptp(bounds[each]) > 0]
            root = self._root(without=name if self.cautions.get(name) == EXACT else None)
            grid = grid[(grid >= bounds[name][0]) & (grid <= bounds[name][1])]
            heights = {}
            # Walking outwards lets each search start from its neighbour's answer.
            for side in (grid[grid >= values[name]], grid[grid < values[name]][::-1]):
                start = values
                for at in side:
                    point, found = quick.minimise(root, start | {name: at}, others, bounds)
                    heights[at] = 2 * found.value if found.converged else np.nan
                    start = point if found.converged else start
            base = float(np.sum((root @ fit.moments) ** 2))
            rows += [(name, at, heights[at] - base) for at in grid]
        return pd.DataFrame(rows, columns=["parameter", "value", "rise"])

    def _grid(self, name: str) -> np.ndarray:
        value, (low, high) = self.estimates.parameters[name], BOUNDS[name]
        error = self.estimates.std_errors[self.estimates.names.index(name)]
        steps = np.linspace(-1, 1, 2 * PROFILE_STEPS + 1)
        if name in ("lambda", "eta"):
            reach = np.clip(np.nan_to_num(3.5 * error, nan=0.25), 1e-3, 1)
            reach = max(reach, 0.25) if name in self.cautions else reach
            return np.unique(np.clip(value + reach * steps, low, high))
        widest = 0.5 if name in FIGURES else np.log(high / low)
        reach = np.clip(np.nan_to_num(3.5 * error / value, nan=widest), 1e-2, widest)
        if name in self.cautions:
            reach = 0.2 if self.cautions[name] == EXACT else max(reach, 1.5)
        ends = np.log(np.clip(value * np.exp([-reach, reach]), low, high) / value)
        return np.unique(np.clip(value * np.exp(np.abs(steps) * ends[1 * (steps > 0)]), low, high))

    def _root(self, without: str | None) -> np.ndarray:
        weight, cells = self.estimates.weight, np.size(self._model.sample.equation)
        strengths, axes = np.linalg.eigh(weight[:cells, :cells])
        kept = [name != without for name in self._model.figures]
        figures = np.diag(np.sqrt(np.diag(weight)[cells:]) * kept)
        return block_diag((axes * np.sqrt(np.maximum(strengths, 0))).T, figures)


def conclude(
    fit: GMMEstimates,
    model: MomentModel,
    experiments: Experiments,
    start: Start,
    params: Params,
    errors: Conley,
) -> CityEstimates:
    values = fit.parameters
    final, raw = model.evaluate(values), model.evaluate(values | {"lambda": 0.0, "eta": 0.0})
    cell, cells = np.asarray(model.sample.cell), len(experiments.cells)
    used = cell >= 0

    def by_cell(columns: np.ndarray) -> np.ndarray:
        return np.bincount(cell[used], columns[used]) / model.sample.counts

    # A cell's own few residuals would measure its error poorly, so this pools the equation's.
    blocks = cell.shape[1] * experiments.number.max()
    error = np.sqrt(by_cell(np.square(final.residuals)).reshape(blocks, -1).mean(1))
    table = experiments.cells.assign(
        change=by_cell(raw.residuals),
        residual=by_cell(final.residuals),
        std_error=np.repeat(error, cells // blocks) / np.sqrt(model.sample.counts),
    )
    residuals = np.where(used, final.residuals, np.nan)
    results = {"experiment": experiments.number, "distance_km": experiments.distance_km}
    results |= {f"{name}_residual": residuals[:, at] for at, name in enumerate(EQUATIONS)}
    if (exposure := experiments.exposure) is not None:
        results |= {f"{name}_exposure": exposure[:, at] for at, name in enumerate(EQUATIONS)}
    gaps = zip(model.figures.items(), final.means[np.size(model.sample.equation) :], strict=True)
    survey = pd.DataFrame(
        [
            (FIGURES[name], value, error or np.nan, value + gap)
            for (name, (value, error)), gap in gaps
        ],
        columns=["figure", "observed", "std_error", "model"],
    )
    cautions = exact_figures(model) | allow_for_weakness(fit, model, experiments, start, errors)
    warn_of_fit(fit, final.residuals, experiments, errors.km)
    return CityEstimates(
        fit,
        checks.params_from_names(values, params),
        table,
        _tables.carry_along(experiments.rows, results),
        survey,
        cautions,
        experiments.points,
        model,
        start.rates,
    )

"""Each spillover's confidence set: the strengths and decays that a robust test cannot reject."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcity.city.estimation.moment_model import BOUNDS, SPILLOVERS, MomentModel, Values
from jaxcity.city.estimation.moments import LEAST_SPREAD
from jaxcity.city.estimation.sample import Experiments
from jaxcity.inference.weak_instruments import CrossMeat, RobustTest, conditional_f, orthonormal

# The search starts from these, and from the best fits. Small elasticities are the likely ones.
RATES = 30
ELASTICITIES = np.linspace(0, 1, 26) ** 2
AROUND_THE_BEST = np.array([-3, -2, -1, 0, 1, 2, 3])  # standard errors
# An edge is found to this share of its distance from the best fit.
PRECISION, MOST_HALVINGS = 0.02, 12
OUTLINE_RATES = 4


class ConfidenceSet(NamedTuple):
    """For each decay that passes, the least and the most of the elasticities that pass with it."""

    rates: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def ranges(self) -> list[tuple[float, float]]:
        """Of the elasticity, and of the decay."""
        return [(self.lowest.min(), self.highest.max()), (self.rates.min(), self.rates.max())]

    def outline(self) -> np.ndarray:
        """A few points around the edge, with both ranges' ends, as elasticity and decay."""
        along = np.geomspace(self.rates[0], self.rates[-1], OUTLINE_RATES)
        nearest = np.abs(np.log(self.rates / along[:, None])).argmin(axis=1)
        points = [
            (side[at], self.rates[at])
            for side, extreme in ((self.lowest, np.argmin), (self.highest, np.argmax))
            for at in (*nearest, extreme(side))
        ]
        return np.unique(points, axis=0)


class Equation:
    """One equation's residual, which is linear in its elasticity, against its instruments.

    Args:
        model: With the residuals' spread held, and curves that need no further pass.
        surveyed: The parameters, with ``nu`` and ``epsilon`` from the survey alone. Those are
            independent of the shocks, so their error simply adds to the moments' variance.
    """

    def __init__(
        self,
        model: MomentModel,
        experiments: Experiments,
        column: int,
        surveyed: Values,
        free: Sequence[str],
        cross_meat: CrossMeat,
    ) -> None:
        assert model.spread is not None
        self.model, self.experiments, self.column = model, experiments, column
        self.names, self.cross_meat = SPILLOVERS[column], cross_meat
        self.tested = [at + 1 for at, name in enumerate(self.names) if name in free]
        self.spread = np.asarray(model.spread)[:, column, None]
        own = np.flatnonzero(np.asarray(model.sample.equation) == column)
        turn = orthonormal(given := experiments.instruments()[:, own])
        self.instruments = given @ turn

        raw = model.evaluate({**surveyed, self.names[0]: 0.0})
        self.outcome = raw.residuals[:, column, None] / self.spread
        # As elsewhere, data without noise counts as having a little.
        self.known = np.eye(turn.shape[1]) * (LEAST_SPREAD / self.spread.max()) ** 2
        if model.figures:
            slopes = np.column_stack([raw.slopes[name] for name in model.figures])
            errors = np.diag([figure.error for figure in model.figures.values()])
            moved = slopes[own] @ np.linalg.solve(slopes[-len(errors) :], errors)
            root = len(given) * turn.T @ moved
            self.known += root @ root.T

    def _slopes(self, rate: float) -> np.ndarray:
        """The change in the log spillover, and its slope in the decay."""
        both = self.model.spillover_slopes(rate, self.column)
        return self.experiments.demeaned(both, [self.column] * 2) / self.spread

    def test_at(self, rate: float) -> RobustTest:
        variables = np.hstack([self.outcome, self._slopes(rate)])
        return RobustTest.of(self.instruments, variables, self.cross_meat, self.known, self.tested)

    def strength(self, values: Values) -> dict[str, float]:
        """The first-stage F of each free parameter."""
        at = np.subtract(self.tested, 1)
        slopes = self._slopes(values[self.names[1]])[:, at]
        found = conditional_f(self.instruments, slopes, self.cross_meat)
        return dict(zip(np.array(self.names)[at].tolist(), found.tolist(), strict=True))

    def confidence_set(self, minima: Sequence[Values], rates: np.ndarray) -> ConfidenceSet | None:
        """None if none passes. ``minima`` begin with the estimates. ``rates`` bound the decay."""
        elasticity, rate = (minima[0][name] for name in self.names)
        passed: dict[float, np.ndarray] = {}

        def any_pass(decays: np.ndarray) -> np.ndarray:
            passed.update({at: self._elasticities(at, elasticity) for at in decays})
            return np.array([passed[at].size > 0 for at in decays])

        tried = np.array([each[self.names[1]] for each in minima])
        if 2 in self.tested:
            tried = np.append(tried, np.geomspace(rates[0], rates[-1], RATES))
        kept = _passing(np.unique(tried), any_pass, rate)
        if not kept.size:
            return None
        return ConfidenceSet(kept, *np.array([passed[at][[0, -1]] for at in kept]).T)

    def _elasticities(self, rate: float, estimate: float) -> np.ndarray:
        test, tried = self.test_at(rate), np.array([estimate])
        best, error = test.best()
        if 1 in self.tested:
            near = np.clip(best + error * AROUND_THE_BEST, *BOUNDS[self.names[0]])
            tried = np.unique([estimate, *near, *ELASTICITIES])
        return _passing(tried, test.accepts, best)


def _passing(
    values: np.ndarray, accepts: Callable[[np.ndarray], np.ndarray], best: float
) -> np.ndarray:
    """The sorted values that pass, with more between the outermost ones and those that fail."""
    verdicts = accepts(values)
    for _ in range(MOST_HALVINGS if verdicts.any() else 0):
        first, last = np.flatnonzero(verdicts)[[0, -1]]
        edges = [values[at : at + 2] for at in (first - 1, last) if 0 <= at < len(values) - 1]
        rough = [edge.mean() for edge in edges if np.ptp(edge) > PRECISION * abs(edge - best).min()]
        if not rough:
            break
        order = np.argsort(values := np.append(values, rough))
        values, verdicts = values[order], np.append(verdicts, accepts(np.array(rough)))[order]
    return values[verdicts]

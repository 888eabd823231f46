"""A starting point for GMM that uses the model's recursion.

The commuting survey gives ``nu``, and wages then give ``epsilon``. Each spillover is searched over
its whole range, because a local search stalls wherever an elasticity reaches 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from jaxcity.city.estimation.curves import WithSlope, is_finite
from jaxcity.city.estimation.moment_model import BOUNDS, SPILLOVERS, MomentModel, Values
from jaxcity.city.estimation.moments import LEAST_SPREAD, SHORT_MINUTES
from jaxcity.city.estimation.wages import WageTarget, matching_epsilon
from jaxcity.errors import ConvergenceError, IdentificationError, InputError, worded
from jaxcity.inference.identification import fixing

# Cubics between these rates follow log spillovers to about 1e-4.
RATES = np.geomspace(*BOUNDS["delta"], 14)
ELASTICITIES = np.linspace(*BOUNDS["lambda"], 201)
LONGEST_STEP = 0.7  # in log nu
TANGENT_REACH = 1.5  # the factor on nu within which the labour market's tangent is trusted
MOST_VALLEYS = 3
# Chance reorders separate minima easily, so one is mentioned up to chi-squared's 0.1 percent tail.
RIVAL_MARGIN = 10.83


@dataclass(frozen=True)
class Start:
    """Where to start, with the residuals' ``spread`` there.

    ``rates`` are those at which spillovers were computed. ``surveyed`` has the values that the
    survey gives alone. ``rivals`` are other minima that are not much higher.
    """

    values: dict[str, float]
    spread: np.ndarray
    rates: np.ndarray
    surveyed: dict[str, float]
    rivals: list[dict[str, float]]


def from_survey(model: MomentModel, start: Values) -> dict[str, float]:
    """The ``nu`` and ``epsilon`` that meet the survey's figures, where there are any."""
    values, market = dict(start), model.commuting[model.surveyed]
    if "nu" in model.figures:
        values["nu"] = _matching_nu(market, model.figures["nu"].value, values["nu"])
    if "epsilon" in model.figures:
        assert model.workplaces is not None
        target = WageTarget(model.figures["epsilon"].value, model.workplaces)
        values["epsilon"] = matching_epsilon(_solved(market, values["nu"])[0].log_pull, target)
    for curve in model.commuting:
        _solved(curve, values["nu"])
    return values


def _solved(market: WithSlope, nu: float) -> tuple:
    if not is_finite(result := market(nu)):
        limit = worded(python="solver=Solver(max_iterations=N)", command="--max-iterations")
        invert = worded(python="city.invert", command="`city invert`")
        raise ConvergenceError(
            f"The wage inversion did not converge at nu = {nu:.4g}. Allow more with {limit}, check "
            f"that times are minutes, or try {invert} on each table."
        )
    return result


def _matching_nu(market: WithSlope, target: float, nu: float) -> float:
    """Newton's method on the logit of the share against log nu, which is nearly straight."""
    trips = f"trips under {SHORT_MINUTES:g} minutes"
    nu = float(np.clip(nu, *BOUNDS["nu"]))
    for _ in range(50):
        share, slope = (float(each.short_share) for each in _solved(market, nu))
        if not 1e-12 < share < 1 - 1e-12:
            raise IdentificationError(
                f"The share of {trips} does not identify 'nu': it is {share:.0f} in the model, "
                "whatever nu is. Take it from a gravity regression, and hold it with "
                f"{fixing('nu')}."
            )
        rise = max(slope * nu / (share * (1 - share)), 1e-12)
        step = np.clip((logit(target) - logit(share)) / rise, -LONGEST_STEP, LONGEST_STEP)
        if abs(step) < 1e-9:
            return nu
        nu, last = float(np.clip(nu * np.exp(step), *BOUNDS["nu"])), nu
        if nu == last:
            break
    raise InputError(
        f"No nu gives a share of {trips} of {target:g}: the model's is still {share:.4g} at nu = "
        f"{nu:.4g}. Check the figure, {worded(python='Survey.table', command='--survey')} and the "
        f"times, or hold nu with {fixing('nu')}."
    )


def search_spillovers(
    model: MomentModel, start: Values, free: Sequence[str], *, updating: bool
) -> Start:
    """The lowest of the spillovers' minima. ``updating`` is for the LIML objective.

    It needs no wage solve: near the survey's ``nu``, the labour market follows its tangent.
    """
    rates = _usable_rates(model, start, free)
    loose = {name: figure for name, figure in model.figures.items() if figure.error > 0}
    quick = replace(model.between([start["nu"]], rates), figures=loose)
    moving = [*loose, *(name for pair in SPILLOVERS for name in pair if name in free)]
    bounds = BOUNDS | {rate: (rates[0], rates[-1]) for _, rate in SPILLOVERS}
    bounds["nu"] = start["nu"] / TANGENT_REACH, start["nu"] * TANGENT_REACH
    root = np.diag(np.append(model.cell_root(), [1 / error for _, error in loose.values()]))

    grids = [_Grid(quick, start, column, free, rates) for column in range(2)]
    point = dict(start) | grids[0].valleys(start, False)[0] | grids[1].valleys(start, False)[0]
    held = replace(quick, spread=quick.evaluate(point).spread)
    # With little noise, LIML's minimum is a well too narrow for the grid, which this finds.
    point = held.minimise(root, point, moving, bounds)[0]
    searched = quick if updating else held
    minima = [searched.minimise(root, point, moving, bounds)]
    for grid in grids:
        best = minima[0][0]
        others = [each for each in grid.valleys(start, updating) if not grid.same(each, best)]
        minima += [searched.minimise(root, best | each, moving, bounds) for each in others]
        minima.sort(key=lambda run: run[1].value)

    values, lowest = minima[0][0], minima[0][1].value
    rivals = [point for point, found in minima[1:] if 2 * (found.value - lowest) < RIVAL_MARGIN]
    return Start(values, quick.evaluate(values).spread, rates, dict(start), rivals)


def _usable_rates(model: MomentModel, start: Values, free: Sequence[str]) -> np.ndarray:
    """The rates to interpolate between. Long trips can make the highest underflow."""
    given = [start[rate] for _, rate in SPILLOVERS if rate not in free]
    wanted = {*given, *(RATES if len(given) < 2 else [])}
    usable = [
        at for at in sorted(wanted) if all(is_finite(curve(at)) for curve in model.spillovers)
    ]
    if set(given) - set(usable) or len(usable) < min(len(wanted), 4):
        raise InputError(
            "A location with jobs or residents gets no spillover at all. Give each location a "
            "finite time to itself, check that times are minutes, and lower any fixed delta or rho."
        )
    return np.array(usable)


class _Grid:
    """One equation's objective over its rate (rows) and its elasticity (columns).

    The residual is linear in the elasticity, so its sums of squares are quadratics.
    """

    def __init__(
        self, model: MomentModel, start: Values, column: int, free: Sequence[str], rates: np.ndarray
    ) -> None:
        self.model, self.column = model, column
        self.names = elasticity, rate = SPILLOVERS[column]
        self.elasticities = ELASTICITIES if elasticity in free else np.array([start[elasticity]])
        self.rates = (
            np.geomspace(rates[0], rates[-1], 40) if rate in free else np.array([start[rate]])
        )
        self.pulls = np.array([model.spillover_changes(at)[:, column] for at in self.rates])

    def valleys(self, values: Values, updating: bool) -> list[dict[str, float]]:
        """The few lowest minima along the rate, best first."""
        heights = self._heights(self._raw(values), updating)
        floor = np.pad(heights.min(1), 1, constant_values=np.inf)
        rows = np.flatnonzero((floor[1:-1] < floor[:-2]) & (floor[1:-1] <= floor[2:]))
        return [
            {
                self.names[0]: self.elasticities[heights[row].argmin()],
                self.names[1]: self.rates[row],
            }
            for row in rows[np.argsort(floor[rows + 1])][:MOST_VALLEYS]
        ]

    def same(self, first: Values, second: Values) -> bool:
        return abs(np.log(first[self.names[1]] / second[self.names[1]])) < 0.15

    def _raw(self, values: Values) -> np.ndarray:
        return self.model.evaluate({**values, self.names[0]: 0.0}).residuals[:, self.column]

    def _heights(self, raw: np.ndarray, updating: bool) -> np.ndarray:
        def squares(raw: np.ndarray, pulls: np.ndarray) -> np.ndarray:
            cross, own = (pulls @ raw)[:, None], (pulls**2).sum(1)[:, None]
            return raw @ raw - 2 * self.elasticities * cross + self.elasticities**2 * own

        sample, heights = self.model.sample, []
        instruments = np.asarray(sample.instruments)[:, np.asarray(sample.equation) == self.column]
        for member in np.asarray(sample.experiment).T:
            used = (member > 0) & (np.asarray(sample.cell)[:, self.column] >= 0)
            inside = instruments[used][:, instruments[used].any(axis=0)]
            onto, centred = inside / np.linalg.norm(inside, axis=0), self.pulls[:, used]
            centred = centred - centred.mean(1, keepdims=True)
            variance = squares(raw[used], centred) / used.sum() + LEAST_SPREAD**2
            between = squares(raw[used] @ onto, centred @ onto)
            heights.append(between / (variance if updating else variance.min()))
        return np.sum(heights, axis=0)

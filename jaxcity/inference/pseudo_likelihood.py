"""Poisson and Gamma pseudo-likelihood with a log link and absorbed fixed effects.

Both are consistent whenever the mean is exp(x'b + effects), whatever the distribution (Santos Silva
and Tenreyro 2006). Both objectives are convex, and are minimised by Newton steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcity._results import entry_point
from jaxcity.errors import ConvergenceError, InputError, name_some, warn
from jaxcity.inference import design, separation
from jaxcity.inference.absorb import Effects, Groupings
from jaxcity.inference.covariance import Errors, Robust
from jaxcity.inference.regression import Regression, influence_of, sandwich
from jaxcity.inference.small_samples import Fit, for_few_areas

MAX_ITERATIONS = 200
TOLERANCE = 1e-9  # on the root mean square of a full Newton step in the log mean


class Family(NamedTuple):
    """Functions of the outcome and of the log mean, or the mean, for each row."""

    loss: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]
    information: Callable[[np.ndarray], np.ndarray]


FAMILIES = {
    "poisson": Family(
        loss=lambda y, index, mean: mean - y * index,
        score=lambda y, mean: y - mean,
        curvature=lambda y, mean: mean,
        information=lambda mean: mean,
    ),
    "gamma": Family(
        loss=lambda y, index, mean: y / mean + index,
        score=lambda y, mean: y / mean - 1,
        curvature=lambda y, mean: y / mean,
        information=np.ones_like,
    ),
}


@entry_point
def pseudo_likelihood(
    y: ArrayLike,
    x: ArrayLike,
    *,
    family: str = "poisson",
    names: Sequence[str] | None = None,
    absorb: Groupings = None,
    weights: ArrayLike | None = None,
    errors: Errors | None = None,
) -> Regression:
    """Fit E[y] = exp(x'b + effects). No constant is added.

    Poisson takes zeros. It drops, with a warning, the zeros that the terms predict perfectly,
    whose fitted value is then 0. Gamma needs a positive outcome.

    Args:
        y: The outcome, in levels.
        x: The regressors, with a row for each observation.
        family: ``poisson`` or ``gamma``.
        names: A name for each column of ``x``. By default a table's own, or ``x1``, ``x2``, ...
        absorb: The labels of fixed effects: one column, a list of columns, or a table.
        weights: Positive analytic weights.
        errors: `Robust` (the default), `Classical`, `Clustered` or `Conley`.

    Returns:
        The estimates, with fitted means and residuals.

    Examples:
        >>> import numpy as np
        >>> from jaxcity.inference import pseudo_likelihood
        >>> rng = np.random.default_rng(0)
        >>> home, minutes = rng.integers(40, size=2000), rng.uniform(5, 60, 2000)
        >>> trips = rng.poisson(100 * np.exp(-0.08 * minutes))
        >>> fit = pseudo_likelihood(trips, minutes, names=["minutes"], absorb=home)
        >>> round(fit.parameters["minutes"], 2)
        -0.08
    """
    if family not in FAMILIES:
        raise InputError(f"No family is named {family!r}. Use {name_some(FAMILIES)}.")
    given, matrix, names, mass = design.checked_data(y, x, names, weights)
    _check_outcome(given, family)
    errors, effects = errors or Robust(), Effects.of(absorb, len(given))
    outcome, used = given, ~separation.separated(given, matrix, names, effects)
    dropped = int((~used).sum())
    if dropped:
        warn(
            f"Separation: {dropped:,} rows with an outcome of 0 are predicted perfectly by the "
            "fixed effects or the terms. They say nothing about the coefficients, and were dropped."
        )
    alone = np.zeros(len(given), bool)
    alone[used] = (effects.take(used) if dropped else effects).singletons(len(given) - dropped)
    used &= ~alone
    if not used.all():
        outcome, matrix, mass = given[used], matrix[used], mass[used]
        errors, effects = errors.take(used), effects.take(used)
    parameters, model = effects.rank() + len(names), FAMILIES[family]
    design.require_spare_rows(len(outcome), parameters)

    values, mean, iterations = _newton(model, outcome, matrix, mass, effects)
    # The bread is the expected curvature, as is usual for generalised linear models.
    information = mass * model.information(mean)
    root = np.sqrt(information)
    within = root[:, None] * effects.demean(matrix, information)
    influence, pearson = influence_of(within), mass * model.score(outcome, mean) / root
    covariance = sandwich(influence, pearson, errors, effects, parameters)
    fitted = np.where(alone, given, 0.0)
    fitted[used] = mean
    return Regression(
        names,
        values,
        covariance,
        observations=len(outcome),
        statistics={
            "deviance": _deviance(model, outcome, mean, mass),
            "separated": dropped,
            **({"singletons": int(alone.sum())} if alone.any() else {}),
            "iterations": iterations,
            "errors": str(errors),
        },
        degrees_of_freedom=errors.degrees_of_freedom,
        fitted=fitted,
        residuals=given - fitted,
        used=used,
        scores=influence * pearson[:, None],
        **for_few_areas(errors, effects, names, covariance, Fit(influence, within, pearson, root)),
    )


def _check_outcome(outcome: np.ndarray, family: str) -> None:
    if (outcome < 0).any() or not outcome.any():
        raise InputError("The outcome must be 0 or more in every row, and positive in some.")
    if family == "gamma" and not outcome.all():
        raise InputError(
            f"The outcome is 0 in {(outcome == 0).sum():,} rows, where the Gamma objective has no "
            "lower limit. Leave them out, or use Poisson."
        )


def _newton(
    model: Family, outcome: np.ndarray, matrix: np.ndarray, mass: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray, int]:
    """The coefficients, the fitted means and the number of iterations."""
    matrix = np.array(matrix, order="F")

    def solve(weights: np.ndarray, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares, given weights times target: a tiny weight divides nothing."""
        project = effects.projection(weights)
        for column in matrix.T:  # in place, since the effects absorb what is taken out
            column -= project(weights * column)
        slopes = np.linalg.solve(matrix.T @ (weights[:, None] * matrix), weighted @ matrix)
        return slopes, project(weighted) + matrix @ slopes

    def evaluate(index: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            mean = np.exp(np.maximum(index, -600.0))
            return float(mass @ model.loss(outcome, index, mean)), mean

    # Start as if the mean were near the outcome, which needs no coefficients.
    guess = outcome if outcome.all() else outcome + 0.1 * outcome.mean()
    weights = mass * model.information(guess)
    values, index = solve(weights, weights * np.log(guess) + mass * model.score(outcome, guess))
    loss, mean = evaluate(index)
    for iteration in range(1, MAX_ITERATIONS + 1):
        weights, score = mass * model.curvature(outcome, mean), mass * model.score(outcome, mean)
        slopes, step = solve(weights, score)
        promised, noise = score @ step, 1e-13 * (weights @ np.abs(index) + weights.sum())
        for length in 0.5 ** np.arange(60):
            reached, moved = evaluate(index + length * step)
            if reached <= loss - 1e-4 * length * promised + noise:
                break
        else:
            break
        values, index, loss, mean = values + length * slopes, index + length * step, reached, moved
        if weights @ step**2 <= TOLERANCE**2 * weights.sum():
            return values, mean, iteration
    raise ConvergenceError(
        "The pseudo-likelihood has no maximum that could be found. Look for extreme values of the "
        "terms, such as a placeholder for a missing value."
    )


def _deviance(model: Family, outcome: np.ndarray, mean: np.ndarray, mass: np.ndarray) -> float:
    saturated = model.loss(outcome, np.log(np.where(outcome > 0, outcome, 1.0)), outcome)
    return float(2 * mass @ (model.loss(outcome, np.log(mean), mean) - saturated))

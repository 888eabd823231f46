"""Least squares and two-stage least squares, with absorbed fixed effects and weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from jaxcity._results import entry_point
from jaxcity.errors import IdentificationError, InputError, name_some, warn
from jaxcity.inference import design
from jaxcity.inference.absorb import Effects, Groupings
from jaxcity.inference.covariance import Classical, Errors, Robust
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.small_samples import Fit, for_few_areas

WEAK_INSTRUMENTS = 10.0  # Staiger and Stock's rule of thumb for the first-stage F


class Regression(Estimates):
    """Estimates, with arrays that have a row for each observation given.

    ``fitted`` includes the fixed effects, and ``residuals`` is the outcome less ``fitted``.
    ``used`` is False for the rows that the estimator had to drop, such as one that is alone in
    its group and so is fitted exactly. ``scores`` are each row's part in the estimates' error, from
    which `Errors.meat` gives their covariance with those of another fit to the same rows.
    """

    def __init__(
        self,
        *args: Any,
        fitted: np.ndarray,
        residuals: np.ndarray,
        used: np.ndarray,
        scores: np.ndarray | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.fitted, self.residuals, self.used = fitted, residuals, used
        self.scores = np.zeros((len(used), len(self.names)))
        self.scores[used] = np.nan if scores is None else scores


@entry_point
def regress(
    y: ArrayLike,
    x: ArrayLike,
    *,
    names: Sequence[str] | None = None,
    absorb: Groupings = None,
    weights: ArrayLike | None = None,
    endogenous: Sequence[str] = (),
    instruments: ArrayLike | None = None,
    errors: Errors | None = None,
) -> Regression:
    """Regress ``y`` on the columns of ``x``. No constant is added.

    Args:
        y: The outcome.
        x: The regressors, with a row for each observation.
        names: A name for each column of ``x``. By default a table's own, or ``x1``, ``x2``, ...
        absorb: The labels of fixed effects: one column, a list of columns, or a table.
        weights: Positive analytic weights.
        endogenous: The names of the columns of ``x`` to instrument.
        instruments: The excluded instruments for them.
        errors: `Robust` (the default), `Classical`, `Clustered` or `Conley`.

    Returns:
        The estimates, with fitted values and residuals.

    Examples:
        >>> import numpy as np
        >>> from jaxcity.inference import Clustered, regress
        >>> rng = np.random.default_rng(0)
        >>> district, (density, noise) = rng.integers(40, size=2000), rng.normal(size=(2, 2000))
        >>> wage = 0.05 * density + district / 40 + 0.01 * noise
        >>> fit = regress(wage, density, absorb=district, errors=Clustered(district))
        >>> round(fit.parameters["x1"], 2)
        0.05
    """
    given, matrix, names, mass = design.checked_data(y, x, names, weights)
    errors, effects = errors or Robust(), Effects.of(absorb, len(given))
    inside, excluded = _instruments(names, endogenous, instruments, len(given))
    statistics: dict[str, Any] = {}
    outcome, used = given, ~effects.singletons(len(given))
    if not used.all():
        outcome, matrix, mass, excluded = given[used], matrix[used], mass[used], excluded[used]
        errors, effects = errors.take(used), effects.take(used)
        statistics["singletons"] = int((~used).sum())
    (count, width), absorbed = matrix.shape, effects.rank()
    design.require_spare_rows(count, absorbed + width - len(inside) + excluded.shape[1])

    root = np.sqrt(mass)
    raw = np.column_stack([outcome, matrix, excluded])
    lengths = np.sqrt(mass @ raw**2)
    within = root[:, None] * effects.demean(raw, mass)
    target, regressors = within[:, 0], within[:, 1 : width + 1]
    design.require_independent(regressors, lengths[1 : width + 1], names, absorbed > 0)

    explained = regressors
    if inside:
        labels = ["", *names, *design.column_names(instruments, excluded.shape[1], "instrument ")]
        outside = [index for index in range(1, len(labels)) if index - 1 not in inside]
        exogenous = within[:, outside]
        design.require_independent(
            exogenous, lengths[outside], [labels[index] for index in outside], absorbed > 0
        )
        basis = np.linalg.qr(exogenous)[0]
        explained = basis @ (basis.T @ regressors)
        _require_relevance(explained, regressors, [names[index] for index in inside])
        for index in inside:
            statistics[f"first_stage_f:{names[index]}"] = _first_stage_f(
                regressors[:, index], names[index], basis, excluded.shape[1], errors, effects
            )
        if len(inside) > 1:
            statistics["cragg_donald_f"] = _cragg_donald_f(
                regressors[:, inside],
                [names[at] for at in inside],
                basis,
                excluded.shape[1],
                absorbed,
            )

    influence = influence_of(explained)
    values = influence.T @ target
    left = target - regressors @ values
    covariance = sandwich(influence, left, errors, effects, absorbed + width)
    if inside and excluded.shape[1] > len(inside):
        statistics |= _overidentification(basis, regressors, target, left, errors)
    spread = mass @ (outcome - mass @ outcome / mass.sum()) ** 2
    if spread > 0:
        statistics["r_squared"] = float(1 - left @ left / spread)
    if absorbed and target.any():
        statistics["within_r_squared"] = float(1 - left @ left / (target @ target))
    residuals = np.zeros(len(given))
    residuals[used] = left / root
    return Regression(
        names,
        values,
        covariance,
        observations=count,
        statistics=statistics | {"errors": str(errors)},
        degrees_of_freedom=errors.degrees_of_freedom,
        fitted=given - residuals,
        residuals=residuals,
        used=used,
        scores=influence * left[:, None],
        **for_few_areas(errors, effects, names, covariance, Fit(influence, regressors, left, root)),
    )


def influence_of(regressors: np.ndarray) -> np.ndarray:
    """X (X'X)⁻¹, through QR so that the condition number is not squared."""
    basis, triangle = np.linalg.qr(regressors)
    return linalg.solve_triangular(triangle, basis.T).T


def sandwich(
    influence: np.ndarray, residuals: np.ndarray, errors: Errors, effects: Effects, parameters: int
) -> np.ndarray:
    """The covariance of ``influence.T @ residuals``, with the small-sample factor."""
    factor = errors.correction(len(residuals), parameters, effects.codes)
    if isinstance(errors, Classical):
        return factor * np.mean(residuals**2) * (influence.T @ influence)
    return factor * errors.meat(influence * residuals[:, None])


def _instruments(
    names: list[str], endogenous: Sequence[str], instruments: ArrayLike | None, count: int
) -> tuple[list[int], np.ndarray]:
    wanted = [endogenous] if isinstance(endogenous, str) else list(dict.fromkeys(endogenous))
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"The endogenous {name_some(unknown)} must be among the regressors, {name_some(names)}."
        )
    excluded = np.empty((count, 0))
    if instruments is not None:
        excluded = design.finite_columns(instruments, "instruments", count)
        if not wanted:
            raise InputError("There are instruments but no endogenous regressor. Name one.")
    if excluded.shape[1] < len(wanted):
        raise InputError(
            f"There are {excluded.shape[1]} instruments for {name_some(wanted)}. Give at least "
            "one for each endogenous regressor."
        )
    return [names.index(name) for name in wanted], excluded


def _require_relevance(explained: np.ndarray, regressors: np.ndarray, names: list[str]) -> None:
    scaled = explained / np.linalg.norm(regressors, axis=0)
    if np.linalg.svd(scaled, compute_uv=False)[-1] < design.COLLINEAR:
        raise IdentificationError(
            f"The instruments do not move {name_some(names)} apart from the other regressors. "
            "Use other instruments."
        )


def _first_stage_f(
    column: np.ndarray,
    name: str,
    basis: np.ndarray,
    excluded: int,
    errors: Errors,
    effects: Effects,
) -> float:
    """The Wald F of the excluded instruments, which span the last columns of ``basis``."""
    slopes = basis.T @ column
    parameters = effects.rank() + basis.shape[1]
    variance = sandwich(basis[:, -excluded:], column - basis @ slopes, errors, effects, parameters)
    strength = float(slopes[-excluded:] @ np.linalg.pinv(variance) @ slopes[-excluded:] / excluded)
    if not variance.any():
        return np.inf
    if strength < WEAK_INSTRUMENTS:
        warn(
            f"The instruments for {name!r} are weak (first-stage F {strength:.3g}, below "
            f"{WEAK_INSTRUMENTS:g}), so its estimate may be biased and its interval too narrow."
        )
    return strength


def _cragg_donald_f(
    columns: np.ndarray, names: list[str], basis: np.ndarray, excluded: int, absorbed: int
) -> float:
    """The classical first-stage F of the combination of ``columns`` that is moved least."""
    slopes = basis.T @ columns
    left = columns - basis @ slopes
    # Whitening by what is explained, which has full rank, allows a first stage with no residual.
    triangle = np.linalg.qr(slopes[-excluded:], mode="r")
    noise = np.linalg.norm(linalg.solve_triangular(triangle, left.T, trans="T"), 2) ** 2
    spare = len(columns) - absorbed - basis.shape[1]
    strength = float(spare / excluded / noise) if noise else np.inf
    if strength < WEAK_INSTRUMENTS:
        warn(
            f"The instruments are weak for {name_some(names)} together (Cragg-Donald F "
            f"{strength:.3g}, below {WEAK_INSTRUMENTS:g}), whatever each one's own F, so their "
            "estimates may be biased and their intervals too narrow. Add an instrument that "
            "moves one of them without the others."
        )
    return strength


def _overidentification(
    basis: np.ndarray, regressors: np.ndarray, target: np.ndarray, left: np.ndarray, errors: Errors
) -> dict[str, float]:
    """Hansen's J at the efficient second step, which is Sargan's test under classical errors."""
    classical = np.mean(left**2) * np.eye(basis.shape[1])
    meat = classical if isinstance(errors, Classical) else errors.meat(basis * left[:, None])
    variances, axes = np.linalg.eigh(meat)
    if variances[0] <= 1e-12 * variances[-1]:
        return {}  # too few clusters to weight every instrument
    weighted = (axes / np.sqrt(variances)).T @ basis.T
    slopes = np.linalg.qr(weighted @ regressors)[0]
    moments = weighted @ target
    j = float(np.sum((moments - slopes @ (slopes.T @ moments)) ** 2))
    freedom = basis.shape[1] - regressors.shape[1]
    return {
        "j_statistic": j,
        "j_degrees_of_freedom": freedom,
        "j_p_value": float(special.chdtrc(freedom, j)),
    }

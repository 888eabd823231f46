"""Newton's method for a maximum, with bounds, blind to the parameters' units.

Every decision is taken in units of the curvature, so no variable needs scaling by hand.
Convergence is judged by the Newton decrement: the squared distance to the maximum, in standard
errors.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import numpy as np

Status = Literal["converged", "unbounded", "flat", "stalled", "undefined"]

TOLERANCE = 1e-14
# Below this decrement the gain from a step is lost in the rounding of a large sum.
_CLOSE = 1e-6
_FLAT = 1e-11


class Surface(Protocol):
    def height(self, values: np.ndarray) -> float: ...

    def derivatives(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]: ...


class Ascent(NamedTuple):
    """Where the search ended. ``suspects`` marks the parameters behind a failure."""

    status: Status
    values: np.ndarray
    height: float
    hessian: np.ndarray
    at_bound: np.ndarray
    suspects: np.ndarray
    iterations: int


class _Step(NamedTuple):
    direction: np.ndarray
    decrement: float
    least_curvature: float
    weakest: np.ndarray


def ascend(
    surface: Surface,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    most: int = 200,
    tolerance: float = TOLERANCE,
    progress: Callable[[str], None] | None = None,
) -> Ascent:
    """Climb from ``start``. A parameter is held by giving it equal bounds."""
    values = np.clip(start, lower, upper)
    reach = np.zeros(len(values))
    status: Status = "stalled"
    for iteration in range(most + 1):
        height, gradient, hessian = surface.derivatives(values)
        pressed = ((values <= lower) & (gradient <= 0)) | ((values >= upper) & (gradient >= 0))
        free = (lower < upper) & ~pressed
        if not np.isfinite([height, *gradient[free], *hessian[np.ix_(free, free)].ravel()]).all():
            status, blame = "undefined", 1.0 * (free & ~np.isfinite(gradient))
            break
        if progress:
            progress(f"iteration {iteration}")
        step = _newton_step(gradient, hessian, free)
        # The curvature of a parameter that runs away vanishes, so remember the largest seen.
        reach = np.fmax(reach, np.sqrt(np.abs(np.diag(hessian))))
        blame = np.where(free, step.direction * reach, 0.0)
        if verdict := _judge(surface, values, height, step, lower, upper, tolerance):
            status = verdict
            if verdict == "flat":
                blame = step.weakest * np.where(reach > 0, reach, 1.0)
            break
        moved = _search(surface, values, height, step, lower, upper)
        if moved is None or iteration == most:
            break
        values = moved
    suspects = np.abs(blame) > 0.05 * np.abs(blame).max(initial=0.0)
    return Ascent(status, values, height, hessian, pressed & (lower < upper), suspects, iteration)


def _newton_step(gradient: np.ndarray, hessian: np.ndarray, free: np.ndarray) -> _Step:
    """The Newton step, turned uphill wherever the surface is not concave."""
    direction, weakest = np.zeros((2, len(gradient)))
    if not free.any():
        return _Step(direction, 0.0, 1.0, weakest)
    curvature = -hessian[np.ix_(free, free)]
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > 0, scale, np.abs(gradient[free]))
    scale = np.where(scale > 0, scale, 1.0)
    roots, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
    slopes = axes.T @ (gradient[free] / scale)
    lengths = slopes / np.maximum(np.abs(roots), _FLAT / 10)
    direction[free] = axes @ lengths / scale
    weakest[free] = axes[:, 0] / scale
    return _Step(direction, float(slopes @ lengths), float(roots[0]), weakest)


def _judge(
    surface: Surface,
    values: np.ndarray,
    height: float,
    step: _Step,
    lower: np.ndarray,
    upper: np.ndarray,
    tolerance: float,
) -> Status | None:
    if step.decrement > max(_CLOSE, tolerance) or step.least_curvature < -_CLOSE:
        return None
    if step.decrement > 0 and step.least_curvature > _FLAT:
        # One standard error away from a true maximum, the log likelihood is about 1/2 lower.
        # Under separation the gradient vanishes too, but going on costs nothing.
        probe = values + step.direction / np.sqrt(step.decrement)
        inside = ((lower <= probe) & (probe <= upper)).all()
        if inside and surface.height(probe) > height - 1e-3:
            return "unbounded"
    if step.least_curvature <= _FLAT:
        return "flat"
    return "converged" if step.decrement <= tolerance else None


def _search(
    surface: Surface,
    values: np.ndarray,
    height: float,
    step: _Step,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray | None:
    """A higher point along the step, or None."""
    direction = step.direction
    if step.decrement <= _CLOSE and step.least_curvature < -_CLOSE:
        direction = step.weakest  # a saddle: leave it where the surface curves upwards

    def attempt(length: float) -> tuple[float, np.ndarray]:
        trial = np.clip(values + length * direction, lower, upper)
        gain = surface.height(trial) - height
        return (gain if np.isfinite(gain) else -np.inf), trial

    gain, trial = attempt(1.0)
    if step.decrement <= _CLOSE and step.least_curvature > 0 and gain > -_CLOSE:
        return trial
    length = 1.0
    # Far from the maximum, a gain well above the quadratic's forecast means the step is too short.
    if step.decrement > 10 and gain > 0.6 * step.decrement:
        while length < 1e6 and (further := attempt(2 * length))[0] > gain + 1:
            (gain, trial), length = further, 2 * length
    while gain <= 0 and length > 1e-30:
        length /= 2 if length > 0.1 else 8
        gain, trial = attempt(length)
    return trial if gain > 0 else None

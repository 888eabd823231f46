"""A user's moment function as seen by an optimiser: means and their Jacobian at a vector."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcity.errors import InputError, name_some

# The steps that balance truncation against rounding in float64.
DIFFERENCE_STEPS = {"forward": 2.0**-26, "central": 2.0**-17}


class Moments(NamedTuple):
    """What a moment function returns, where a plain array of rows is not enough.

    ``rows`` has a row for each observation and a column for each moment. ``external`` is a vector
    of further moments, such as a model's figure less a survey's, whose sampling error is known
    and independent of the rows. ``state`` is handed to the next call, to warm-start a solver.
    """

    rows: ArrayLike
    external: ArrayLike = ()  # type: ignore[assignment]
    state: Any = None


class MomentProblem:
    """Evaluates the moments at the free parameters, and remembers the latest point and state."""

    def __init__(
        self,
        function: Callable[..., Any],
        free: Sequence[str],
        fixed: Mapping[str, float],
        data: tuple,
        jacobian: str | Callable[..., Any],
        state: Any,
    ) -> None:
        if not callable(jacobian) and jacobian not in ("exact", *DIFFERENCE_STEPS):
            raise InputError(
                f"The Jacobian is {name_some(['exact', *DIFFERENCE_STEPS])} or a function, not "
                f"{jacobian!r}."
            )
        self.function, self.free, self.method = function, tuple(free), jacobian
        self.fixed = {name: np.float64(value) for name, value in fixed.items()}
        self.traced = not callable(jacobian)
        self.data: tuple = jax.device_put(data) if self.traced else data
        self.state: Any = jax.device_put(state) if self.traced else state
        self.evaluations = self.jacobians = 0
        self._point: np.ndarray | None = None
        self._slopes: np.ndarray | None = None

    def holding(self, name: str, value: float) -> "MomentProblem":
        """The same problem with one more parameter fixed."""
        free = [other for other in self.free if other != name]
        fixed = self.fixed | {name: value}
        return MomentProblem(self.function, free, fixed, self.data, self.method, self.state)

    def means(self, x: np.ndarray) -> np.ndarray:
        """The means of the rows, then the external moments."""
        if self._point is None or not np.array_equal(x, self._point):
            self._means, self._latest = self._evaluate(x)
            self._point, self._slopes = np.array(x), None
            if self.state is not None and np.isfinite(self._means).all():
                self.state = self._latest.state
        return self._means

    def rows(self, x: np.ndarray) -> np.ndarray:
        self.means(x)
        return np.asarray(self._latest.rows, float)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The slope of each of ``means`` (rows) in each free parameter."""
        means = self.means(x)
        if self._slopes is None:
            columns = self._columns(x, means) if self.free else []
            self._slopes = np.array(columns, float).reshape(len(x), len(means)).T
            self.jacobians += 1
        return self._slopes

    def _columns(self, x: np.ndarray, means: np.ndarray) -> list:
        free = dict(zip(self.free, x, strict=True))
        if callable(self.method):
            slopes = _call(self.method, free | self.fixed, self.data, self.state)
        elif self.method == "exact":
            slopes = _exact(self.function, free, self.fixed, self.data, self.state)
        else:
            return [self._difference(x, means, index, self.method) for index in range(len(x))]
        return [slopes[name] for name in self.free]

    def _difference(self, x: np.ndarray, means: np.ndarray, index: int, kind: str) -> np.ndarray:
        step = np.zeros(len(x))
        step[index] = DIFFERENCE_STEPS[kind] * max(abs(x[index]), 1.0)
        ahead = self._evaluate(x + step)[0]
        if kind == "forward":
            return (ahead - means) / step[index]
        return (ahead - self._evaluate(x - step)[0]) / (2 * step[index])

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Moments]:
        self.evaluations += 1
        parameters = dict(zip(self.free, np.asarray(x, float), strict=True)) | self.fixed
        if self.traced:
            means, moments = _compiled(self.function, parameters, self.data, self.state)
        else:
            means, moments = _stack(_call(self.function, parameters, self.data, self.state), np)
        return np.asarray(means, float), moments


def _call(function: Callable[..., Any], parameters: dict, data: tuple, state: Any) -> Any:
    return function(parameters, *data, **({} if state is None else {"state": state}))


def _stack(result: Any, arrays: Any) -> tuple[Any, Moments]:
    moments = result if isinstance(result, Moments) else Moments(result)
    rows = arrays.asarray(moments.rows)
    if rows.ndim not in (1, 2) or len(rows) < 2:
        raise InputError(
            "A moment function returns a row for each observation and a column for each moment, "
            f"not their means. Its shape is {rows.shape}."
        )
    rows, external = rows.reshape(len(rows), -1), arrays.asarray(moments.external, float).ravel()
    return arrays.concatenate([rows.mean(0), external]), Moments(rows, external, moments.state)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(
    function: Callable[..., Any], parameters: dict, data: tuple, state: Any
) -> tuple[jax.Array, Moments]:
    return _stack(_call(function, parameters, data, state), jnp)


@functools.partial(jax.jit, static_argnums=0)
def _exact(function: Callable[..., Any], free: dict, fixed: dict, data: tuple, state: Any) -> dict:
    return jax.jacfwd(lambda free: _stack(_call(function, free | fixed, data, state), jnp)[0])(free)

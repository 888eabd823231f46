"""The city's moments and their exact Jacobian, built from each table's curves."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcity.city.estimation import moments
from jaxcity.city.estimation.curves import WithSlope, along, interpolated
from jaxcity.city.estimation.moments import Figure, MomentData, Sample, TableSums, Workplaces
from jaxcity.city.estimation.wages import EPSILON_RANGE
from jaxcity.city.model import checks
from jaxcity.city.model.types import City, Params
from jaxcity.errors import ConvergenceError, InputError
from jaxcity.numerics.optimisers.newton import Optimum
from jaxcity.numerics.optimisers.optimise import least_squares
from jaxcity.numerics.precision import require_float64
from jaxcity.numerics.solvers.fixed_point import Solver, is_traced

BOUNDS = {
    "nu": (0.001, 1.0),
    "epsilon": EPSILON_RANGE,
    "lambda": (0.0, 1.0),
    "delta": (0.01, 5.0),
    "eta": (0.0, 1.0),
    "rho": (0.01, 5.0),
}
NAMES = tuple(BOUNDS)
# Each spillover's elasticity and rate of decay, in the order of the residuals' columns.
SPILLOVERS = (("lambda", "delta"), ("eta", "rho"))
TOLERANCE = 1e-5  # leaves estimates within about 1e-4 standard errors of the minimum
Values = Mapping[str, float]


class Evaluation(NamedTuple):
    """``means`` has the cells, then the survey's figures. ``slopes`` has its slope by parameter."""

    residuals: np.ndarray
    spread: np.ndarray
    means: np.ndarray
    slopes: dict[str, np.ndarray]


@dataclass(frozen=True)
class MomentModel:
    """The moments, as functions of the six parameters.

    Attributes:
        commuting: A curve in ``nu`` for each table. ``spillovers`` has one in the rate of decay.
        shares: ``alpha`` and ``beta``.
        surveyed: The table that the survey describes.
        figures: The survey's figures, by the parameter that each is there for.
        spread: What the residuals are divided by. None is their own standard deviation, wherever
            the parameters go.
        cities: Each table's, from which its curves were made.
    """

    commuting: Sequence[WithSlope]
    spillovers: Sequence[WithSlope]
    sample: Sample
    shares: Values
    surveyed: int
    figures: Mapping[str, Figure]
    workplaces: Workplaces | None
    spread: np.ndarray | None = None
    cities: Sequence[City] = ()

    def evaluate(self, values: Values) -> Evaluation:
        sums, slopes = zip(*map(functools.partial(self._table, values), self.tables), strict=True)
        point = np.array([values[name] for name in NAMES], float)
        scale = np.zeros(np.shape(self.sample.cell)) if self.spread is None else self.spread
        data = dict(self.shares), self.sample, self.workplaces, scale
        jacobian, (means, *rest) = jax.device_get(
            _linearised(point, sums, slopes, self.surveyed, data)
        )
        kept, targets = _compared(self.figures, len(means))
        by_name = dict(zip(NAMES, jacobian[kept].T, strict=True))
        return Evaluation(rest[0], rest[1], means[kept] - np.hstack(targets), by_name)

    @property
    def tables(self) -> range:
        return range(len(self.commuting))

    def _table(self, values: Values, table: int) -> tuple[TableSums, ...]:
        spillovers = self.spillovers[table]
        parts = (
            self.commuting[table](values["nu"]),
            *map(spillovers, (values["delta"], values["rho"])),
        )
        return tuple(TableSums(a, b[:, 0], c[:, 1]) for a, b, c in zip(*parts, strict=True))

    def spillover_changes(self, rate: float, order: int = 0) -> np.ndarray:
        """Each row's change in both log spillovers at a rate of decay, or at order 1 its slope."""
        joined = np.concatenate([curve(rate)[order] for curve in self.spillovers])
        return joined[np.asarray(self.sample.after)] - joined[np.asarray(self.sample.before)]

    def spillover_slopes(self, rate: float, column: int) -> np.ndarray:
        """Each row's change in one log spillover, beside its slope in the rate."""
        return np.column_stack([self.spillover_changes(rate, order)[:, column] for order in (0, 1)])

    def between(self, nus: Iterable[float], rates: Iterable[float]) -> "MomentModel":
        """A stand-in that interpolates between exact points, and so needs no further pass."""
        nus, nodes = list(nus), list[float]()
        for rate in rates:
            # A node too close to an earlier one would make the cubic between them ill-conditioned.
            if all(abs(np.log(rate / node)) > 1e-3 for node in nodes):
                nodes.append(rate)
        return replace(
            self,
            commuting=[interpolated(curve, nus) for curve in self.commuting],
            spillovers=[interpolated(curve, nodes) for curve in self.spillovers],
        )

    def cell_root(self) -> np.ndarray:
        """Weights that put the moments in standard errors, were residuals independent and alike."""
        return np.size(self.sample.before) / np.linalg.norm(self.sample.instruments, axis=0)

    def minimise(
        self,
        root: np.ndarray,
        start: Values,
        free: Sequence[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> tuple[dict[str, float], Optimum]:
        """Minimise the squares of ``root`` times the moments, over the ``free`` parameters."""
        latest: list[Evaluation] = []

        def at(x: np.ndarray) -> dict[str, float]:
            return dict(start) | dict(zip(free, x.tolist(), strict=True))

        def weighted(x: np.ndarray) -> np.ndarray:
            latest[:] = [self.evaluate(at(x))]
            return root @ latest[0].means

        def slopes(_: np.ndarray) -> np.ndarray:
            columns = np.reshape([latest[0].slopes[name] for name in free], (-1, root.shape[1]))
            return root @ columns.T

        lower, upper = np.reshape([bounds[name] for name in free], (-1, 2)).T
        found = least_squares(
            weighted,
            [start[name] for name in free],
            jacobian=slopes,
            lower=lower,
            upper=upper,
            tolerance=TOLERANCE,
            check=False,
        )
        return at(found.x), found


def gmm_moments(
    params: Params,
    data: MomentData,
    *,
    spread: ArrayLike | None = None,
    solver: Solver | None = None,
) -> jax.Array:
    """The moments that `estimate` brings close to 0, as a pure function of arrays.

    It works under ``jit``, ``vmap`` and ``grad``, with wages differentiated implicitly. An ordinary
    call raises if it fails, and under a transformation the moments are then NaN.

    Args:
        params: Where to evaluate them.
        data: From `moment_data`.
        spread: What the residuals are divided by: 1 gives the paper's moments. By default, their
            own standard deviation in each equation and experiment, as in the method ``liml``.
        solver: The settings of the wage inversions.

    Returns:
        A vector. Each experiment has its cells for production (30), then those for amenities (31),
        from the centre outwards. The model's gaps to the survey's share (32) and variance (33)
        follow, where the survey has them.

    Examples:
        >>> import jax
        >>> from jaxcity import city
        >>> wall = city.simulate_division(90, shock=0)
        >>> data = city.moment_data([wall.before, wall.after], centre=(0, 0), cells=5)
        >>> def misfit(eta):
        ...     return (city.gmm_moments(city.Params(eta=eta), data, spread=1.0) ** 2).sum()
        >>> slopes = jax.jit(jax.vmap(jax.grad(misfit)))(jax.numpy.array([0.1, 0.2]))
        >>> (slopes > 0).tolist()  # The true value, 0.1553, lies between them.
        [False, True]
    """
    require_float64()
    params, scale = checks.as_floats((params, spread))
    checks.enforce(checks.parameter_rules, params)
    if scale is not None and not is_traced(scale) and not np.all(scale > 0):
        raise InputError("spread must be positive. Leave it out to use the residuals' own.")
    means = _solved_moments(params, data, scale, solver or Solver())
    if not is_traced(means) and not np.isfinite(means).all():
        raise ConvergenceError(
            "The moments are not finite: a wage inversion did not converge, or a location gets no "
            "spillover at all. Give city.invert each table at these parameters to see which."
        )
    return means


@jax.jit
def _solved_moments(
    params: Params, data: MomentData, spread: jax.Array | None, solver: Solver
) -> jax.Array:
    tables = [
        TableSums(
            moments.commuting(city, params.nu, None, solver, at == data.surveyed),
            moments.log_spillovers(city, params.delta)[:, 0],
            moments.log_spillovers(city, params.rho)[:, 1],
        )
        for at, city in enumerate(data.cities)
    ]
    values = dict(zip(checks.PARAMETER_NAMES, jax.tree.leaves(params), strict=True))
    scale = jnp.broadcast_to(0.0 if spread is None else spread, jnp.shape(data.sample.cell))
    means = all_moments(values, tables, data.surveyed, ({}, data.sample, data.workplaces, scale))[0]
    kept, targets = _compared(data.figures, len(means))
    valid = checks.all_hold(checks.parameter_rules(params)) & (spread is None or (scale > 0).all())
    # A factor makes the slopes NaN too, where a choice would make them 0.
    return (means[kept] - jnp.hstack(targets)) * jnp.where(valid, 1.0, jnp.nan)


def _compared(figures: Mapping[str, Figure], count: int) -> tuple[np.ndarray, list]:
    """Which of `all_moments` have a target, and those targets in pieces."""
    cells = count - 2
    kept = np.array([*range(cells), *(cells + NAMES.index(name) for name in figures)])
    return kept, [np.zeros(cells), *(figure.value for figure in figures.values())]


def all_moments(
    values: Mapping[str, jax.Array], tables: Sequence[TableSums], surveyed: int, data: tuple
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The cells' moments with the model's survey figures, then the residuals and their spread."""
    shares, sample, workplaces, scale = data
    changes = moments.residuals({**shares, **values}, tables, sample)
    spread = jnp.where(scale > 0, scale, moments.spread(changes, sample))
    market, variance = tables[surveyed].commuting, jnp.zeros(())
    if workplaces is not None:
        variance = moments.log_wage_variance(market.log_pull, values["epsilon"], workplaces)
    figures = jnp.stack([market.short_share, variance])
    return jnp.append(moments.instrumented(changes / spread, sample), figures), changes, spread


@functools.partial(jax.jit, static_argnums=3)
def _linearised(
    point: jax.Array,
    sums: Sequence[TableSums],
    slopes: Sequence[TableSums],
    surveyed: int,
    data: tuple,
) -> Any:
    """The chain rule: each table's sums move along their slopes, with their one parameter."""

    def moved(step: jax.Array) -> tuple[jax.Array, tuple]:
        steps = dict(zip(NAMES, step, strict=True))
        owners = TableSums(steps["nu"], steps["delta"], steps["rho"])  # type: ignore[arg-type]
        tables = [jax.tree.map(along, owners, *pair) for pair in zip(sums, slopes, strict=True)]
        result = all_moments(dict(zip(NAMES, point + step, strict=True)), tables, surveyed, data)
        return result[0], result

    return jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(point))

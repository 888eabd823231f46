"""The moment conditions (28) to (33) of Ahlfeldt, Redding, Sturm and Wolf.

Their costly parts each depend on one parameter: the labour market on ``nu``, and a spillover on its
rate of decay. Given those, the moments are a few operations for each location.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from jaxcity.city.model import equations
from jaxcity.city.model.checks import params_from_names
from jaxcity.city.model.equations import masked_exp, masked_log, masked_ratio
from jaxcity.city.model.types import City, Params
from jaxcity.city.solver.labour import clear_labour_market, labour_market
from jaxcity.numerics.pairwise.costs import ChangedCosts
from jaxcity.numerics.solvers.fixed_point import Solver

SHORT_MINUTES = 30.0
# Residuals count as having at least this spread, or data without noise would give 0 / 0.
LEAST_SPREAD = 1e-3


class Commuting(NamedTuple):
    """One table's labour market. ``log_pull`` is ``epsilon * log(wage)``."""

    log_pull: jax.Array
    log_access: jax.Array
    short_share: jax.Array


class TableSums(NamedTuple):
    """All that the moments need of one table. Spillovers are in logs."""

    commuting: Commuting
    production: jax.Array
    residential: jax.Array


class Workplaces(NamedTuple):
    """The groups whose wages are compared: districts, or single locations.

    ``weight`` is a location's share of its group's jobs, and ``size`` has each group's jobs.
    """

    group: ArrayLike
    weight: ArrayLike
    size: ArrayLike


class Sample(NamedTuple):
    """A row for each location that is in both tables of an experiment.

    Two columns stand for production (28) and amenities (29).

    Attributes:
        before: The row's place in all the tables, laid end to end. So is ``after``.
        experiment: A column of 0 and 1 for each experiment.
        cell: The row's cell in each column, or -1 where it has no jobs or no residents.
        counts: The rows in each cell.
        instruments: A column for each moment, such as a cell's indicator. Those of one equation
            are orthogonal, and each is 0 outside one experiment.
        equation: The residual's column that each instrument goes with.
    """

    before: ArrayLike
    after: ArrayLike
    log_price_change: ArrayLike
    log_residents_change: ArrayLike
    experiment: ArrayLike
    cell: ArrayLike
    counts: ArrayLike
    instruments: ArrayLike
    equation: ArrayLike


class Figure(NamedTuple):
    """A survey's figure. An ``error`` of 0 has it met exactly."""

    value: float
    error: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MomentData:
    """All that `gmm_moments` needs, as a pytree of arrays. `moment_data` makes it from tables.

    Attributes:
        cities: One for each distinct table.
        sample: The locations that are in both tables of an experiment, and their cells.
        short_commute_share: The survey's figure with its standard error, or None.
        wage_variance: Likewise.
        workplaces: The groups across which that variance is taken.
        surveyed: The position of the city that the survey describes.
    """

    cities: tuple[City, ...]
    sample: Sample
    short_commute_share: Figure | None
    wage_variance: Figure | None
    workplaces: Workplaces | None
    surveyed: int = field(metadata={"static": True})

    @property
    def figures(self) -> dict[str, Figure]:
        """The survey's figures, by the parameter that each is there for."""
        both = {"nu": self.short_commute_share, "epsilon": self.wage_variance}
        return {name: figure for name, figure in both.items() if figure is not None}

    @property
    def std_errors(self) -> jax.Array:
        """Each moment's, were residuals independent and alike. It is 0 for an exact figure."""
        cells = jnp.linalg.norm(self.sample.instruments, axis=0) / jnp.size(self.sample.before)
        return jnp.append(cells, jnp.array([figure.error for figure in self.figures.values()]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShortTrips(ChangedCosts):
    """No route where a trip takes `SHORT_MINUTES` or more."""

    def block(
        self, rows: jax.Array, columns: jax.Array | None = None, dtype: DTypeLike = float
    ) -> jax.Array:
        minutes = self.base.block(rows, columns, dtype)
        return jnp.where(minutes < SHORT_MINUTES, minutes, jnp.inf)


def commuting(
    city: City, nu: jax.Array, start: jax.Array | None, solver: Solver, surveyed: bool
) -> Commuting:
    """Wages from (24), access (27) and, if ``surveyed``, the share of short trips in (32).

    All are NaN if the wages do not converge.
    """
    market = labour_market(city, Params(nu=nu))
    log_pull = clear_labour_market(market, solver, None if start is None else start[None]).value[0]
    pull, residents = masked_exp(log_pull, market.jobs[0] > 0), market.residents[0]
    access, share, lives = market.kernel.apply(pull[None])[0], jnp.zeros_like(nu), residents > 0
    if surveyed:
        nearby = ShortTrips(city.travel_times()).kernel(nu, replace(city.layout, storage="tiled"))
        short = residents * masked_ratio(nearby.apply(pull), access, lives)
        share = short.sum() / residents.sum()
    return Commuting(log_pull, masked_log(access, lives), share)


def log_spillovers(city: City, rate: jax.Array) -> jax.Array:
    """(20) and (21) at one rate of decay, as two columns from a single pass."""
    counts = jnp.stack([city.jobs, city.residents], axis=1)
    kernel = city.travel_times().kernel(rate, replace(city.layout, storage="tiled"))
    return masked_log(kernel.apply(counts / city.area[:, None]), counts > 0)


def log_wage_variance(log_pull: ArrayLike, epsilon: ArrayLike, groups: Workplaces) -> jax.Array:
    """(33): the variance across groups of the log of their mean wage, dividing by their number."""
    weight, present = jnp.asarray(groups.weight), jnp.asarray(groups.size) > 0
    pay = weight * masked_exp(jnp.asarray(log_pull) / epsilon, weight > 0)
    logs = masked_log(jax.ops.segment_sum(pay, groups.group, len(present)), present)
    return jnp.var(logs, where=present)


def residuals(
    values: Mapping[str, jax.Array], tables: Sequence[TableSums], sample: Sample
) -> jax.Array:
    """(28), (29): the changes in log fundamentals, less each experiment's mean."""
    params = params_from_names(values)

    def change(*columns: jax.Array) -> jax.Array:
        joined = jnp.concatenate(columns)
        return joined[sample.after] - joined[sample.before]

    pull = change(*(table.commuting.log_pull for table in tables))
    access = change(*(table.commuting.log_access for table in tables))
    price, residents = map(jnp.asarray, (sample.log_price_change, sample.log_residents_change))
    production = equations.log_productivity(pull / params.epsilon, price, params)
    production -= params.lambda_ * change(*(table.production for table in tables))
    amenity = equations.log_amenity(residents, access, price, params)
    amenity -= params.eta * change(*(table.residential for table in tables))
    both = jnp.stack([production, amenity], axis=1)
    return jnp.where(jnp.asarray(sample.cell) >= 0, both - _own_mean(both, sample), 0)


def spread(changes: jax.Array, sample: Sample) -> jax.Array:
    """For each row and column, the standard deviation of its experiment's residuals."""
    return jnp.sqrt(_own_mean(changes**2, sample) + LEAST_SPREAD**2)


def instrumented(changes: jax.Array, sample: Sample) -> jax.Array:
    """(30), (31): the mean over all rows of each instrument times its residual."""
    both = changes.T @ jnp.asarray(sample.instruments) / len(changes)
    return jnp.where(jnp.asarray(sample.equation) == 0, both[0], both[1])


def _own_mean(values: jax.Array, sample: Sample) -> jax.Array:
    used, member = jnp.asarray(sample.cell) >= 0, jnp.asarray(sample.experiment)[:, :, None]
    totals = (member * jnp.where(used, values, 0)[:, None]).sum(0)
    return (member * (totals / (member * used[:, None]).sum(0))[None]).sum(1)

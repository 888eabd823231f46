"""One adjoint solve: an outcome's slope in every fundamental, and in every one of the five sums."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcity.city.economy import Economy, allocate
from jaxcity.city.equilibrium import conclude
from jaxcity.city.linearised import Solved, per_unit, relative_step
from jaxcity.city.model import OUTCOMES, Sums
from jaxcity.city.own_feedback import lengthened
from jaxcity.city.results import State
from jaxcity.numerics.fixed_point import FixedPoint
from jaxcity.numerics.kernel import roughly
from jaxcity.numerics.krylov import Operator, solve_checked

LEVERS = ("log_production_fundamental", "log_residential_fundamental", "log_supply")


class PairWeights(NamedTuple):
    """The slope of the log outcome in a pair's minutes, as outer products times the kernels.

    A pair ``i, j`` enters each sum once. Rows 0 to 2 go with the commuting kernel, row 3 with that
    of production spillovers and row 4 with that of residential ones: the slope is the sum of
    ``origin[k, i] * destination[k, j] * -rate * exp(-rate * minutes[i, j])``.
    """

    origin: jax.Array
    destination: jax.Array


@jax.jit
def adjoint(
    solved: Solved, outcome: jax.Array, tolerance: jax.Array
) -> tuple[jax.Array, PairWeights]:
    """The elasticities of ``OUTCOMES[outcome]``, a row for each lever, and the pairs' weights.

    They are NaN if the linear solve fails.
    """
    baseline, scenario, economy, solution = solved
    at, levers = solution.state, tuple(getattr(economy, name) for name in LEVERS)

    def pulled(levers: tuple) -> Economy:
        return economy._replace(**dict(zip(LEVERS, levers, strict=True)))

    def log_outcome(state: State, levers: tuple) -> jax.Array:
        result = conclude(
            baseline, scenario, pulled(levers), FixedPoint(state, solution.convergence)
        )
        return jnp.log(jnp.stack([getattr(result, name) for name in OUTCOMES])[outcome])

    by_state, direct = jax.grad(log_outcome, (0, 1))(at, levers)
    target, unravel = ravel_pytree(by_state)

    def transposed(economy: Economy) -> Operator:
        back = jax.vjp(lambda state: relative_step(state, economy, at), at)[1]

        def gap(vector: jax.Array) -> jax.Array:
            weights = lengthen(unravel(vector))
            return ravel_pytree(weights)[0] - ravel_pytree(back(weights))[0]

        return gap

    rough, lengthen = roughly(economy), _preconditioner(at, economy)
    found = solve_checked(transposed(economy), target, tolerance, rough and transposed(rough))
    weights = lengthen(unravel(found))
    (indirect,) = jax.vjp(lambda levers: relative_step(at, pulled(levers), at), levers)[1](weights)
    present = jnp.stack([economy.works, economy.lives, economy.works | economy.lives])
    elasticities = jnp.where(present, jnp.stack(direct) + jnp.stack(indirect), 0)
    return elasticities, _pair_weights(weights, at, economy)


def _preconditioner(at: State, economy: Economy) -> Callable[[State], State]:
    """The transpose of what `step` does about each location's feedback on itself."""
    allocation = allocate(at, economy)
    counts = jnp.stack([allocation.jobs, allocation.residents])
    own_shares = economy.own_weights * counts * jnp.stack(per_unit(at, economy)[3:])
    back = jax.vjp(
        lambda gaps: lengthened(gaps, own_shares, allocation.commercial_share, economy.params),
        jnp.zeros_like(counts),
    )[1]

    def lengthen(weights: State) -> State:
        sums = weights.log_sums
        return weights._replace(log_sums=Sums(*sums[:3], *back(jnp.stack(sums[3:]))[0]))

    return lengthen


def _pair_weights(weights: State, at: State, economy: Economy) -> PairWeights:
    """The terms of `sum_up`, each beside the outcome's slope in the sum that it enters."""
    slopes = jax.tree.map(jnp.multiply, weights.log_sums, per_unit(at, economy))
    allocation = allocate(at, economy)
    terms = [
        (slopes.commuting_access, allocation.pull),
        (slopes.income_access, allocation.pull * allocation.wage),
        (allocation.appeal, slopes.worker_access),
        (slopes.production_spillover, allocation.jobs / economy.area),
        (slopes.residential_spillover, allocation.residents / economy.area),
    ]
    return PairWeights(*map(jnp.stack, zip(*terms, strict=True)))

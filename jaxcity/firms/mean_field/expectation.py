"""The mean field: the expected firms and jobs at each location, with no random numbers.

Log size is linear in past shocks (9), so the expected size some years ahead is a product of one
factor a year. Carrying that product for every horizon keeps jobs exact, though firms move between
places that make them grow differently.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ops import segment_sum

from jaxcity.firms.data.attributes import Attributes, Supply, measure
from jaxcity.firms.equations import Coefficients, Formulas, balancing_factor, lag_weights
from jaxcity.firms.simulation.cycle import Firms, World
from jaxcity.numerics.pairwise.geometry import Points, distances

EXACT_UP_TO = 4_096
# The sums held for each sector, cohort and location. From _AHEAD on there is one for each horizon:
# the expected exp(deviation) then, from the shocks so far.
_COUNT, _DEVIATION, _EARLIER, _GROWTH, _AHEAD = range(5)


class Cohorts(NamedTuple):
    """Firms of one age. Where the model ignores age there is a single cohort."""

    of_firm: Any
    age: Any  # in the first year
    of_births: Any  # by year


class _Moves(NamedTuple):
    """Distances are between blocks: single locations, or cells in a large region."""

    block: jax.Array
    km: jax.Array
    allowed: jax.Array


@functools.partial(jax.jit, static_argnums=0, static_argnames="by_cell")
def expect(
    formulas: Formulas, world: World, firms: Firms, cohorts: Cohorts, by_cell: bool = False
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Expected firms and jobs by year, zone and sector, and survivors by year and sector.

    ``by_cell`` measures moves between cells even in a small region, which is many times faster.
    """
    years, sectors = world.totals.shape
    zones, moves = world.supply.minutes.shape[-1], _blocks(world.layout.cells.position, by_cell)
    response = _impulse_response(world.coefficients, years + 1)

    def tally(sums: jax.Array, level: jax.Array) -> tuple[jax.Array, ...]:
        count, jobs = sums[..., _COUNT].sum(1), sums[..., _AHEAD].sum(1) * jnp.exp(level)[:, None]
        return *(segment_sum(v.T, world.layout.zone, zones) for v in (count, jobs)), jobs.sum(0)

    @jax.checkpoint
    def step(state: tuple[jax.Array, jax.Array], year: jax.Array) -> Any:
        before, now = (jax.tree.map(lambda v, t=t: v[t], world.supply) for t in (year, year + 1))
        attributes = measure(formulas.variables, world.layout, before, *tally(*state)[1:])
        one_sector = functools.partial(_advance, formulas, world, cohorts, moves, attributes, now)
        sums, level, survivors = jax.lax.map(
            jax.checkpoint(lambda each: one_sector(year, *each)),
            (jnp.arange(sectors), response, *state),
        )
        return (sums, level), (*tally(sums, level)[:2], survivors)

    return jax.lax.scan(step, _first_year(world, firms, cohorts, response), jnp.arange(years))[1]


def _impulse_response(coefficients: Coefficients, horizons: int) -> jax.Array:
    """By sector: the weights of this year's deviation (row 0) and last year's at each horizon."""
    first, second = lag_weights(coefficients)
    weights = [jnp.zeros_like(first), jnp.ones_like(first)]
    for _ in range(horizons - 1):
        weights.append(first * weights[-1] + second * weights[-2])
    path = jnp.stack(weights, axis=1)
    return jnp.stack([path[:, 1:], second[:, None] * path[:, :-1]], axis=1)


def _sums(deviation: Any, earlier: Any, growth: Any, response: jax.Array) -> jax.Array:
    """One firm's entry in each sum, for a vector of firms."""
    own = jnp.stack([jnp.ones_like(deviation), deviation, earlier, growth], axis=-1)
    ahead = deviation[:, None] * response[:, 0] + earlier[:, None] * response[:, 1]
    return jnp.concatenate([own, jnp.exp(ahead)], axis=-1)


def _first_year(
    world: World, firms: Firms, cohorts: Cohorts, response: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The sums, and each sector's mean log size."""
    sectors, log_size = len(response), jnp.log(firms.size)
    count = segment_sum(jnp.ones_like(log_size), firms.sector, sectors)
    level = segment_sum(log_size, firms.sector, sectors) / jnp.maximum(count, 1)
    deviation = log_size - level[firms.sector]
    earlier = jnp.where(jnp.isnan(firms.earlier_deviation), deviation, firms.earlier_deviation)
    entries = _sums(deviation, earlier, firms.growth, response[firms.sector])
    sums = jnp.zeros((sectors, len(cohorts.age), len(world.layout.zone), entries.shape[1]))
    return sums.at[firms.sector, cohorts.of_firm, firms.location].add(entries), level


def _advance(
    formulas: Formulas,
    world: World,
    cohorts: Cohorts,
    moves: _Moves,
    attributes: Attributes,
    now: Supply,
    year: jax.Array,
    sector: jax.Array,
    response: jax.Array,
    sums: jax.Array,
    level: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One sector's year, in the order of the simulation: its sums, level and survivors."""
    # A total of 0 closes every firm, and leaves none to found others.
    sums = jnp.where(world.totals[year, sector] == 0, 0.0, sums)
    coefficients, is_open = world.coefficients, now.capacity > 0
    place = attributes.at(jnp.arange(len(is_open)), sector)
    age = jnp.maximum(cohorts.age + year, 1.0)
    values = {name: column[None] for name, column in place.items()} | {"age": age[:, None]}
    index = _indices(formulas, coefficients, sector, values, sums, level)

    first, second = (weight[sector] for weight in lag_weights(coefficients))
    count, deviation, earlier = (sums[..., k] for k in (_COUNT, _DEVIATION, _EARLIER))
    tentative = first * deviation + second * earlier + count * index["growth"][..., _COUNT]
    persistence = response[0, None, None]
    shock = persistence * index["growth"][..., _AHEAD:]
    shock += (persistence * coefficients.sigma[sector]) ** 2 / 2
    ahead = jnp.pad(sums[..., _AHEAD + 1 :], ((0, 0), (0, 0), (0, 1))) * jnp.exp(shock)
    own = jnp.stack([count, tentative, deviation, tentative - deviation], axis=-1)
    survivors = jnp.concatenate([own, ahead], axis=-1) * jax.nn.sigmoid(-index["exit"])
    leaving = survivors * jax.nn.sigmoid(index["move"])
    appeal = formulas.utility("location", coefficients, sector, place) + jnp.zeros(len(is_open))
    by_distance = formulas.utility("distance", coefficients, sector, {"distance": moves.km})
    survivors += _net_arrivals(formulas.types, moves, now, appeal, by_distance, leaving)

    parents, offered = (
        segment_sum(v, now.type, formulas.types) for v in (count.sum(0), is_open * 1)
    )
    births = is_open * coefficients.formation[sector] * _mean(parents, offered)[now.type]
    shares = jnp.diff(world.birth_shares[sector], prepend=0.0)
    at_birth = jnp.log(world.birth_sizes[sector]) - level
    # Deviations are from the sector's mean (8), which the year's events shift.
    alive = survivors[..., _COUNT]
    total = survivors[..., _DEVIATION].sum() + births.sum() * (shares @ at_birth)
    shift = _mean(total, alive.sum() + births.sum())
    survivors = survivors.at[..., _DEVIATION].add(-shift * alive)
    survivors = survivors.at[..., _AHEAD:].multiply(jnp.exp(-persistence * shift))
    newborn = shares @ _sums(at_birth - shift, at_birth - shift, 0 * at_birth, response[None])
    sums = survivors.at[cohorts.of_births[year]].add(births[:, None] * newborn[None])
    jobs = sums[..., _AHEAD].sum() * jnp.exp(level + shift)
    balance = jnp.log(balancing_factor(world.totals[year, sector], jobs))
    return sums.at[..., _GROWTH].add(balance * alive), level + shift + balance, alive.sum()


def _indices(
    formulas: Formulas,
    coefficients: Coefficients,
    sector: jax.Array,
    values: dict[str, jax.Array],
    sums: jax.Array,
    level: jax.Array,
) -> dict[str, jax.Array]:
    """Each event's index for each sum: at the mean firm, or for jobs at the mean job's firm."""
    count = sums[..., _COUNT]
    deviation, growth = (_mean(sums[..., k], count) for k in (_DEVIATION, _GROWTH))
    mean_size = _mean(sums[..., _AHEAD], count)
    # Where sizes are lognormal, weighting by jobs adds their variance to the mean log.
    weighted = 2 * jnp.log(jnp.where(mean_size > 0, mean_size, 1.0)) - deviation
    size = jnp.exp(level + jnp.stack([deviation, weighted]))
    values = {name: table[None] for name, table in (values | {"growth": growth}).items()}
    values |= {"size": size, "sector": sector}
    counts_firms, indices = jnp.arange(sums.shape[-1])[None, None] < _AHEAD, {}
    for event in ("exit", "move", "growth"):
        both = formulas.index(event, coefficients, sector, values) + jnp.zeros_like(size)
        # An empty place counts for nothing, whatever its attributes make of the formula.
        of_firms, of_jobs = jnp.where(count[None] > 0, both, 0.0)[..., None]
        indices[event] = jnp.where(counts_firms, of_firms, of_jobs)
    return indices


def _net_arrivals(
    types: int,
    moves: _Moves,
    now: Supply,
    appeal: jax.Array,
    by_distance: jax.Array,
    leaving: jax.Array,
) -> jax.Array:
    """(5) as flows. Movers with no other open location of their type stay."""
    is_open, blocks = now.capacity > 0, len(moves.km)
    pull = _weights(appeal, is_open)
    kernel = _weights(by_distance + jnp.zeros_like(moves.km), moves.allowed)
    group, flat = now.type * blocks + moves.block, jnp.moveaxis(leaving, 1, 0)
    offered = segment_sum(pull, group, types * blocks).reshape(types, blocks)
    reach = jnp.einsum("od,td->to", kernel, offered, precision="highest").reshape(-1, 1, 1)
    sent = _mean(segment_sum(flat, group, types * blocks), reach).reshape(types, blocks, -1)
    drawn = jnp.einsum("od,tok->tdk", kernel, sent, precision="highest")
    arriving = pull[:, None, None] * drawn.reshape(-1, *flat.shape[1:])[group]
    return jnp.moveaxis(arriving - jnp.where(reach[group] > 0, flat, 0.0), 0, 1)


def _blocks(position: jax.Array, by_cell: bool) -> _Moves:
    cells, members, _ = position.shape
    if cells * members <= EXACT_UP_TO and not by_cell:
        points, other = (
            Points(position.reshape(cells * members, -1)),
            ~jnp.eye(cells * members, dtype=bool),
        )
        return _Moves(
            jnp.arange(cells * members), jnp.where(other, distances(points, points), 1.0), other
        )
    centres, spread = Points(position.mean(axis=1)), position.var(axis=1).sum(axis=-1)
    km = jnp.sqrt(distances(centres, centres) ** 2 + spread[:, None] + spread[None])
    return _Moves(jnp.arange(cells * members) // members, km, jnp.ones((cells, cells), bool))


def _weights(utility: jax.Array, allowed: jax.Array) -> jax.Array:
    """exp(utility) where allowed, scaled by row so that it cannot overflow."""
    top = jnp.max(utility, axis=-1, where=allowed, initial=-1e30, keepdims=True)
    return jnp.exp(jnp.where(allowed, utility - jax.lax.stop_gradient(top), -jnp.inf))


def _mean(total: jax.Array, count: jax.Array) -> jax.Array:
    counted = count > 1e-100
    return jnp.where(counted, total / jnp.where(counted, count, 1.0), 0.0)

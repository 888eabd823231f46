"""The three likelihoods. Numbers refer to Hurtubia and Bierlaire (2013).

Each takes a vector of the bid's coefficients followed by the method's own parameters, and returns
the log likelihood of every dwelling.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxcity.auction.bids import Bid

OWN_PARAMETERS = {
    "latent": ("intercept", "gamma", "sigma"),
    "ellickson": (),
    "lerman-kern": ("mu",),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Auctions:
    """Dwellings, each with its winner, its rivals and its price.

    A rival stands for ``exp(log_counts)`` bidders. Among sampled rivals, the winner takes the
    place ``winner_slot``, and the traits and log counts of ``market`` set the price.
    ``price_weight`` is 0 for an unknown price, and 1 / n for an average that n rows share.
    """

    attributes: jax.Array
    rivals: jax.Array
    log_counts: jax.Array
    winner: jax.Array
    winner_log_count: jax.Array
    price: jax.Array
    price_weight: jax.Array
    bid: Bid = field(metadata={"static": True})
    winner_slot: jax.Array | None = None
    market: tuple[jax.Array, jax.Array] | None = None
    group: jax.Array | None = None
    group_share: jax.Array | None = None
    log_of_base: float = field(default=0.0, metadata={"static": True})


def ellickson(values: jax.Array, data: Auctions) -> jax.Array:
    """(6) and (9): a logit over who wins, with mu = 1."""
    return _log_choice(*_bids(values, data), data)


def lerman_kern(values: jax.Array, data: Auctions) -> jax.Array:
    """(11) to (14): the winner bids the price, and every rival bids less.

    Integrating an unknown price out leaves (6).
    """
    mu = values[-1]
    winner, rivals = _bids(values, data, scale=mu)
    known = data.price_weight > 0
    gap = jnp.where(known, _logsum(rivals) - mu * data.price, 0.0)
    joint = jnp.log(mu) + winner - mu * data.price - jnp.exp(gap)
    return jnp.where(known, joint, _log_choice(winner, rivals, data))


def latent(values: jax.Array, data: Auctions) -> jax.Array:
    """(17): the choice (6), times the normal density (16) of the price around (15) or (18)."""
    intercept, gamma, sigma = values[-3], values[-2], values[-1]
    winner, rivals = _bids(values, data)
    logsum = _logsum(rivals)
    choice = winner - logsum if data.winner_slot is None else _log_choice(winner, rivals, data)
    if data.market is not None:
        traits, log_counts = data.market
        logsum = _logsum(data.bid(values, data.attributes, traits) + log_counts)
    shift = data.bid.price_shift(values, data.attributes)
    error = data.price - _averaged(intercept + shift + gamma * logsum, data)
    density = -jnp.log(sigma) - math.log(2 * math.pi) / 2 - error**2 / (2 * sigma**2)
    return choice + data.price_weight * density


LIKELIHOODS = {"latent": latent, "ellickson": ellickson, "lerman-kern": lerman_kern}


def _bids(
    values: jax.Array, data: Auctions, scale: jax.Array | float = 1.0
) -> tuple[jax.Array, jax.Array]:
    """The scaled bids of the winner and the rivals, each plus the log of its count."""
    winner = data.bid(values, data.attributes, data.winner[:, None, :])[:, 0]
    rivals = data.bid(values, data.attributes, data.rivals)
    return scale * winner + data.winner_log_count, scale * rivals + data.log_counts


def _logsum(bids: jax.Array) -> jax.Array:
    """(8), without overflow. Summing by a product has the cheaper second derivative."""
    peak = jax.lax.stop_gradient(bids.max(axis=1))
    ones = jnp.ones(bids.shape[1], bids.dtype)
    return peak + jnp.log(jnp.matmul(jnp.exp(bids - peak[:, None]), ones, precision="highest"))


def _log_choice(winner: jax.Array, rivals: jax.Array, data: Auctions) -> jax.Array:
    """The log of (6). For sampled rivals, the counts are McFadden's (1978) correction."""
    if data.winner_slot is not None:
        taken = jnp.arange(rivals.shape[1]) == data.winner_slot[:, None]
        rivals = jnp.where(taken, winner[:, None], rivals)
    return winner - _logsum(rivals)


def _averaged(expected: jax.Array, data: Auctions) -> jax.Array:
    """The price term of the average price in each row's group."""
    group, share = data.group, data.group_share
    if group is None or share is None:
        return expected

    def mean(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(share * values, group, len(group))[group]

    if not data.log_of_base:
        return mean(expected)
    # The log of an average price is not the average of the logs.
    logs = data.log_of_base * expected
    peak = jax.ops.segment_max(jax.lax.stop_gradient(logs), group, len(group))[group]
    return (peak + jnp.log(mean(jnp.exp(logs - peak)))) / data.log_of_base

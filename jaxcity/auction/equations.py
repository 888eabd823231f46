"""The three likelihoods. Numbers refer to Hurtubia and Bierlaire (2013).

Each takes a vector of the bid's coefficients followed by the method's own parameters, and returns
the log likelihood of every dwelling.
"""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.nn import logsumexp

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

    A rival stands for ``exp(log_counts)`` bidders. Sampled rivals come in ``strata`` runs of equal
    length, one for each type, and the winner takes the place ``winner_slot`` among them.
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
    strata: int = field(default=0, metadata={"static": True})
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
    gap = jnp.where(known, logsumexp(rivals, axis=1) - mu * data.price, 0.0)
    joint = jnp.log(mu) + winner - mu * data.price - jnp.exp(gap)
    return jnp.where(known, joint, _log_choice(winner, rivals, data))


def latent(values: jax.Array, data: Auctions) -> jax.Array:
    """(17): the choice (6), times the normal density (16) of the price around (15) or (18)."""
    intercept, gamma, sigma = values[-3], values[-2], values[-1]
    winner, rivals = _bids(values, data)
    logsum = logsumexp(rivals, axis=1)
    # A sampled logsum is low by half its variance, and adds that variance to the squared error.
    noise = _sampling_variance(rivals, logsum, data.strata)
    shift = data.bid.price_shift(values, data.attributes)
    expected, noise = _averaged(intercept + shift + gamma * (logsum + noise / 2), noise, data)
    squared = (data.price - expected) ** 2 - gamma**2 * noise
    density = -jnp.log(sigma) - math.log(2 * math.pi) / 2 - squared / (2 * sigma**2)
    choice = winner - logsum if data.winner_slot is None else _log_choice(winner, rivals, data)
    return choice + data.price_weight * density


LIKELIHOODS = {"latent": latent, "ellickson": ellickson, "lerman-kern": lerman_kern}


def _bids(
    values: jax.Array, data: Auctions, scale: jax.Array | float = 1.0
) -> tuple[jax.Array, jax.Array]:
    """The scaled bids of the winner and the rivals, each plus the log of its count."""
    winner = data.bid(values, data.attributes, data.winner[:, None, :])[:, 0]
    rivals = data.bid(values, data.attributes, data.rivals)
    return scale * winner + data.winner_log_count, scale * rivals + data.log_counts


def _log_choice(winner: jax.Array, rivals: jax.Array, data: Auctions) -> jax.Array:
    """The log of (6). For sampled rivals, the counts are McFadden's (1978) correction."""
    if data.winner_slot is not None:
        taken = jnp.arange(rivals.shape[1]) == data.winner_slot[:, None]
        rivals = jnp.where(taken, winner[:, None], rivals)
    return winner - logsumexp(rivals, axis=1)


def _sampling_variance(rivals: jax.Array, logsum: jax.Array, strata: int) -> jax.Array:
    """The variance of the logsum (8) over draws of rivals, to first order."""
    if not strata:
        return jnp.zeros_like(logsum)
    shares = jnp.exp(rivals - logsum[:, None]).reshape(len(rivals), strata, -1)
    return shares.shape[2] * shares.var(axis=2, ddof=1).sum(axis=1)


def _averaged(expected: jax.Array, noise: jax.Array, data: Auctions) -> tuple[jax.Array, jax.Array]:
    """The expected average price of each row's group, and its sampling variance."""
    group, share = data.group, data.group_share
    if group is None or share is None:
        return expected, noise

    def total(parts: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(parts, group, len(group))[group]

    if not data.log_of_base:
        return total(share * expected), total(share**2 * noise)
    # The log of an average price is not the average of the logs.
    logs = data.log_of_base * expected
    peak = jax.ops.segment_max(jax.lax.stop_gradient(logs), group, len(group))[group]
    parts = share * jnp.exp(logs - peak)
    whole = total(parts)
    return (peak + jnp.log(whole)) / data.log_of_base, total((parts / whole) ** 2 * noise)

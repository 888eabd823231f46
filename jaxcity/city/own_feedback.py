"""Longer steps for locations that feed on their own density.

An isolated location's spillovers come mostly from itself, and return almost all of any change, so
plain steps crawl there. Solving for that two-by-two feedback lengthens the step without turning it,
and preconditions the derivative's linear solve too. It moves no fixed point.
"""

import jax
import jax.numpy as jnp

from jaxcity.city import equations
from jaxcity.city.model import Params

LEAST_SLACK = 0.1  # A step grows at most tenfold.
LONGEST_EXTRA = 0.5


def lengthened(
    gaps: jax.Array, own_shares: jax.Array, commercial_share: jax.Array, params: Params
) -> jax.Array:
    """Steps in the two log spillovers (rows), given each location's own share in them."""
    own_shares, commercial_share, params = jax.lax.stop_gradient(
        (own_shares, commercial_share, params)
    )
    (a, b), (c, d) = own_shares[:, None] * _responses(commercial_share, params)
    # Where the feedback is 1 or more, a shift keeps the step pointing away from the tipping point.
    strongest = (a + d) / 2 + jnp.sqrt((a - d) ** 2 / 4 + b * c)
    shift = jnp.maximum(1, strongest + LEAST_SLACK)
    solved = jnp.stack([(shift - d) * gaps[0] + b * gaps[1], c * gaps[0] + (shift - a) * gaps[1]])
    extra = solved / ((shift - a) * (shift - d) - b * c) - gaps
    size = jax.lax.stop_gradient(extra**2).sum(axis=0) / LONGEST_EXTRA**2
    return gaps + extra / jnp.sqrt(1 + size)


def _responses(commercial_share: jax.Array, params: Params) -> jax.Array:
    """Elasticities of jobs and residents (rows) to the two spillovers, once the price adjusts."""
    epsilon, alpha = params.epsilon, params.alpha
    firms_slope, residents_slope = equations.excess_demand_slopes(params)
    slope = commercial_share * firms_slope + (1 - commercial_share) * residents_slope
    price_by_production = commercial_share * (1 + epsilon) * params.lambda_ / alpha / slope
    price_by_residential = (1 - commercial_share) * epsilon * params.eta / slope
    wage_by_price, appeal_by_price = (alpha - 1) / alpha, params.beta - 1
    return epsilon * jnp.array(
        [
            [
                params.lambda_ / alpha + wage_by_price * price_by_production,
                wage_by_price * price_by_residential,
            ],
            [
                appeal_by_price * price_by_production,
                params.eta + appeal_by_price * price_by_residential,
            ],
        ]
    )

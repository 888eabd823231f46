"""Bid functions, B_hi = f(x_h, z_i, beta), on arrays.

``attributes`` has a row for each dwelling. ``traits`` has a row for each bidder, or such a table
for each dwelling. Bids come back with dwellings as rows and bidders as columns. Both kinds are
hashable, so that they are static under ``jit``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

Named = Mapping[str, jax.Array]
PRICE_ONLY = -1


@dataclass(frozen=True)
class LinearBid:
    """A sum of coefficient x attribute x trait, so that all bids are one matrix product.

    ``cells`` gives each coefficient's attribute and trait. With the trait ``PRICE_ONLY`` it stays
    out of the auction and shifts the price directly.
    """

    cells: tuple[tuple[int, int], ...]
    shape: tuple[int, int]

    def __call__(self, values: jax.Array, attributes: jax.Array, traits: jax.Array) -> jax.Array:
        table = self._table(values)[:, :PRICE_ONLY]
        if traits.ndim == 2:
            return _product(attributes, _product(table, traits.T))
        return jnp.sum(_product(attributes, table)[:, None, :] * traits, axis=-1)

    def price_shift(self, values: jax.Array, attributes: jax.Array) -> jax.Array | float:
        if all(trait != PRICE_ONLY for _, trait in self.cells):
            return 0.0
        return _product(attributes, self._table(values)[:, PRICE_ONLY])

    def _table(self, values: jax.Array) -> jax.Array:
        rows, columns = np.array(self.cells).T
        empty = jnp.zeros((self.shape[0], self.shape[1] + 1), values.dtype)
        return empty.at[rows, columns].add(values[: len(rows)])


@dataclass(frozen=True)
class CustomBid:
    """A user's function of one dwelling and one bidder, mapped over every pair."""

    function: Callable[[Named, Named, Named], jax.Array]
    parameters: tuple[str, ...]
    attributes: tuple[str, ...]
    traits: tuple[str, ...]

    def __call__(self, values: jax.Array, attributes: jax.Array, traits: jax.Array) -> jax.Array:
        def one(dwelling: jax.Array, bidder: jax.Array) -> jax.Array:
            bid = self.function(
                _named(self.parameters, values),
                _named(self.attributes, dwelling),
                _named(self.traits, bidder),
            )
            return jnp.asarray(bid, values.dtype).reshape(())

        rivals = jax.vmap(one, (None, 0))
        return jax.vmap(rivals, (0, None if traits.ndim == 2 else 0))(attributes, traits)

    def price_shift(self, values: jax.Array, attributes: jax.Array) -> float:
        return 0.0


Bid = LinearBid | CustomBid


def _named(names: tuple[str, ...], vector: jax.Array) -> Named:
    return {name: vector[position] for position, name in enumerate(names)}


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left, right, precision="highest")

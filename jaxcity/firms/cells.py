"""Locations packed into compact cells of equal count, and the sum of inverse distances over them.

Every array over locations is held in cell order, so a cell is one row of a reshape. The cells
serve both the movers' search and centrality.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from jaxcity.numerics.geometry import Points, distances

SHORTEST_KM = 0.05
EXACT_UP_TO = 8_192
_NODES = np.cos(np.pi * (np.arange(4) + 0.5) / 4)


class Cells(NamedTuple):
    """``near`` lists the pairs of cells that are summed exactly.

    The other pairs, marked in ``far``, meet through 16 Chebyshev ``nodes`` a cell, and ``basis``
    interpolates between a cell's nodes and its locations.
    """

    position: jax.Array | np.ndarray  # cell, member, coordinate
    near: jax.Array | np.ndarray
    far: jax.Array | np.ndarray | None
    nodes: jax.Array | np.ndarray | None
    basis: jax.Array | np.ndarray | None


def pack(points: Points, *, exact_up_to: int = EXACT_UP_TO) -> tuple[np.ndarray, Cells]:
    """The row of ``points`` in each slot, and the cells. Spare slots repeat the last row."""
    position = np.asarray(points.position)
    members = 32 if len(position) <= 4_096 else 128
    order = _split(position, np.arange(len(position)), members)
    order = np.pad(order, (0, -len(order) % members), mode="edge")
    packed = position[order].reshape(-1, members, position.shape[1])
    if len(position) <= exact_up_to:
        return order, Cells(packed, np.argwhere(np.ones((len(packed),) * 2)), None, None, None)
    centre, radius, nodes, basis = _interpolation(packed)
    clearance = radius[:, None] + radius + np.maximum(radius[:, None], radius) + SHORTEST_KM
    far = cdist(centre, centre) > clearance
    return order, Cells(packed, np.argwhere(~far), far, nodes, basis)


def _split(position: np.ndarray, rows: np.ndarray, members: int) -> np.ndarray:
    """The rows in k-d tree order, cut at multiples of ``members`` so that the cells are full."""
    if len(rows) <= members:
        return rows
    widest = np.ptp(position[rows], axis=0).argmax()
    rows = rows[np.argsort(position[rows, widest], kind="stable")]
    cut = -(-len(rows) // members) // 2 * members
    return np.concatenate([_split(position, half, members) for half in np.split(rows, [cut])])


def _interpolation(packed: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's box along its two principal axes: centre, radius, nodes and Lagrange basis."""
    mean = packed.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(packed - mean, full_matrices=False)[2][:, :2]
    local = (packed - mean) @ axes.transpose(0, 2, 1)
    low, high = local.min(axis=1, keepdims=True), local.max(axis=1, keepdims=True)
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-9)
    powers = ((local - middle) / half)[..., None] ** np.arange(len(_NODES))
    lagrange = powers @ np.linalg.inv(np.vander(_NODES, increasing=True))
    basis = lagrange[:, :, 0, :, None] * lagrange[:, :, 1, None, :]
    grid = np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1).reshape(-1, 2)
    return (
        (mean + middle @ axes)[:, 0],
        np.linalg.norm(half[:, 0], axis=-1),
        mean + (middle + half * grid) @ axes,
        basis.reshape(*packed.shape[:2], -1),
    )


def sum_over_distance(cells: Cells, weights: jax.Array) -> jax.Array:
    """For each location, the sum over all the others of weight / km."""
    position = jnp.asarray(cells.position)
    count, members, _ = position.shape
    weights = weights.reshape(count, members)

    def from_near_cell(pair: jax.Array) -> jax.Array:
        own = (pair[0] == pair[1]) & jnp.eye(members, dtype=bool)
        kernel = jnp.where(own, 0.0, _inverse_km(position[pair[0]], position[pair[1]]))
        return jnp.matmul(kernel, weights[pair[1]], precision="highest")

    parts = jax.lax.map(from_near_cell, cells.near)
    total = jax.ops.segment_sum(parts, cells.near[:, 0], count, indices_are_sorted=True)
    if cells.nodes is None or cells.basis is None:
        return total.ravel()
    all_nodes = jnp.reshape(cells.nodes, (-1, position.shape[-1]))
    at_nodes = jnp.einsum("cmn,cm->cn", cells.basis, weights, precision="highest")

    def from_far_cells(cell: tuple[jax.Array, jax.Array]) -> jax.Array:
        nodes, far = cell
        sources = jnp.where(far[:, None], at_nodes, 0.0).ravel()
        return jnp.matmul(_inverse_km(nodes, all_nodes), sources, precision="highest")

    field = jax.lax.map(from_far_cells, (cells.nodes, cells.far))
    return (total + jnp.einsum("cmn,cn->cm", cells.basis, field, precision="highest")).ravel()


def _inverse_km(origins: jax.Array, destinations: jax.Array) -> jax.Array:
    return 1 / jnp.maximum(distances(Points(origins), Points(destinations)), SHORTEST_KM)

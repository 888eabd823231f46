"""Products with ``exp(-rate * costs)``: stored or streamed in tiles, on one device or many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

if TYPE_CHECKING:
    from jaxcity.numerics.costs import Costs

Storage = Literal["stored", "mixed", "tiled"]
ROWS = "rows"
# Small enough for a CPU's cache, and large enough to keep a GPU busy.
TILE_CELLS = {"cpu": 2**19, "accelerator": 2**25}


@dataclass(frozen=True)
class Layout:
    """How kernels are held.

    Attributes:
        storage: ``stored`` keeps each kernel in full precision. ``mixed`` keeps it in float32 for
            inner iterations, and streams the exact products. ``tiled`` streams both.
        mesh: The devices that share the rows, if there is more than one.
        streams_times: Matrices of times stay where they lie, and are read a tile at a time.
    """

    storage: Storage = "stored"
    mesh: Mesh | None = None
    streams_times: bool = False


def decay(cost: jax.Array, rate: jax.Array) -> jax.Array:
    """``exp(-rate * cost)``, with a value and slopes of 0 where there is no route."""
    blocked = cost == jnp.inf
    return jnp.where(blocked, 0, jnp.exp(-rate.astype(cost.dtype) * jnp.where(blocked, 0, cost)))


def tile_rows(rows: int, columns: int) -> tuple[int, int]:
    """The number of tiles that cover these rows, and the rows in each."""
    cells = TILE_CELLS["cpu" if jax.default_backend() == "cpu" else "accelerator"]
    count = -(-rows // max(cells // columns, 8))
    return count, -(-rows // count)


def rows_per_device(rows: int, mesh: Mesh | None) -> int:
    return rows if mesh is None else -(-rows // mesh.size)


def store(costs: "Costs", rate: jax.Array, dtype: DTypeLike, mesh: Mesh | None) -> jax.Array:
    """The kernel as a matrix, of which each device builds and keeps its own rows."""
    share = rows_per_device(costs.shape[0], mesh)

    def build(costs: "Costs", rate: jax.Array) -> jax.Array:
        return decay(costs.block(_first_row(share, mesh) + jnp.arange(share), dtype=dtype), rate)

    return _on_devices(build, mesh, (_specs(costs), PartitionSpec()), PartitionSpec(ROWS))(
        costs, rate
    )


def product(
    columns: jax.Array,
    rate: jax.Array,
    stored: jax.Array | None,
    costs: "Costs",
    *,
    left: bool,
    rough: bool,
    mesh: Mesh | None,
) -> jax.Array:
    """The kernel, or with ``left`` its transpose, times a matrix of a few columns."""
    total, share = costs.shape[0], rows_per_device(costs.shape[0], mesh)
    # Multiplying from the right is about twice as fast, so symmetric kernels always do.
    left = left and not costs.symmetric

    def local(
        columns: jax.Array, rate: jax.Array, stored: jax.Array | None, costs: "Costs"
    ) -> jax.Array:
        rows = _first_row(share, mesh) + jnp.arange(share)
        if left and mesh is not None:
            columns = jnp.take(columns, rows, axis=0, mode="fill", fill_value=0)
        if stored is None:
            part = _stream(columns, rate, costs, rows, left)
        else:
            part = _multiply(stored, columns, left)
        if mesh is None:
            return part
        if left:
            return jax.lax.psum(part, ROWS)
        return jax.lax.all_gather(part, ROWS, tiled=True)[:total]

    whole = PartitionSpec()
    run = _on_devices(local, mesh, (whole, whole, PartitionSpec(ROWS), _specs(costs)), whole)
    if not rough:
        return run(columns, rate, stored, costs)
    # Columns can lie far outside the range of float32.
    size = jnp.abs(columns).max(axis=0)
    size = jnp.where(size > 0, size, 1)
    result = run((columns / size).astype(jnp.float32), rate, stored, costs)
    return result.astype(columns.dtype) * size


def _multiply(matrix: jax.Array, columns: jax.Array, left: bool) -> jax.Array:
    # Written as matrix.T @ columns, the left product copies the matrix and is 20 times slower.
    if left:
        return jnp.matmul(columns.T, matrix, precision="highest").T
    return jnp.matmul(matrix, columns, precision="highest")


def _stream(
    columns: jax.Array, rate: jax.Array, costs: "Costs", rows: jax.Array, left: bool
) -> jax.Array:
    count, size = tile_rows(len(rows), costs.shape[1])
    spare = count * size - len(rows)
    tiles = jnp.pad(rows, (0, spare), mode="edge").reshape(count, size)

    # Without the checkpoint, the reverse pass would keep every tile.
    @jax.checkpoint
    def tile_product(tile: jax.Array, columns: jax.Array) -> jax.Array:
        return _multiply(decay(costs.block(tile, dtype=columns.dtype), rate), columns, left)

    if not left:
        parts = jax.lax.map(lambda tile: tile_product(tile, columns), tiles)
        return parts.reshape(count * size, -1)[: len(rows)]
    weights = jnp.pad(columns, ((0, spare), (0, 0))).reshape(count, size, -1)
    zero = jnp.zeros((costs.shape[1], columns.shape[1]), columns.dtype)
    return jax.lax.scan(
        lambda sum_, tile: (sum_ + tile_product(*tile), None), zero, (tiles, weights)
    )[0]


def _first_row(share: int, mesh: Mesh | None) -> jax.Array | int:
    return 0 if mesh is None else jax.lax.axis_index(ROWS) * share


def _specs(costs: Any) -> Any:
    """Matrices that were placed by rows stay so. Every device has the whole of the rest."""

    def by_rows(node: Any) -> bool:
        return getattr(node, "sharded", False) is True

    return jax.tree.map(
        lambda node: PartitionSpec(ROWS) if by_rows(node) else PartitionSpec(),
        costs,
        is_leaf=by_rows,
    )


def _on_devices(
    function: Callable[..., jax.Array], mesh: Mesh | None, inputs: Any, output: PartitionSpec
) -> Callable[..., jax.Array]:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=output, check_vma=False)

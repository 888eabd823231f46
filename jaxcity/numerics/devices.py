"""Spreading independent work, such as bootstrap draws and replications, over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def map_over_devices(function: Callable[..., Any], batch: Any, *shared: Any) -> Any:
    """``function(batch, *shared)``, with the batch's rows split over this process's devices.

    ``function`` must treat the rows of the batch independently, and return arrays with a row for
    each. Pass the same function object each time, or it is compiled again.
    """
    devices = tuple(jax.local_devices())
    if len(devices) == 1:
        return function(batch, *shared)
    count = len(jax.tree.leaves(batch)[0])
    # Repeating the last row fills the final device with work that is known to be valid.
    rows = jnp.minimum(jnp.arange(count + -count % len(devices)), count - 1)
    padded = jax.tree.map(lambda leaf: leaf[rows], batch)
    result = _sharded(function, devices, len(shared))(padded, *shared)
    return jax.tree.map(lambda leaf: leaf[:count], result)


@functools.lru_cache(maxsize=64)
def _sharded(function: Callable[..., Any], devices: tuple, shared: int) -> Callable[..., Any]:
    rows = PartitionSpec("batch")
    return jax.jit(
        jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), ("batch",)),
            in_specs=(rows, *[PartitionSpec()] * shared),
            out_specs=rows,
            check_vma=False,
        )
    )

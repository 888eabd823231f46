"""The bootstrap as weights, so that many draws can share one pass over the data."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxcity.errors import InputError


def bootstrap_weights(
    seed: int, draws: int | Iterable[int], count: int, clusters: ArrayLike | None = None
) -> np.ndarray:
    """How often each of ``count`` observations (columns) appears in each draw (rows).

    ``draws`` is their number, or the indices of those wanted, such as ``range(20, 40)``. A draw
    depends on the seed and its own index only, so batches and devices change nothing. With
    ``clusters``, a label for each observation, whole clusters are drawn.
    """
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    indices = range(draws) if isinstance(draws, int | np.integer) else list(draws)
    member: slice | np.ndarray = slice(None)
    units = count
    if clusters is not None:
        names, member = np.unique(np.asarray(clusters), return_inverse=True)
        units = len(names)
        if member.shape != (count,):
            raise InputError(f"Give a cluster for each of the {count:,} observations.")
    if units < 2:
        kind = "observations" if clusters is None else "clusters"
        raise InputError(f"A bootstrap needs at least 2 {kind} to draw from, and has {units}.")
    weights = np.empty((len(indices), count))
    for row, index in enumerate(indices):
        chosen = np.random.default_rng([seed, index]).integers(units, size=units)
        weights[row] = np.bincount(chosen, minlength=units)[member]
    return weights


def percentile_interval(draws: ArrayLike, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The central interval of the draws, which lie along the first axis."""
    low, high = np.quantile(np.asarray(draws), [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high

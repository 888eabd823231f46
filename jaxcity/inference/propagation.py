"""Carrying the error of estimates into what is computed from them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def covariance_root(covariance: ArrayLike) -> np.ndarray:
    """Independent moves of the parameters, a row each: ``root.T @ root`` is the covariance.

    Standard normals times it are draws, and the slopes along its rows give the delta method. The
    covariance may be singular. A parameter whose variance is 0 or NaN does not move.
    """
    matrix = np.nan_to_num(np.asarray(covariance, float))
    free = np.diag(matrix) > 0
    scale = np.sqrt(np.diag(matrix)[free])
    # The symmetric root of the correlations depends neither on units nor on eigenvectors' signs.
    spreads, axes = np.linalg.eigh(matrix[np.ix_(free, free)] / np.outer(scale, scale))
    root = np.zeros((free.sum(), len(matrix)))
    root[:, free] = axes * np.sqrt(np.where(spreads > 1e-13, spreads, 0.0)) @ axes.T * scale
    return root


def half_width(parts: Sequence[tuple[np.ndarray, float | None]], level: float = 0.95) -> np.ndarray:
    """Half of Student's interval for a sum of independent errors, after Satterthwaite (1946).

    Each part is a variance and its degrees of freedom, or None where it is known.
    """
    total = np.sum([variance for variance, _ in parts], axis=0)
    safe = np.where(total > 0, total, 1.0)
    doubt = sum((variance / safe) ** 2 / freedom for variance, freedom in parts if freedom)
    return special.stdtrit(1 / np.maximum(doubt, 1e-12), (1 + level) / 2) * np.sqrt(total)

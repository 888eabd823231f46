"""The variance of the moments, and the weights that follow from it.

A weight W is held as a root R with R'R = W, which makes the objective a sum of squares. Roots are
scaled so that R times the moments is in standard errors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from jaxcity.errors import InputError
from jaxcity.inference.covariance import Errors

REDUNDANT = 1e-11  # an eigenvalue of the moments' correlations below this is rounding error
EXACT_WEIGHT = 1e3  # how much harder a figure with no sampling error pulls than the rest


@dataclass(frozen=True)
class Weighting:
    errors: Errors
    centre: bool
    external: np.ndarray  # the variance of each external moment
    cells: list[slice]

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The sampling variance of the means of ``rows``."""
        scores = rows - rows.mean(0) if self.centre else np.array(rows)
        for run in self.cells:
            # Demeaning makes a residual count against every cell, in proportion to its size.
            sizes = np.count_nonzero(rows[:, run], axis=0)
            scores[:, run] -= np.outer(scores[:, run].sum(1), sizes / sizes.sum())
        return self.errors.meat(scores) / len(rows) ** 2

    def full(self, variance: np.ndarray) -> np.ndarray:
        return linalg.block_diag(variance, np.diag(self.external))

    def with_external(self, root: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Extend a root for the rows by the external moments."""
        count = root.shape[1]
        pull = np.linalg.norm(root @ jacobian[:count], axis=0)
        # How closely the rows alone would pin each figure.
        loose = np.linalg.norm(jacobian[count:, pull > 0] / pull[pull > 0], axis=1)
        tight = np.where(loose > 0, loose, 1.0) / EXACT_WEIGHT
        spread = np.where(self.external > 0, np.sqrt(self.external), tight)
        return linalg.block_diag(root, np.diag(1 / spread))


def given_root(weight: ArrayLike | None, variance: np.ndarray) -> np.ndarray:
    """The root of a user's weights, scaled so that a typical weighted moment has variance 1."""
    count = len(variance)
    matrix = np.asarray(np.ones(count) if weight is None else weight, float)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != variance.shape or not np.isfinite(matrix).all():
        raise InputError(f"The weight is {count} finite numbers, or a {count} by {count} matrix.")
    size = np.sqrt(np.abs(np.diag(matrix)))
    unit = np.where(size > 0, size, 1.0)
    scaled = matrix / np.outer(unit, unit)
    values, axes = np.linalg.eigh(scaled)
    if values[-1] <= 0 or values[0] < -1e-9 or not np.allclose(scaled, scaled.T, atol=1e-6):
        raise InputError("The weight must be symmetric and positive semi-definite, and not 0.")
    root = (axes * np.sqrt(np.maximum(values, 0))).T * size
    typical = np.sum((root @ variance) * root) / count
    return root / np.sqrt(typical if typical > 0 else 1.0)


def efficient_root(variance: np.ndarray, slopes: np.ndarray) -> np.ndarray | None:
    """The root of the inverse variance, with a row for each moment that is not redundant.

    None where a combination of moments has no variance though the parameters move it. It is then
    not redundant: the sample is too small to measure its variance.
    """
    spread = np.sqrt(np.maximum(np.diag(variance), 0))
    live = spread > 1e-14 * spread.max()
    if not live.any():
        return None
    unit = np.where(live, spread, spread.max())
    values, axes = np.linalg.eigh(variance / np.outer(unit, unit))
    kept, scaled = values > REDUNDANT * values[-1], slopes / unit[:, None]
    lost = np.linalg.norm(axes[:, ~kept].T @ scaled, axis=0)
    if (lost > 1e-4 * np.linalg.norm(scaled, axis=0) + 1e-10).any():
        return None
    return (axes[:, kept] / np.sqrt(values[kept])).T / unit


def demeaned_cells(rows: np.ndarray, slopes: np.ndarray) -> list[slice]:
    """Runs of adjacent moments that are cell indicators times a demeaned residual.

    Their means sum to 0 at any parameters, so one is redundant. The rows' covariance cannot show
    it, since each row lies in one cell alone.
    """
    inside, totals = rows != 0, np.column_stack([rows.mean(0), slopes[: rows.shape[1]]])
    runs: list[slice] = []
    start = 0
    while start < rows.shape[1]:
        covered, stop, found = inside[:, start].copy(), start + 1, False
        while not found and stop < rows.shape[1] and not (covered & inside[:, stop]).any():
            covered |= inside[:, stop]
            stop += 1
            block = totals[start:stop]
            cancels = np.abs(block.sum(0)) <= 1e-7 * np.abs(block).sum(0) + 1e-14
            found = bool(cancels.all() and block[:, 0].any())
        runs += [slice(start, stop)] if found else []
        start = stop if found else start + 1
    return runs

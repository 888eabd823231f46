"""Assumptions about how observations' errors are related.

Each turns the scores of an estimator, a row for each observation, into ``meat``: the variance of
their sum, which is the middle of the sandwich.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from jaxcity.errors import InputError, name_some, warn
from jaxcity.numerics.pairwise.geometry import EARTH_RADIUS_KM, Points

KERNEL_POWERS = {"uniform": 0, "bartlett": 1, "quadratic": 2}
PAIRS_AT_ONCE = 1_000_000


class Errors:
    """What the choices of covariance share. The defaults are those of independent rows."""

    def meat(self, scores: ArrayLike) -> np.ndarray:
        """The middle of the sandwich.

        Args:
            scores: A row for each observation.

        Returns:
            The variance of their column sums, with no small-sample factor.
        """
        rows = _matrix(scores)
        return rows.T @ rows

    def take(self, rows: np.ndarray) -> "Errors":
        """Narrow the assumption to some of the observations.

        Args:
            rows: Their positions, or a mask.

        Returns:
            The same assumption for those rows.
        """
        return self

    def correction(self, count: int, parameters: int, effects: Sequence[np.ndarray] = ()) -> float:
        """A regression's small-sample correction.

        Args:
            count: The number of observations.
            parameters: The number of coefficients and absorbed effects.
            effects: Each absorbed effect's codes.

        Returns:
            The factor on the covariance.
        """
        return count / (count - parameters)

    @property
    def degrees_of_freedom(self) -> int | None:
        """Those of Student's t, where there are too few independent pieces to assume normality."""
        return None


@dataclass(frozen=True)
class Robust(Errors):
    """Independent errors of any variance."""

    def __str__(self) -> str:
        return "robust"


@dataclass(frozen=True)
class Classical(Errors):
    """Independent errors of equal variance. Estimators that have no residual treat it as robust."""

    def __str__(self) -> str:
        return "classical"


class Clustered(Errors):
    """Errors related in any way within a group.

    Args:
        groups: A label for each observation.
        second: Another, for two-way clustering.
    """

    def __init__(self, groups: ArrayLike, second: ArrayLike | None = None) -> None:
        self.codes = [group_codes(labels) for labels in (groups, second) if labels is not None]
        self.clusters = min(int(codes.max(initial=-1)) + 1 for codes in self.codes)
        if self.clusters < 2:
            raise InputError(
                "Clustered errors need at least two clusters. Cluster on a finer grouping, or use "
                "robust errors."
            )

    def meat(self, scores: ArrayLike) -> np.ndarray:
        rows = _matrix(scores, len(self.codes[0]), "cluster labels")
        meat = np.sum([_within_groups(rows, codes) for codes in self.codes], axis=0)
        if len(self.codes) == 1:
            return meat
        first, second = self.codes
        exact = meat - _within_groups(rows, group_codes(first * (second.max() + 1) + second))
        if _semi_definite(exact, rows):
            return exact
        warn(
            "Two-way clustering gave a negative variance, so the two one-way variances were "
            "added instead, which errs on the large side."
        )
        return meat

    def take(self, rows: np.ndarray) -> "Clustered":
        _require_rows(rows, len(self.codes[0]), "cluster labels")
        return Clustered(*(codes[rows] for codes in self.codes))

    def correction(self, count: int, parameters: int, effects: Sequence[np.ndarray] = ()) -> float:
        # Effects that lie within clusters cost nothing: the cluster is the observation.
        nested = sum(
            int(effect.max())
            for effect in effects
            if any(_is_nested(effect, codes) for codes in self.codes)
        )
        spent = max(parameters - nested, 1)
        return self.clusters / (self.clusters - 1) * (count - 1) / (count - spent)

    @property
    def degrees_of_freedom(self) -> int:
        return self.clusters - 1

    def __str__(self) -> str:
        ways = " two ways" if len(self.codes) == 2 else ""
        return f"clustered{ways}, {self.clusters:,} clusters"


class Conley(Errors):
    """Errors related between points less than ``km`` apart (Conley 1999).

    A pair at distance d has weight 1 (``uniform``), 1 - d / km (``bartlett``) or the square of
    that (``quadratic``). Only the last is sure to give no negative variance on a plane or sphere,
    so it stands in, with a warning, where another fails. A k-d tree finds the pairs, a bounded
    number at a time.

    Args:
        points: Where each observation is.
        km: The cutoff.
        kernel: ``uniform``, ``bartlett`` or ``quadratic``.
    """

    def __init__(self, points: Points, km: float, *, kernel: str = "bartlett") -> None:
        if not 0 < km < np.inf:
            raise InputError(f"The Conley cutoff must be a positive number of km, not {km}.")
        if kernel not in KERNEL_POWERS:
            raise InputError(f"No kernel is named {kernel!r}. Use {name_some(KERNEL_POWERS)}.")
        if not np.isfinite(points.position).all():
            raise InputError("Conley errors need finite coordinates for every observation.")
        self.points, self.km, self.kernel = points, float(km), kernel

    def meat(self, scores: ArrayLike) -> np.ndarray:
        rows = _matrix(scores, len(self.points.position), "points")
        meat = self._weighted(rows, self.kernel)
        if self.kernel == "quadratic" or _semi_definite(meat, rows):
            return meat
        warn(
            f"Conley's {self.kernel} kernel gave a negative variance at {self.km:g} km, so the "
            "quadratic kernel, which cannot, was used instead."
        )
        return self._weighted(rows, "quadratic")

    def take(self, rows: np.ndarray) -> "Conley":
        _require_rows(rows, len(self.points.position), "points")
        return Conley(self.points.take(rows), self.km, kernel=self.kernel)

    def cross_meat(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """For a caller with many scores on the same rows. It holds every pair, and repairs nothing.

        Returns:
            A function from two arrays of scores to the covariance of their column sums.
        """
        weights = sparse.vstack([block for _, block in self.blocks(self.kernel)], "csr")
        return lambda first, second: first.T @ (weights @ second)

    def _weighted(self, scores: np.ndarray, kernel: str) -> np.ndarray:
        meat = np.zeros((scores.shape[1],) * 2)
        for rows, block in self.blocks(kernel):
            meat += scores[rows].T @ (block @ scores)
        return (meat + meat.T) / 2

    def blocks(self, kernel: str) -> Iterator[tuple[slice, sparse.coo_array]]:
        """The pairs' weights, a bounded number at a time.

        Args:
            kernel: Its name.

        Returns:
            Runs of rows, each with its weights on all rows.
        """
        count = len(self.points.position)
        for rows, first, second, km in self._pairs():
            weights = np.maximum(1 - km / self.km, 0.0) ** KERNEL_POWERS[kernel]
            yield (
                rows,
                sparse.coo_array((weights, (first, second)), (rows.stop - rows.start, count)),
            )

    def _pairs(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        position, diameter = np.asarray(self.points.position), 2 * EARTH_RADIUS_KM
        chord = diameter * np.sin(min(self.km / diameter, np.pi / 2))
        reach, tree = chord if self.points.on_sphere else self.km, KDTree(position)
        block = np.cumsum(tree.query_ball_point(position, reach, return_length=True))
        starts = np.unique(block // PAIRS_AT_ONCE, return_index=True)[1]
        for rows in map(slice, starts, [*starts[1:], len(position)]):
            near = KDTree(position[rows]).sparse_distance_matrix(tree, reach, output_type="ndarray")
            km = near["v"]
            if self.points.on_sphere:
                km = diameter * np.arcsin(np.minimum(km / diameter, 1.0))
            yield rows, near["i"], near["j"], km

    def __str__(self) -> str:
        return f"Conley, {self.km:g} km"


def group_codes(labels: ArrayLike) -> np.ndarray:
    """Labels of any type as 0, 1, 2 and so on."""
    column = labels if isinstance(labels, pd.Series) else np.asarray(labels)
    if column.ndim != 1:
        raise InputError("A grouping is one label for each observation.")
    codes = pd.factorize(column)[0]
    if (codes < 0).any():
        raise InputError("A group label is missing. Fill it in, or leave those rows out.")
    return codes


def _matrix(scores: ArrayLike, count: int | None = None, what: str = "") -> np.ndarray:
    rows = np.asarray(scores, float)
    if count is not None and len(rows) != count:
        raise InputError(
            f"There are {count:,} {what} for {len(rows):,} observations. Give one for each."
        )
    return rows.reshape(len(rows), -1)


def _require_rows(chosen: np.ndarray, count: int, what: str) -> None:
    if np.asarray(chosen).dtype == bool:
        _matrix(chosen, count, what)


def _within_groups(scores: np.ndarray, codes: np.ndarray) -> np.ndarray:
    sums = sparse.coo_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ scores
    return sums.T @ sums


def _is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    home = np.zeros(inner.max() + 1, outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def _semi_definite(meat: np.ndarray, scores: np.ndarray) -> bool:
    """Whether no variance is negative beyond rounding. Scores that are not finite pass through."""
    if not np.isfinite(meat).all():
        return True
    size = np.linalg.norm(scores, axis=0)
    size[size == 0] = 1.0
    return bool(np.linalg.eigvalsh(meat / np.outer(size, size))[0] >= -1e-10)

"""Clustered errors: the linearised jackknife, which leaves out one cluster at a time.

A city has a few dozen zones of very unequal size, where the usual sandwich is too small. The
jackknife (CV3 of MacKinnon, Nielsen and Webb) is not. It also gives each cluster's pull on every
equation, and so the covariance between equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from jaxcity._tables import labels
from jaxcity.errors import InputError, name_some, option, warn
from jaxcity.firms.data.geography import Geography
from jaxcity.firms.data.register import Register
from jaxcity.inference.estimates import Estimates

INDEPENDENT = "none"
# A cluster with less leverage than this moves the estimates by its score alone.
_SLIGHT = 1e-3
_LEAST_EFFECTIVE = 4


class Clusters(NamedTuple):
    """A code for each location, or for each row of the register.

    Of the ``total``, only those ``occupied`` by firms at risk give degrees of freedom.
    """

    column: str
    codes: np.ndarray
    of_locations: bool
    total: int
    occupied: int

    def at(self, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The clusters of these firm-years, at these locations."""
        return self.codes[places if self.of_locations else rows]


class Jackknife(NamedTuple):
    """The covariance is ``shifts.T @ shifts + unshared``.

    Attributes:
        shifts: How far each cluster (row) pulls each parameter (column).
        unshared: The variance, among independent firms, of what one cluster alone identifies.
        effective: For each parameter, how many equal clusters would inform it as well. It is 0
            where one cluster alone does.
    """

    shifts: sparse.csr_array
    unshared: np.ndarray
    effective: np.ndarray

    def mapped(self, slopes: np.ndarray) -> "Jackknife":
        """The same for other parameters, with a row of ``slopes`` each."""
        return Jackknife(
            self.shifts @ sparse.csr_array(slopes.T),
            slopes @ self.unshared @ slopes.T,
            np.min(np.where(slopes != 0, self.effective, np.inf), axis=1, initial=np.inf),
        )


class Equation(NamedTuple):
    """One likelihood's estimates, with the errors of independent firms, and any jackknife."""

    estimates: Estimates
    jackknife: Jackknife | None = None


def read_clusters(column: str | None, register: Register, geography: Geography) -> Clusters | None:
    if column is None or column == INDEPENDENT:
        return None
    places = geography.table(int(register.years[-1]))
    of_locations = column in ("zone", "location") or column in geography.columns
    if column == "zone":
        found = geography.zone
    elif column == "location":
        found = np.arange(len(places))
    elif column == "sector":
        found = register.sector
    elif of_locations == (column in register.frame):
        has = f"both {register.source} and" if of_locations else f"neither {register.source} nor"
        raise InputError(
            f"{option('cluster', column)} names a column of {has} {geography.source}. Name a "
            f"column of one of them, or {INDEPENDENT!r} for independent firms."
        )
    else:
        found = labels(places if of_locations else register.frame, column)
    codes, names = pd.factorize(found)
    of_rows = codes[register.place] if of_locations else codes
    if (occupied := len(np.unique(of_rows[register.year < register.years[-1]]))) > 1:
        return Clusters(column, codes, of_locations, len(names), occupied)
    if column != "zone":
        raise InputError(f"All firms share one {column!r}. Cluster on a finer grouping.")
    warn("All firms are in one zone, so the standard errors take them as independent.")
    return None


def jackknife(
    roots: np.ndarray,
    scores: np.ndarray,
    codes: np.ndarray,
    total: int,
    noise: np.ndarray | float = 1.0,
) -> Jackknife:
    """One Newton step from the estimates, without each cluster in turn.

    The information is ``roots.T @ roots``. It and the ``scores`` have a row for each of ``codes``.
    ``noise`` is the standard deviation of the residual behind each coefficient of a regression.
    """
    size = roots.shape[1]
    basis, triangle = np.linalg.qr(roots)
    undo = linalg.solve_triangular(triangle, np.eye(size)) if size else triangle
    member = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    member.resize(total, len(codes))
    pulls, alone = member @ scores @ undo, np.zeros((size, size))
    weights = member @ (basis @ undo.T) ** 2
    for cluster in np.flatnonzero(member @ (basis**2).sum(axis=1) > _SLIGHT):
        own = basis[member.indices[member.indptr[cluster] : member.indptr[cluster + 1]]]
        leverage, axes = np.linalg.eigh(own.T @ own)
        shared = leverage < 1 - 1e-8
        pulls[cluster] = pulls[cluster] @ axes[:, shared] / (1 - leverage[shared]) @ axes.T[shared]
        alone += axes[:, ~shared] @ axes.T[~shared]
    alone, whole = undo @ alone @ undo.T, weights.sum(axis=0)
    effective = np.where(np.diag(alone) > 0.01 * whole, 0.0, whole**2 / (weights**2).sum(axis=0))
    return Jackknife(sparse.csr_array(pulls @ undo.T), np.outer(noise, noise) * alone, effective)


def choice_jackknife(
    centred: np.ndarray, chances: np.ndarray, codes: np.ndarray, total: int
) -> Jackknife:
    """For a logit whose first alternative is chosen. Arrays are by move and alternative.

    A zone's shock reaches every mover that could go there, so a cluster is left out of every
    choice set, along with the moves into it. The other alternatives then share its chance p,
    which stretches its mean's part in the score by 1 / (1 - p).
    """
    together = codes[:, :, None] == codes[:, None, :]
    chance = np.einsum("mab,mb->ma", together, chances)
    mean = together @ (chances[..., None] * centred) / np.maximum(chance, 1e-300)[..., None]
    residual = (np.arange(codes.shape[1]) == 0) - chances
    stretch = chance / np.maximum(1 - chance, 1e-12)
    scores = residual[..., None] * (centred + stretch[..., None] * mean)
    roots = np.sqrt(chances)[..., None] * centred
    rows = (codes.size, centred.shape[-1])
    return jackknife(roots.reshape(rows), scores.reshape(rows), codes.ravel(), total)


def joint_covariance(equations: Sequence[Equation]) -> np.ndarray:
    """The covariance of all parameters, in the order of the equations."""
    blocks = [
        each.jackknife.unshared if each.jackknife else each.estimates.covariance.to_numpy()
        for each in equations
    ]
    covariance = linalg.block_diag(*blocks)
    found = [each.jackknife for each in equations if each.jackknife]
    if not found:
        return covariance
    shifts = sparse.hstack([each.shifts for each in found], format="csr")
    clustered = np.repeat([bool(each.jackknife) for each in equations], list(map(len, blocks)))
    covariance[np.ix_(clustered, clustered)] += (shifts.T @ shifts).toarray()
    return covariance


def warn_of_few_clusters(equations: Sequence[Equation], clusters: Clusters) -> None:
    """Student's t allows for few clusters, but not for a term that varies in few of many."""
    column, count = clusters.column, clusters.occupied
    effective = {
        name: value
        for estimates, found in equations
        if found
        for name, value in zip(estimates.names, found.effective, strict=True)
    }
    if alone := [name for name, value in effective.items() if value == 0]:
        warn(
            f"{name_some(alone)} cannot be estimated without a particular {column!r}, so a shock "
            "to it cannot be told from their effect. There, standard errors take firms as "
            "independent, and may be much too small."
        )
    least = min(_LEAST_EFFECTIVE, count / _LEAST_EFFECTIVE)
    if few := [name for name, value in effective.items() if 0 < value < least]:
        warn(
            f"The evidence on {name_some(few)} lies mostly in fewer than {_LEAST_EFFECTIVE} of the "
            f"{count:,} clusters, so their intervals may be too narrow."
        )

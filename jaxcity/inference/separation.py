"""Zeros that a Poisson model predicts perfectly, so that its maximum lies at infinity.

Rows are separated when some combination of terms and effects is 0 on every positive row, never
positive on the zeros, and negative on those rows (Correia, Guimarães and Zylkin 2019).
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from jaxcity.errors import ConvergenceError, IdentificationError, InputError
from jaxcity.inference import design
from jaxcity.inference.absorb import Effects


def separated(
    outcome: np.ndarray, matrix: np.ndarray, names: Sequence[str], effects: Effects
) -> np.ndarray:
    """Which rows are separated. Raises where the other rows leave a term without a coefficient."""
    positive = outcome > 0
    lost = np.zeros(len(outcome), bool)
    for codes in effects.codes:
        lost |= np.bincount(codes, positive)[codes] == 0
    # The usual case: the positive rows alone pin every term, so only the effects can run away.
    pinned = _fault(matrix, names, effects, positive) is None
    if pinned and (positive.all() or len(effects.codes) < 2):
        return lost
    if pinned and len(effects.codes) == 2:
        return _by_graph(positive, effects)
    if fault := _fault(matrix, names, effects, np.ones(len(outcome), bool)):
        raise fault
    rest = np.flatnonzero(~lost)
    lost[rest] = _by_linear_programme(positive[rest], matrix[rest], effects.take(rest))
    if fault := _fault(matrix, names, effects, ~lost):
        raise IdentificationError(
            f"Separation: {lost.sum():,} zeros are predicted perfectly, and a coefficient runs to "
            f"infinity. Among the other rows: {fault}"
        )
    return lost


def _fault(
    matrix: np.ndarray, names: Sequence[str], effects: Effects, rows: np.ndarray
) -> InputError | None:
    """Why these rows cannot give each term a coefficient, if they cannot."""
    columns = matrix[rows]
    within = effects.take(rows).demean(columns, np.ones(len(columns)))
    try:
        design.require_spare_rows(len(columns), len(names))
        design.require_independent(
            within, np.linalg.norm(columns, axis=0), names, bool(effects.codes)
        )
    except InputError as fault:
        return fault
    return None


def _by_graph(positive: np.ndarray, effects: Effects) -> np.ndarray:
    """With two effects, the rows that lie on no cycle, where a zero is a one-way link."""
    first, second = effects.codes[0], effects.codes[1] + effects.levels[0]
    ends = np.append(first, second[positive]), np.append(second, first[positive])
    links = sparse.coo_array((np.ones(len(ends[0]), bool), ends), (sum(effects.levels),) * 2)
    parts = connected_components(links, connection="strong")[1]
    return parts[first] != parts[second]


def _by_linear_programme(positive: np.ndarray, matrix: np.ndarray, effects: Effects) -> np.ndarray:
    """Maximise the number of zeros on which a combination is -1 or less."""
    lost, zeros = np.zeros(len(positive), bool), int((~positive).sum())
    if not zeros:
        return lost
    count, size = len(positive), np.abs(matrix).max(0)
    dummies = [sparse.coo_array((np.ones(count), (np.arange(count), at))) for at in effects.codes]
    terms = sparse.coo_array(matrix / np.where(size > 0, size, 1.0))
    full = sparse.hstack([terms, *dummies], format="csr")
    width = full.shape[1]
    found = optimize.linprog(
        np.concatenate([np.zeros(width), -np.ones(zeros)]),
        A_ub=sparse.hstack([full[~positive], sparse.eye_array(zeros)]),
        b_ub=np.zeros(zeros),
        A_eq=sparse.hstack([full[positive], sparse.coo_array((count - zeros, zeros))]),
        b_eq=np.zeros(count - zeros),
        bounds=[(None, None)] * width + [(0, 1)] * zeros,
    )
    if not found.success:
        raise ConvergenceError(
            f"The check for separation failed: {found.message} Rescale the terms, or absorb fewer "
            "effects."
        )
    lost[~positive] = found.x[width:] > 0.5
    return lost

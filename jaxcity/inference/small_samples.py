"""Adjusted errors, for estimates that rest on few independent areas or on a few heavy rows.

Residuals hide part of the shocks, since the fit follows them, so the usual sandwich is too small.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxcity.inference.absorb import Effects
from jaxcity.inference.covariance import Conley, Errors

# Where the cutoff spans the sample, residuals show nothing, and this keeps the errors finite.
LEAST_SHOWN = 0.05
NOTE = (
    "Intervals and p-values use the error adjusted for a small sample, which stands beside the "
    "standard error where the two differ."
)


class Fit(NamedTuple):
    """A linear estimator, whose errors are ``influence.T @ shocks``. Rows are scaled by ``root``.

    Attributes:
        regressors: With the effect's means taken out, as the residuals have.
        effect: The codes of an absorbed effect, if there is one.
    """

    influence: np.ndarray
    regressors: np.ndarray
    residuals: np.ndarray
    root: np.ndarray
    effect: np.ndarray | None = None


def for_few_areas(
    errors: Errors, effects: Effects, names: Sequence[str], covariance: np.ndarray, fit: Fit
) -> dict[str, Any]:
    """What a regression's `Estimates` need besides. Of several effects, the finest counts."""
    if not isinstance(errors, Conley):
        return {}
    finest = effects.codes[0] if effects.codes else None
    variances, freedom = adjusted_variances(errors, fit._replace(effect=finest))
    spread = np.sqrt(np.maximum(variances, np.diag(covariance)))
    pairs = zip(spread.tolist(), freedom.tolist(), strict=True)
    return {"adjusted": dict(zip(names, pairs, strict=True)), "notes": [NOTE]}


def adjusted_variances(errors: Conley, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate's variance, with Satterthwaite's degrees of freedom.

    Every pair within the cutoff counts in full, where a tapering kernel would leave out part of
    their correlation. As Bell and McCaffrey (2002) do for clusters, the sum is divided by the share
    that it would show, were the shocks independent and alike. It can be negative.
    """
    influence, squares = fit.influence, fit.influence**2
    scores, total = influence * fit.residuals[:, None], squares.sum(axis=0)
    # Residuals have the covariance I - X P' - P X', less the effect's part.
    partner = influence - fit.regressors @ (influence.T @ influence) / 2
    seen, fourth, hidden = np.zeros((3, influence.shape[1]))
    for rows, near in errors.blocks("uniform"):
        pairs = near.tocsr()
        seen += (scores[rows] * (pairs @ scores)).sum(axis=0)
        fourth += (squares[rows] * (pairs @ squares)).sum(axis=0)
        for at, own in enumerate(influence.T[:, :, None]):
            hidden[at] += 2 * np.sum(own[rows] * fit.regressors[rows] * (pairs @ (own * partner)))
        if fit.effect is not None:
            hidden += (influence[rows] * (_within_effect(rows, near, fit) @ influence)).sum(axis=0)
    shown = np.maximum(1 - hidden / np.maximum(total, 1e-300), LEAST_SHOWN)
    return seen / shown, np.maximum(total**2 / np.maximum(fourth, 1e-300), 1)


def _within_effect(rows: slice, near: sparse.coo_array, fit: Fit) -> sparse.coo_array:
    """The projection on the effect, for the pairs that are near."""
    assert fit.effect is not None
    first, second, mass = near.row + rows.start, near.col, np.bincount(fit.effect, fit.root**2)
    together = (fit.effect[first] == fit.effect[second]) / mass[fit.effect[first]]
    weights = together * fit.root[first] * fit.root[second]
    return sparse.coo_array((weights, (near.row, near.col)), near.shape)


def jackknife_errors(
    scores: np.ndarray, weights: np.ndarray, effects: Sequence[np.ndarray]
) -> np.ndarray:
    """The spread of the estimates when each row is left out in turn, to first order (HC3).

    A row that outweighs the rest of its groups is fitted by their effects. Its leverage is taken
    as if those rests met in no other row, which is exact for one effect.
    """
    rests = (np.bincount(codes, weights)[codes] - weights for codes in effects)
    odds = sum(weights / np.maximum(rest, 1e-9 * weights + 1e-300) for rest in rests)
    return np.linalg.norm(scores * (1 + np.reshape(odds, (-1, 1))), axis=0)

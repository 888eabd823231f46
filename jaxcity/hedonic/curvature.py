"""The squares and products that turn a local linear regression into a local quadratic one.

A local line through a curved surface takes its slope from the middle of its neighbours, which at a
wide bandwidth is the middle of the data. With curvature the slope is that at the target itself
(Fan and Gijbels, 1996). What a quadratic misses still biases the mean slope, and splines remove
most of that.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from jaxcity.errors import InputError

Pairs = tuple[tuple[int, int], ...]
# A local quadratic's work grows with the fourth power of its terms, and shared curvature's with
# their square.
MOST_CURVED_LOCALLY = 6
# Close together in the tails, where a wide kernel fits worst.
_KNOT_QUANTILES = (0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99)


class Curvature(NamedTuple):
    """The pairs of terms to multiply. Without any, the regression is the paper's.

    A ``local`` product has a coefficient in each neighbourhood. A ``shared`` one has a single
    coefficient, like a linear term. Either kind makes the slopes of a quadratic exact.
    """

    local: Pairs = ()
    shared: Pairs = ()


class Splines(NamedTuple):
    """Curves of one term each. ``values`` and ``slopes`` are by observation, then curve.

    ``owners`` has a row for each curve, with a 1 in the column of its term.
    """

    values: np.ndarray
    slopes: np.ndarray
    owners: np.ndarray


def require_degree(degree: int) -> None:
    if degree not in (1, 2):
        raise InputError(
            f"The degree is 1 for local linear regression or 2 for local quadratic, not {degree!r}."
        )


def is_continuous(terms: np.ndarray) -> np.ndarray:
    """Whether each column takes more than two values."""
    return ((terms > terms.min(axis=0)) & (terms < terms.max(axis=0))).any(axis=0)


def find_curvature(terms: np.ndarray, linear: np.ndarray) -> Curvature:
    """Each square and product of the continuous terms that the formula does not have already."""
    continuous = np.flatnonzero(is_continuous(terms)).tolist()
    pairs = list(itertools.combinations_with_replacement(continuous, 2))
    standard = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    given = np.column_stack([np.ones(len(terms)), standard, linear])
    columns = np.column_stack([given, *(standard[:, i] * standard[:, j] for i, j in pairs)])
    # The diagonal is what each column adds to those before it. Too few rows cut it short, and the
    # products beyond then stay, to be found unidentified.
    added = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    repeats = np.flatnonzero(added < 1e-7 * np.linalg.norm(columns, axis=0)[: len(added)])
    kept = tuple(pair for k, pair in enumerate(pairs, given.shape[1]) if k not in repeats)
    return Curvature(local=kept) if len(continuous) <= MOST_CURVED_LOCALLY else Curvature((), kept)


def find_splines(terms: np.ndarray) -> Splines:
    """A natural cubic spline, less its straight line, in each term that has enough values."""
    values, slopes = [terms[:, :0]], [terms[:, :0]]
    owners: list[int] = []
    for k, term in enumerate(terms.T):
        knots = np.unique(np.quantile(term, _KNOT_QUANTILES, method="nearest"))
        if len(knots) > 3:  # the square fits three
            curves = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
            inside = np.clip(term, knots[0], knots[-1])
            slopes.append(curves(inside, 1))
            values.append(curves(inside) + slopes[-1] * (term - inside)[:, None])
            owners += [k] * (len(knots) - 2)
    return Splines(np.hstack(values), np.hstack(slopes), np.eye(terms.shape[1])[owners])


def products(standard: jax.Array, pairs: Pairs) -> jax.Array:
    """A row for each pair, from a row for each term."""
    first, second = _sides(pairs)
    return standard[first] * standard[second]


def product_slopes(standard: jax.Array, pairs: Pairs, coefficients: jax.Array) -> jax.Array:
    """The gradient of the sum of the products, by term, outcome and observation.

    ``coefficients`` are by pair, outcome and observation. A NaN spoils only its own two terms.
    """
    first, second = _sides(pairs)
    slopes = jnp.zeros((len(standard), coefficients.shape[1], standard.shape[1]))
    slopes = slopes.at[first].add(coefficients * standard[second, None])
    return slopes.at[second].add(coefficients * standard[first, None])


def _sides(pairs: Pairs) -> np.ndarray:
    return np.array(pairs, int).reshape(-1, 2).T

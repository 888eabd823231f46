"""Checks on the arrays that a regression is given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcity.errors import InputError, name_some

COLLINEAR = 1e-9  # the share of a column's length that must be its own


def finite_columns(values: ArrayLike, what: str, count: int | None = None) -> np.ndarray:
    """A float64 matrix with a row for each observation."""
    try:
        matrix = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers: {error}.") from None
    if matrix.ndim not in (1, 2) or not matrix.size or count not in (None, len(matrix)):
        raise InputError(
            f"The {what} must have a row for each observation, but the shape is {matrix.shape}."
        )
    matrix = matrix.reshape(len(matrix), -1)
    if not np.isfinite(matrix).all():
        rows = name_some(np.flatnonzero(~np.isfinite(matrix).all(1))).replace("'", "")
        raise InputError(
            f"The {what} must be finite, which fails at positions {rows}. Leave those rows out."
        )
    return matrix


def checked_data(
    y: ArrayLike, x: ArrayLike, names: Sequence[str] | None, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """The outcome, the regressors, their names and the weights."""
    outcome = finite_columns(y, "outcome")
    matrix = finite_columns(x, "regressors", len(outcome))
    mass = finite_columns(np.ones(len(matrix)) if weights is None else weights, "weights")
    if outcome.shape[1] != 1 or mass.shape != outcome.shape:
        raise InputError("The outcome and the weights are each one column, of the same length.")
    if (mass <= 0).any():
        raise InputError("Weights must be positive. Leave out the rows that should not count.")
    labels = column_names(x, matrix.shape[1], "x") if names is None else list(names)
    if len(labels) != matrix.shape[1]:
        raise InputError(f"There are {len(labels)} names for {matrix.shape[1]} regressors.")
    return outcome[:, 0], matrix, labels, mass[:, 0]


def column_names(values: object, count: int, stem: str) -> list[str]:
    if isinstance(values, pd.DataFrame):
        return [str(name) for name in values.columns]
    if isinstance(values, pd.Series) and values.name is not None:
        return [str(values.name)]
    return [f"{stem}{index + 1}" for index in range(count)]


def require_spare_rows(count: int, parameters: int) -> None:
    if count <= parameters:
        raise InputError(
            f"{count:,} observations are too few for {parameters:,} coefficients and fixed "
            "effects. Use more data, or fewer terms."
        )


def require_independent(
    columns: np.ndarray, lengths: np.ndarray, names: Sequence[str], absorbed: bool
) -> None:
    """Name the first column that the others explain. ``lengths`` are from before absorbing."""
    triangle = np.asarray(np.linalg.qr(columns / np.where(lengths > 0, lengths, 1.0), mode="r"))
    weak = np.flatnonzero(np.abs(np.diag(triangle)) < COLLINEAR)
    if not weak.size:
        return
    first = int(weak[0])
    if np.linalg.norm(triangle[:, first]) < COLLINEAR:
        cause = "is explained by the fixed effects" if absorbed else "is 0 in every row"
    else:
        shares = np.abs(np.linalg.solve(triangle[:first, :first], triangle[:first, first]))
        partners = [names[int(at)] for at in np.flatnonzero(shares > 1e-6 * shares.max())]
        cause = f"is collinear with {name_some(partners)}" + " and the fixed effects" * absorbed
    raise InputError(f"The term {names[first]!r} {cause}, so it has no coefficient. Leave it out.")

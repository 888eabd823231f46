"""Smoothing bias, measured on a polynomial pilot of the data and taken out.

The kernel (9) averages over parcels unlike the point of interest, so it errs even on exact data.
Smoothing a known surface that is close to the truth shows by how much. Every bootstrap draw fits
its own pilot, so standard errors include the error of the correction.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcity.housing.draws import Batch, produce
from jaxcity.housing.equations import Parcels, Smoothed
from jaxcity.housing.sample import Sample
from jaxcity.housing.smoothing import Bandwidths, Grid

HIGHEST_DEGREE = 3
# On average over the grid, the pilot must be as precise as a mean of this many parcels.
_FEWEST_BEHIND = 20
_ROWS_AT_ONCE = 8192
_LARGEST_ODDS = 30.0  # in logs; a draw can extrapolate far to a parcel that it left out


class Polynomial(NamedTuple):
    """Products of the logs of capital and area, each scaled to run from −1 to 1 over the grid."""

    grid: Grid
    degree: int

    def terms(self, capital: np.ndarray, area: np.ndarray) -> np.ndarray:
        """The terms take the axis before the last."""
        k, t = (
            2 * np.log(values / axis[0]) / np.log(axis[-1] / axis[0]) - 1
            for values, axis in zip(np.broadcast_arrays(capital, area), self.grid, strict=True)
        )
        terms = highest = [np.ones_like(k)]
        for _ in range(self.degree):
            highest = [*(each * k for each in highest), highest[-1] * t]
            terms = terms + highest
        return np.stack(terms, axis=-2)

    def normal_equations(self, parcels: Parcels, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Both sides of the regression of log(K / R), for each row of weights."""
        gram, moments = np.zeros(()), np.zeros(())
        for rows in _pieces(weights):
            area, price, capital = (column[..., rows] for column in parcels)
            terms = self.terms(capital, area)
            weighted = weights[:, None, rows] * terms
            gram = gram + weighted @ terms.mT
            moments = moments + weighted @ (np.log(capital) - np.log(price))[..., None]
        return gram, moments


def polynomial_for(sample: Sample) -> Polynomial:
    """The cubic, or the highest degree that the parcels pin down over the grid.

    Degree 1 holds every CES exactly, and degree 0 every Cobb-Douglas.
    """
    grid, ones = sample.grid, np.ones((1, len(sample.frame)))
    for degree in range(HIGHEST_DEGREE, 0, -1):
        polynomial = Polynomial(grid, degree)
        gram = polynomial.normal_equations(sample.parcels, ones)[0][0]
        # The ridge makes a direction that the parcels say nothing of very imprecise, not undefined.
        inverse = np.linalg.inv(gram + 1e-12 * gram.trace() * np.eye(len(gram)))
        terms = polynomial.terms(grid.capital, grid.area[:, None])
        if np.sum(terms * (inverse @ terms), axis=1).mean() <= 1 / _FEWEST_BEHIND:
            return polynomial
    return Polynomial(grid, 0)


class Pilot:
    """For each draw of a batch, a polynomial fitted to log(K / R)."""

    def __init__(self, polynomial: Polynomial, batch: Batch) -> None:
        self.polynomial, self.batch = polynomial, batch
        gram, moments = polynomial.normal_equations(batch.parcels, batch.weights)
        self.coefficients = (np.linalg.pinv(gram, 1e-12, hermitian=True) @ moments).mT

    @functools.cached_property
    def log_odds(self) -> np.ndarray:
        """Its values, by draw and parcel."""
        return np.hstack([self._at_parcels(rows) for rows in _pieces(self.batch.weights)])

    def corrected(
        self, share: np.ndarray, mass: np.ndarray, grid: Grid, widths: Bandwidths, smooth: Smoothed
    ) -> np.ndarray:
        """The smoothed cost shares, less the error that smoothing makes in the pilot's log odds.

        ``share`` and its sums of kernel weights, ``mass``, are by wanted draw, area and capital.
        """
        parcels, weights, wanted = self.batch
        # Values differ by draw, so they enter as weights, and the draws still share one kernel.
        weights = weights.copy()
        for rows in _pieces(weights):
            weights[:, rows] *= values_of(
                self._at_parcels(rows), parcels.capital[..., rows], smooth
            )
        total = produce(Batch(parcels, weights, wanted), grid, widths, smooth)
        smoothed = log_odds_of(total.nearby_parcels / mass, grid.capital, smooth)
        exact = self._at(*(each.ravel() for each in np.meshgrid(*grid)))[:wanted]
        return special.expit(special.logit(share) - smoothed + exact.reshape(share.shape))

    def _at_parcels(self, rows: slice) -> np.ndarray:
        area, _, capital = self.batch.parcels
        return self._at(capital[..., rows], area[..., rows])

    def _at(self, capital: np.ndarray, area: np.ndarray) -> np.ndarray:
        fitted = self.coefficients @ self.polynomial.terms(capital, area)
        return np.clip(fitted[:, 0], -_LARGEST_ODDS, _LARGEST_ODDS)


def values_of(log_odds: np.ndarray, capital: np.ndarray, smooth: Smoothed) -> np.ndarray:
    """What is smoothed, the land price or the cost share, where log(K / R) is ``log_odds``."""
    return capital * np.exp(-log_odds) if smooth == "price" else special.expit(log_odds)


def log_odds_of(values: np.ndarray, capital: np.ndarray, smooth: Smoothed) -> np.ndarray:
    """The inverse of `values_of`."""
    return np.log(capital / values) if smooth == "price" else special.logit(values)


def _pieces(weights: np.ndarray) -> list[slice]:
    """Parcels a few at a time, so that the terms of all are never stored."""
    return [slice(at, at + _ROWS_AT_ONCE) for at in range(0, weights.shape[-1], _ROWS_AT_ONCE)]

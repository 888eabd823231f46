"""Parametric production functions, fitted to cost shares by weighted least squares."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcity.housing.smoothing import Grid
from jaxcity.numerics.optimisers.optimise import least_squares

# A translog's terms that hold capital, as powers of log capital and log area.
_TRANSLOG = {"k": (1, 0), "k2": (2, 0), "kt": (1, 1), "k3": (3, 0), "k2t": (2, 1), "kt2": (1, 2)}
_TERMS = {"cobb_douglas": 1, "translog_2": 3, "translog_3": 6}
FORMS = ("cobb_douglas", "ces", "translog_2", "translog_3")


class Ces(NamedTuple):
    """The CES cost share (14), as log(K / R) = intercept + slope × log(K / T)."""

    intercept: float
    slope: float

    @property
    def alpha(self) -> float:
        return float(special.expit(self.intercept))

    @property
    def sigma(self) -> float:
        return float(1 / (1 - np.float64(self.slope)))

    def share(self, intensity: np.ndarray) -> np.ndarray:
        """Capital's share where log(K / T) is ``intensity``."""
        return special.expit(self.intercept + self.slope * intensity)


def fit_ces(share: np.ndarray, intensity: np.ndarray, weights: np.ndarray) -> Ces:
    """Non-linear least squares on (14)."""
    weights = weights / weights.sum()
    root, centre = np.sqrt(weights), weights @ intensity
    x = intensity - centre

    def residuals(guess: np.ndarray) -> np.ndarray:
        return root * (Ces(*guess).share(x) - share)

    def jacobian(guess: np.ndarray) -> np.ndarray:
        fitted = Ces(*guess).share(x)
        slope = root * fitted * (1 - fitted)
        return np.stack([slope, slope * x]).T

    start = line(x, special.logit(np.clip(share, 1e-9, 1 - 1e-9)), weights)
    level, slope = least_squares(residuals, np.array(start), jacobian=jacobian).x
    return Ces(level - slope * centre, slope)


def line(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The intercept and the slope of a weighted regression."""
    middle, level = weights @ x / weights.sum(), weights @ y / weights.sum()
    slope = (weights * (x - middle)) @ (y - level) / (weights @ (x - middle) ** 2)
    return level - slope * middle, slope


class Fitted(NamedTuple):
    parameters: dict[str, float]
    share: np.ndarray  # on the grid of deciles
    error: float  # the weighted root mean square, on the fine grid


class Forms:
    """Fits each form to shares on a fine grid, and evaluates it on the grid of deciles.

    The translogs measure k and t, the logs of capital and area, from ``centre``.
    """

    def __init__(self, fine: Grid, deciles: Grid, centre: tuple[float, float]) -> None:
        self.grid = fine
        self.terms, self.decile_terms = (_share_terms(grid, centre) for grid in (fine, deciles))
        self.intensity, self.decile_intensity = (
            np.log(grid.capital / grid.area[:, None]) for grid in (fine, deciles)
        )

    def fit(self, share: np.ndarray, nearby: np.ndarray) -> dict[str, Fitted]:
        """Each grid point is weighted by its sum of kernel weights, ``nearby``."""
        target, weights = share.ravel(), nearby.ravel() / nearby.sum()

        def error(fitted: np.ndarray) -> float:
            return float(np.sqrt(weights @ (fitted.ravel() - target) ** 2))

        ces = fit_ces(target, self.intensity.ravel(), weights)
        fits = {
            "ces": Fitted(
                {"alpha": ces.alpha, "sigma": ces.sigma},
                ces.share(self.decile_intensity),
                error(ces.share(self.intensity)),
            )
        }
        terms = self.terms.reshape(len(_TRANSLOG), -1)
        weighted = terms * weights
        gram, moments = weighted @ terms.T, weighted @ target
        for form, count in _TERMS.items():
            values = np.linalg.lstsq(gram[:count, :count], moments[:count])[0]
            names = ["alpha"] if count == 1 else list(_TRANSLOG)[:count]
            fits[form] = Fitted(
                dict(zip(names, values, strict=True)),
                np.tensordot(values, self.decile_terms[:count], 1),
                error(values @ terms[:count]),
            )
        return {form: fits[form] for form in FORMS}


def _share_terms(grid: Grid, centre: tuple[float, float]) -> np.ndarray:
    """The derivative of each translog term in k, which is its part of the cost share (4)."""
    k, t = np.log(grid.capital / centre[0]), np.log(grid.area / centre[1])[:, None]
    return np.stack([of_k * k ** (of_k - 1) * t**of_t for of_k, of_t in _TRANSLOG.values()])

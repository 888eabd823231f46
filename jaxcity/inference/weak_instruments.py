"""A test that holds its size however weak the instruments are, and a measure of their strength.

Instruments are orthonormal columns here, so that the identity is two-stage least squares' weight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

# Kleibergen's K has the power near the truth, so it gets most of the 5 percent. Stock and Wright's
# S rules out the other turning points of the objective, where K is 0 too.
K_SIZE, S_SIZE = 0.04, 0.01

# From two arrays of scores, a row for each observation, to the covariance of their column sums.
CrossMeat = Callable[[np.ndarray, np.ndarray], np.ndarray]


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """The matrix that takes the columns to an orthonormal basis of their span."""
    _, strengths, axes = np.linalg.svd(columns, full_matrices=False)
    kept = strengths > 1e-8 * max(strengths[0], 1.0)
    return axes[kept].T / strengths[kept]


@dataclass(frozen=True)
class RobustTest:
    """Tests that ``outcome - b * regressor`` is unrelated to the instruments, for many ``b``.

    K takes the weights of two-stage least squares (Andrews 2018), since the inverse of a Conley
    covariance of many moments is too noisy to weight by. All covariances assume the hypothesis.

    Attributes:
        sums: The instruments times the outcome, the regressor, and any further directions.
        meat: Their covariance with the first two, by variable, instrument, variable, instrument.
        known: Variance of the outcome's sums that comes from elsewhere.
        tested: The variables that are the residual's slopes in the free parameters.
    """

    sums: np.ndarray
    meat: np.ndarray
    known: np.ndarray
    tested: list[int]

    @classmethod
    def of(
        cls,
        instruments: np.ndarray,
        variables: np.ndarray,
        cross_meat: CrossMeat,
        known: np.ndarray,
        tested: list[int],
    ) -> "RobustTest":
        (rows, count), width = instruments.shape, variables.shape[1]
        scores = (variables[:, :, None] * instruments[:, None, :]).reshape(rows, -1)
        meat = cross_meat(scores, scores[:, : 2 * count]).reshape(width, count, 2, count)
        return cls(instruments.T @ variables, meat, known, tested)

    def statistics(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kleibergen's K and Stock and Wright's S, at each value of ``b``."""
        b, first, second = values[:, None, None], self.meat[:, :, 0], self.meat[:, :, 1]
        variance = first[0] + self.known - b * (first[1] + second[0]) + b**2 * second[1]
        misses = self.sums[:, :1] - b * self.sums[:, 1:2]
        weighted = np.linalg.solve(variance, misses)
        # Slopes less what the misses predict of them are independent of the misses.
        shared = [first[at] @ weighted - b * (second[at] @ weighted) for at in self.tested]
        axes = np.linalg.qr(self.sums[:, self.tested] - np.concatenate(shared, axis=2))[0]
        across = np.swapaxes(axes, 1, 2)
        scores = across @ misses
        k = scores * np.linalg.solve(across @ variance @ axes, scores)
        return k.sum(axis=(1, 2)), (misses * weighted).sum(axis=(1, 2))

    def accepts(self, values: np.ndarray) -> np.ndarray:
        """Which values pass at 5 percent."""
        k, s = self.statistics(values)
        passes = k <= special.chdtri(len(self.tested), K_SIZE)
        return passes & (s <= special.chdtri(len(self.sums), S_SIZE))

    def best(self) -> tuple[float, float]:
        """The value of two-stage least squares, and its standard error."""
        outcome, regressor = self.sums[:, 0], self.sums[:, 1]
        influence = regressor / max(regressor @ regressor, 1e-300)
        mix = np.array([1.0, -influence @ outcome])
        variance = np.einsum("a,aibj,b->ij", mix, self.meat[:2], mix) + self.known
        return float(-mix[1]), float(np.sqrt(np.abs(influence @ variance @ influence)))


def conditional_f(instruments: np.ndarray, slopes: np.ndarray, cross_meat: CrossMeat) -> np.ndarray:
    """The first-stage F of each column of ``slopes``, apart from what moves the others.

    It is Sanderson and Windmeijer's (2016), in Montiel Olea and Pflueger's (2013) effective form,
    which divides by the trace of a robust covariance.
    """
    explained, found = instruments.T @ slopes, []
    count, width = explained.shape
    for own in range(width):
        others = np.arange(width) != own
        mix = np.linalg.lstsq(explained[:, others], explained[:, own], rcond=None)[0]
        column = slopes[:, own] - slopes[:, others] @ mix
        signal = instruments.T @ column
        scores = instruments * (column - instruments @ signal)[:, None]
        noise = np.trace(cross_meat(scores, scores)) * (count - width + 1) / count
        found.append(signal @ signal / max(noise, 1e-300))
    return np.array(found)

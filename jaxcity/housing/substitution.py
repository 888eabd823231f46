"""The rival estimators of the elasticity of substitution in Table 6 (Appendix O)."""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse, special

from jaxcity.housing.equations import Parcels, Smoothed
from jaxcity.housing.forms import fit_ces, line
from jaxcity.housing.pilot import log_odds_of, values_of
from jaxcity.housing.smoothing import Bandwidths

METHODS = (
    "traditional",
    "traditional_smoothed",
    "egs",
    "egs_smoothed",
    "cost_share",
    "cost_share_smoothed",
    "nonparametric",
)
_EGS_DEGREE = 10
_SPACING, _NODES = 2 / 3, 10


class ParcelSmoother:
    """The kernel regression (9) at every parcel, in time linear in their number.

    A normal kernel is the convolution of two narrower ones, and the trapezoid rule on a lattice
    gives that integral to 1 part in 10,000. So the N × N kernel is S Sᵀ, where row i of S holds
    parcel i's weights on the 100 nodes around it.
    """

    def __init__(self, parcels: Parcels, bandwidths: Bandwidths) -> None:
        self.capital = parcels.capital
        rows, on_capital = _nearest_nodes(parcels.capital / bandwidths.capital)
        columns, on_area = _nearest_nodes(parcels.area / bandwidths.area)
        # Only nodes with a parcel near them get a number, so that outliers cost nothing.
        width = columns.max() + _NODES
        cells, cell = np.unique(rows * width + columns, return_inverse=True)
        around = (np.arange(_NODES)[:, None] * width + np.arange(_NODES)).ravel()
        nodes = np.unique(cells[:, None] + around, return_inverse=True)[1].astype(np.int32)
        starts = np.arange(len(cell) + 1) * _NODES**2
        self.spread = sparse.csr_array(
            (
                (on_capital[:, :, None] * on_area[:, None, :]).ravel(),
                nodes.reshape(len(cells), -1)[cell].ravel(),
                starts.astype(np.int32) if starts[-1] < 2**31 else starts,
            )
        )

    def land_prices(
        self, price: np.ndarray, pilot: np.ndarray, weights: np.ndarray, smooth: Smoothed
    ) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed land price of each parcel that has weight, and the same less its bias.

        ``pilot`` is the log odds of `Pilot` at each parcel.
        """
        capital, drawn = self.capital, weights > 0
        values = price if smooth == "price" else capital / (capital + price)
        columns = np.column_stack([values, values_of(pilot, capital, smooth), np.ones(len(price))])
        sums = (self.spread @ (self.spread.T @ (weights[:, None] * columns)))[drawn].T
        odds, pilot_odds = log_odds_of(sums[:2] / sums[2], capital[drawn], smooth)
        smoothed = capital[drawn] * np.exp(-odds)
        return smoothed, smoothed * np.exp(pilot_odds - pilot[drawn])


def _nearest_nodes(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of the nodes around each position, and the weights on all of them."""
    first = np.floor(position / _SPACING) - (_NODES // 2 - 1)
    distance = (first[:, None] + np.arange(_NODES)) * _SPACING - position[:, None]
    return (first - first.min()).astype(np.int64), np.exp(-(distance**2))


def rival_estimates(
    parcels: Parcels,
    smoother: ParcelSmoother,
    pilot: np.ndarray,
    weights: np.ndarray,
    smooth: Smoothed,
) -> tuple[np.ndarray, np.ndarray]:
    """σ, α and the number of parcels used (columns), by the first six methods (rows).

    The first table is the paper's, and the second is corrected for smoothing bias.
    """
    drawn = weights > 0
    area, price, capital = (column[drawn] for column in parcels)
    prices = (price, *smoother.land_prices(parcels.land_price, pilot, weights, smooth))
    found = np.array(
        [
            [method(capital / area, each / area, weights[drawn]) for each in prices]
            for method in (_traditional, _epple_gordon_sieg, _cost_share)
        ]
    )
    return np.concatenate(found[:, [0, 1]]), np.concatenate(found[:, [0, 2]])


def _traditional(capital: np.ndarray, land: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    """Log capital on log land price, both per unit of area (O3)."""
    intercept, sigma = line(np.log(land), np.log(capital), weights)
    return sigma, special.expit(intercept / sigma), weights.sum()


def _epple_gordon_sieg(
    capital: np.ndarray, land: np.ndarray, weights: np.ndarray
) -> tuple[float, ...]:
    """The same, after splitting each house's value by a polynomial (Ahlfeldt and McMillen).

    Parcels whose predicted land price or capital is not positive have no log, and drop out.
    """
    value = capital + land
    curve, _ = Chebyshev.fit(value, land, _EGS_DEGREE, w=np.sqrt(weights), full=True)
    predicted = curve(value)
    kept = (predicted > 0) & (predicted < value)
    return _traditional((value - predicted)[kept], predicted[kept], weights[kept])


def _cost_share(capital: np.ndarray, land: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
    ces = fit_ces(capital / (capital + land), np.log(capital), weights)
    return ces.sigma, ces.alpha, weights.sum()

"""What `compare` estimates on one group, draw by draw, and the tables that it makes of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from jaxcity.errors import name_some, warn
from jaxcity.housing import land_prices
from jaxcity.housing.draws import (
    Batch,
    as_cobb_douglas,
    produce,
    spread,
)
from jaxcity.housing.equations import Smoothed, integrate, polynomial, under_constant_returns
from jaxcity.housing.forms import FORMS, Forms
from jaxcity.housing.pilot import Pilot, polynomial_for
from jaxcity.housing.sample import DECILES, Sample
from jaxcity.housing.smoothing import Grid
from jaxcity.housing.substitution import METHODS, ParcelSmoother, rival_estimates
from jaxcity.housing.tables import (
    describe,
    grid_frame,
)

FINE_POINTS = 300
DRAW_POINTS = 40  # a draw is wanted only for its spread, which a coarser grid gives as well
CURVES = ("nonparametric", *FORMS, "constant_returns")


class Drawn(NamedTuple):
    """What one draw gives. Stacked, row 0 is the estimate and the rest are its draws."""

    parameters: np.ndarray
    share_errors: np.ndarray  # by form
    regressions: np.ndarray  # by curve and decile: the elasticity, then the quadratic's two terms
    substitution: np.ndarray
    land_prices: np.ndarray
    constant_returns: np.ndarray  # by decile and capital


class Comparer:
    """Everything that is estimated on one group, for one draw at a time."""

    def __init__(self, sample: Sample, smooth: Smoothed) -> None:
        self.sample, self.smooth = sample, smooth
        self.centre = float(np.median(sample.parcels.capital)), float(sample.grid.area[4])
        fine, coarse = (
            Grid(*(spaced(axis[0], axis[-1], points) for axis in sample.grid))
            for spaced, points in ((np.linspace, FINE_POINTS), (np.geomspace, DRAW_POINTS))
        )
        if np.any(2 * np.diff(coarse).max(axis=1) > sample.bandwidths):
            coarse = fine
        self.fine, self.coarse = (Forms(each, sample.grid, self.centre) for each in (fine, coarse))
        self.polynomial = polynomial_for(sample)
        self.smoother: ParcelSmoother | None = None
        self.nearby = np.empty(0)
        self.names: list[str] = []

    def run(self, batch: Batch, forms: Forms) -> list[list[Drawn]]:
        """For each draw, the paper's results and those corrected for smoothing bias."""
        pilot = Pilot(self.polynomial, batch)
        shares, nearby = self._shares(pilot, self.sample.grid)
        surfaces, weights = self._shares(pilot, forms.grid)
        if not self.nearby.size:
            self.nearby = nearby[0]
        return [
            [
                self._one(forms, *each, weights[row])
                for each in zip(self._rivals(pilot, row), shares[row], surfaces[row], strict=True)
            ]
            for row in range(batch.wanted)
        ]

    def _shares(self, pilot: Pilot, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """By draw: the cost shares without and with the correction, and the kernel's weights."""
        kernel = grid, self.sample.bandwidths, self.smooth
        share, _, _, nearby = produce(pilot.batch, *kernel)
        return np.stack([share, pilot.corrected(share, nearby, *kernel)], axis=1), nearby

    def _rivals(self, pilot: Pilot, row: int) -> tuple[np.ndarray, np.ndarray]:
        parcels, weights = pilot.batch.draw(row)
        if self.smoother is None or self.smoother.capital is not parcels.capital:
            self.smoother = None  # frees the last draw's before the next is built
            self.smoother = ParcelSmoother(parcels, self.sample.bandwidths)
        return rival_estimates(parcels, self.smoother, pilot.log_odds[row], weights, self.smooth)

    def _one(
        self,
        forms: Forms,
        rivals: np.ndarray,
        share: np.ndarray,
        surface: np.ndarray,
        nearby: np.ndarray,
    ) -> Drawn:
        grid, fine = self.sample.grid, self.fine.grid
        cells = Grid(*map(_cells, forms.grid))
        fits = forms.fit(surface, nearby * np.outer(cells.area, cells.capital))
        parameters = {
            f"{form}:{name}": value
            for form, fitted in fits.items()
            for name, value in fitted.parameters.items()
        }
        self.names = list(parameters)
        outputs = integrate(np.stack([share, *(each.share for each in fits.values())]), grid[0])
        whole = np.asarray(under_constant_returns(surface, forms.grid))
        at_deciles = _interpolated(whole, forms.grid.area, grid.area)
        returns = _interpolated(at_deciles.T, forms.grid.capital, fine.capital).T
        ours = [parameters["ces:sigma"], parameters["ces:alpha"], len(self.sample.frame)]
        return Drawn(
            np.array(list(parameters.values())),
            np.array([each.error for each in fits.values()]),
            np.concatenate([_regressions(outputs, grid), _regressions(returns[None], fine)]),
            np.vstack([rivals, ours]),
            land_prices.smoothed_regressions(surface, forms.grid, cells),
            returns,
        )

    def tables(self, drawn: Drawn, corrected: Drawn, observed: pd.DataFrame) -> list[pd.DataFrame]:
        smoothed = land_prices.smoothed_table(drawn.land_prices[0], spread(drawn.land_prices))
        returns = grid_frame(
            self.sample.grid.area,
            self.fine.grid.capital,
            log_output=drawn.constant_returns[0],
            log_output_std_error=spread(drawn.constant_returns),
        )
        facts = describe(self.sample, self.nearby, self.polynomial.degree).assign(
            median_capital=self.centre[0],
            median_area=self.centre[1],
            **{
                f"{form}_rmse": each
                for form, each in zip(FORMS, drawn.share_errors[0], strict=True)
            },
        )
        placebo = self.run(as_cobb_douglas(self.sample)[0], self.fine)[0][0].substitution[:, 0]
        forms, better = (_forms(self.sample, each.regressions) for each in (drawn, corrected))
        better = better[["elasticity", "std_error", "difference", "difference_std_error"]]
        return [
            forms.join(better.add_prefix("corrected_")),
            _substitution(self.sample, drawn.substitution, corrected.substitution, placebo),
            pd.concat([observed, smoothed], ignore_index=True),
            returns,
            facts,
        ]


def _cells(axis: np.ndarray) -> np.ndarray:
    """How many points of the fine grid each of these stands for."""
    steps = np.diff(axis) / np.ptp(axis) * (FINE_POINTS - 1)
    return np.convolve(np.r_[1, steps, 1], [0.5, 0.5], "valid")


def _interpolated(values: np.ndarray, levels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Along the first axis, linearly in the log of ``levels``."""
    return make_interp_spline(np.log(levels), values, k=1)(np.log(wanted))


def _regressions(log_output: np.ndarray, grid: Grid) -> np.ndarray:
    return np.concatenate([polynomial(log_output, grid.capital, degree) for degree in (1, 2)], -1)


def _forms(sample: Sample, regressions: np.ndarray) -> pd.DataFrame:
    elasticity = regressions[..., 0]
    columns = {
        "form": np.repeat(CURVES, len(DECILES)),
        "decile": np.tile(DECILES, len(CURVES)),
        "area": np.tile(sample.grid.area, len(CURVES)),
        "elasticity": elasticity[0].ravel(),
        "std_error": spread(elasticity).ravel(),
    }
    for name, values in {
        "difference": elasticity - elasticity[:, :1],
        "linear": regressions[..., 1],
        "quadratic": regressions[..., 2],
    }.items():
        columns |= {name: values[0].ravel(), f"{name}_std_error": spread(values).ravel()}
    return pd.DataFrame(columns)


def _substitution(
    sample: Sample, values: np.ndarray, corrected: np.ndarray, placebo: np.ndarray
) -> pd.DataFrame:
    paper, better = _ces_columns(values), _ces_columns(corrected)
    if (impossible := paper["sigma"].isna() | better["sigma"].isna()).any():
        warn(
            f"{sample.where}: no CES function fits by the methods "
            f"{name_some(pd.Series(METHODS)[impossible], 7)}, because land is cheaper where "
            "building is denser. Their estimates are left empty. Check that land_price is for the "
            "whole parcel."
        )
    paper.insert(0, "method", METHODS)
    paper = paper.assign(parcels=values[0, :, 2].astype(int), sigma_if_cobb_douglas=placebo)
    return paper.join(better.add_prefix("corrected_"))


def _ces_columns(values: np.ndarray) -> pd.DataFrame:
    """A row for each method, which is empty unless its σ is positive."""
    (sigma, alpha, _), errors = values[0].T, spread(values)
    table = pd.DataFrame(
        {
            "sigma": sigma,
            "sigma_std_error": errors[:, 0],
            "alpha": alpha,
            "alpha_std_error": errors[:, 1],
        }
    )
    return table.where(table["sigma"] > 0)

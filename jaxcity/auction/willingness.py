"""Willingness to pay: the slope of each type's bid in each attribute, in the price's units."""

import numpy as np
import pandas as pd

from jaxcity.auction.margins import margins
from jaxcity.auction.model import Model
from jaxcity.auction.outcomes import Outcome
from jaxcity.auction.terms import LinearTerms


class Willingness:
    """Gathers, tile by tile, the slopes at each dwelling and what their averages' errors need."""

    def __init__(self, model: Model, dwellings: pd.DataFrame) -> None:
        self.model = model
        self.margins = margins(model.terms, dwellings)
        self.names = list(dict.fromkeys(margin.name for margin in self.margins))
        self.to_price = model.estimates.parameters["gamma"] if model.method == "latent" else 1.0
        shape = (len(model.types), len(self.names))
        self.values = np.zeros((*shape, len(dwellings)))
        # For linear bids: each average's derivative in the coefficients, before dividing by wins.
        self._loadings = np.zeros((*shape, len(model.terms.names)))

    def add(self, rows: slice, outcome: Outcome, wins: np.ndarray) -> None:
        terms = self.model.terms
        for name, column, slope in self.margins:
            position = self.names.index(name)
            change = outcome.mean_slope[:, :, column] * slope[rows]
            self.values[:, position, rows] += self.to_price * change
            if isinstance(terms, LinearTerms):
                attribute, trait = np.array(terms.bid.cells).T
                own = attribute == column
                traits = outcome.mean_carried[:, :, trait[own]]
                loads = np.einsum("tn,tnk->tk", wins * np.nan_to_num(slope[rows]), traits)
                self._loadings[:, position, own] += loads

    def columns(self) -> dict[str, np.ndarray]:
        return {
            f"wtp:{kind}:{name}": self.values[row, position]
            for row, kind in enumerate(self.model.types)
            for position, name in enumerate(self.names)
        }

    def table(self, wins: np.ndarray, to_money: np.ndarray | None) -> pd.DataFrame:
        """Means over the dwellings that each type is expected to win, where the slope is finite."""
        rows = []
        for row, kind in enumerate(self.model.types):
            for position, name in enumerate(self.names):
                values = self.values[row, position]
                known = np.isfinite(values)
                total = wins[row, known].sum() or np.nan
                weighted = wins[row, known] * values[known] / total
                found = {
                    "type": kind,
                    "attribute": name,
                    "willingness_to_pay": weighted.sum() if known.any() else np.nan,
                    "std_error": self._std_error(self._loadings[row, position] / total),
                }
                if to_money is not None:
                    found["in_money"] = weighted @ to_money[known] if known.any() else np.nan
                rows.append(found)
        empty = pd.DataFrame(columns=["type", "attribute", "willingness_to_pay", "std_error"])
        return pd.DataFrame(rows) if rows else empty

    def _std_error(self, loadings: np.ndarray) -> float:
        """The delta method, taking as known which bidders win which dwellings."""
        fit = self.model.estimates
        gradient = np.zeros(len(fit.names))
        gradient[: len(loadings)] = self.to_price * loadings
        if self.model.method == "latent":
            gradient[fit.names.index("gamma")] = loadings @ fit.values[: len(loadings)]
        variance = gradient @ np.nan_to_num(fit.covariance.to_numpy()) @ gradient
        return float(np.sqrt(variance)) if variance > 0 else np.nan

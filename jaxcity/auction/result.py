"""The result of a forecast: its tables and its summary."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcity._results import Record, Result
from jaxcity.auction.intervals import with_ends
from jaxcity.auction.model import Model
from jaxcity.errors import InputError

_INTERVALS = (
    "The 95% intervals allow for the parameters' error. They are for expected values: one "
    "dwelling's own price and occupant vary much more."
)


@dataclass(frozen=True)
class Forecast(Result):
    """What `predict` returns.

    Attributes:
        dwellings: The input, with the results added.
        totals: Its sums and means, in one row.
        zones: The same for each group, if any were asked for.
        willingness_to_pay: A row for each type and attribute.
        price_note: What the price columns are, in words.
        model: The model that made the forecast.
        units: The number of dwellings that each row stands for.
    """

    command = "auction predict"

    dwellings: pd.DataFrame
    totals: pd.DataFrame
    zones: pd.DataFrame | None
    willingness_to_pay: pd.DataFrame
    price_note: str
    model: Model | None = field(default=None, compare=False)
    units: np.ndarray | None = field(default=None, compare=False)

    @property
    def mapped(self) -> str:  # type: ignore[override]
        """The price, in money where there is a mean, or without prices the largest share."""
        totals = self.totals.iloc[0].dropna()
        shares = totals[totals.index.str.startswith("share:")]
        prices = (name for name in ("price_mean", "price") if name in totals)
        return next(prices, str(shares.idxmax()))

    def summary(self) -> str:
        shown = with_ends(self.totals.iloc[0]).to_string(float_format="{:,.6g}".format, na_rep="")
        notes = f"{self.price_note} {interval_note(self)}".strip()
        return f"Totals and means over {len(self.dwellings):,} rows\n\n{shown}\n\n{notes}"

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"predictions": self.dwellings, "willingness_to_pay": self.willingness_to_pay}
        return tables | ({} if self.zones is None else {"zones": self.zones})

    def record(self) -> Record:
        model = model_of(self)
        facts = {
            "method": model.method,
            "price_term": model.price,
            "price_note": self.price_note,
            "totals": self.totals.iloc[0].to_dict(),
        }
        return Record(facts, model.estimates.parameters)


def interval_note(forecast: Forecast) -> str:
    return _INTERVALS * ("lower" in with_ends(forecast.totals.iloc[0]))


def model_of(forecast: Forecast) -> Model:
    if forecast.model is None:
        raise InputError("This Forecast has no model to save or report. Use auction.predict.")
    return forecast.model

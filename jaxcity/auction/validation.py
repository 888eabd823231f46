"""The three estimators side by side on rows that they have not seen (section 5.3 of the paper)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxcity._gaps import filled, only, without, zeros
from jaxcity._results import Record, Result, entry_point
from jaxcity._tables import all_faults, carry_along, labels, name_rows, numbers, respell, source
from jaxcity.auction.equations import OWN_PARAMETERS
from jaxcity.auction.estimator import as_list, fit
from jaxcity.auction.model import Model
from jaxcity.auction.prices import Prices, group_keys, log_of_base, read_prices
from jaxcity.auction.rows import require_sound_dwellings
from jaxcity.auction.simulation import predict
from jaxcity.auction.terms import LinearTerms
from jaxcity.errors import InputError, JaxcityError, name_some, option
from jaxcity.inference.formula import variables_in

METHODS = ("ellickson", "lerman-kern", "latent")
NO_MODEL = "no model"


@dataclass(frozen=True)
class Validation(Result):
    """What `validate` returns.

    Attributes:
        comparison: A row for each method, and one for the fitted rows' plain averages.
        dwellings: The held-out rows, with each method's forecasts.
        zones: The ``observed`` and ``predicted`` mean of each ``quantity``, by group and method.
        models: Each method's fit.
        rows: The length of the whole table.
    """

    command = "auction validate"
    mapped = "latent:price"

    comparison: pd.DataFrame
    dwellings: pd.DataFrame
    zones: pd.DataFrame
    models: dict[str, Model]
    rows: int | None = None

    @property
    def estimates(self) -> pd.DataFrame:
        """Every method's table of estimates, one under the other."""
        tables = [fit.estimates.to_frame().assign(method=name) for name, fit in self.models.items()]
        return pd.concat(tables, ignore_index=True)

    def summary(self) -> str:
        shown = self.comparison.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        whole = "" if self.rows is None else f" of {self.rows:,}"
        return f"Errors on {len(self.dwellings):,} held-out rows{whole}\n\n{shown}"

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "comparison": self.comparison,
            "predictions": self.dwellings,
            "zones": self.zones,
            "estimates": self.estimates,
        }

    def record(self) -> Record:
        scores = self.comparison.set_index("method").to_dict("index")
        return Record({"held_out": len(self.dwellings), "comparison": scores})


@entry_point
def validate(
    table: pd.DataFrame,
    *,
    bidder: str,
    price: str,
    bid: str = "",
    common: str = "",
    holdout: str | float = 0.2,
    by: Sequence[str] = (),
    fixed: Mapping[str, float] | None = None,
    seed: int = 0,
    **options: Any,
) -> Validation:
    """Fit each method to some rows, and compare their forecasts of the others.

    Args:
        table: A row for each dwelling.
        bidder: The column with the type of the dwelling's occupant.
        price: A term such as ``"log(rent)"``.
        bid: Terms with a coefficient for each type.
        common: Terms with one coefficient for all types.
        holdout: A column with 1 for the rows to hold out, or the share to draw at random.
        by: Columns by which to add the errors up, as zones.
        fixed: Values at which to hold parameters. Each method takes those that it has.
        seed: For drawing the held-out rows, and any rivals.
        **options: The other keywords of `fit`, except ``method``.

    Returns:
        The errors, the forecasts and the three fits.

    Examples:
        >>> from jaxcity import auction
        >>> town = auction.simulate_dwellings(2_500).table
        >>> checked = auction.validate(
        ...     town, bidder="household_type", bid="floor_area + centre_km", common="house",
        ...     price="log(rent)", by=["zone"],
        ... )
        >>> checked.comparison.set_index("method")["price_rmse"].idxmin()
        'latent'
    """
    by, price_by = as_list(by), as_list(options.get("price_by"))
    if reserved := {"method", "quantity", "dwellings", "observed", "predicted", "error"} & set(by):
        raise InputError(
            f"The results have a column {name_some(reserved)}. Rename it for {option('by')}."
        )
    if isinstance(holdout, str) and holdout not in table.columns:
        raise InputError(
            f"{option('holdout', holdout)} is neither a column of the table nor a share, such as "
            "0.2."
        )
    rows = len(table)
    column, traits = options.get("weights"), as_list(options.get("traits"))
    read = [bidder, *variables_in(bid), *variables_in(common), *traits, *price_by, *by]
    table = without(table, zeros(table, column) & ~filled(table, [*read, str(holdout)]))
    shared: dict[str, Any] = {"bidder": bidder, "price": price, "bid": bid, "common": common}
    with all_faults() as attempt:
        attempt(
            require_sound_dwellings,
            table,
            **shared,
            price_by=price_by,
            prices=options.get("prices"),
            traits=traits,
            weights=column,
        )
        if isinstance(holdout, str) and (out := attempt(_flagged, table, holdout)) is not None:
            attempt(_keys_of, table, out, by)
            attempt(_keys_of, table, ~out, as_list(options.get("cluster")))
    prices = read_prices(table, price, price_by, options.get("prices"))
    mass = numbers(table, column) if column else np.ones(len(table))
    out = _held_out(table, holdout, prices.group, mass, seed)
    held_keys = _keys_of(table, out, by)
    models = _fit_all(only(table, ~out), dict(fixed or {}), shared | {"seed": seed} | options)

    truth = _observed(table, prices.values, models["latent"])
    forecasts = {
        name: predict(model, table[out], intervals=False)
        .dwellings[truth.columns]
        .reset_index(drop=True)
        for name, model in models.items()
    }
    plain = _means(truth[~out], mass[~out], np.zeros((~out).sum(), int)).iloc[[0] * out.sum()]
    forecasts[NO_MODEL] = plain.reset_index(drop=True)
    group = None if prices.group is None else pd.factorize(prices.group[out])[0]
    judge = _Judge(truth[out].reset_index(drop=True), mass[out], Prices(prices.values[out], group))
    compared = {name: judge.comparable(found, price) for name, found in forecasts.items()}
    zones = {name: judge.zones(found, held_keys, name) for name, found in compared.items()}
    scores = [{"method": name} | judge.scores(compared[name], zones[name]) for name in compared]
    columns = {"observed_price": prices.values[out]} | {
        f"{method}:{name}": values.to_numpy()
        for method in METHODS
        for name, values in forecasts[method].items()
    }
    all_zones = pd.concat(zones.values(), ignore_index=True)
    dwellings = carry_along(table[out], columns)
    dwellings.attrs = table.attrs
    return Validation(pd.DataFrame(scores), dwellings, all_zones, models, rows)


def _keys_of(table: pd.DataFrame, rows: np.ndarray, by: Sequence[str]) -> pd.MultiIndex | None:
    return group_keys(only(table, rows), by) if by else None


def _flagged(table: pd.DataFrame, column: str) -> np.ndarray:
    flags = numbers(table, column)
    if (odd := ~np.isin(flags, (0, 1))).any():
        raise InputError(
            f"{source(table)}: {column!r} is neither 0 nor 1 at {name_rows(table, odd)}. Mark "
            "the rows to hold out with 1."
        )
    return flags == 1


def _held_out(
    table: pd.DataFrame, holdout: str | float, group: np.ndarray | None, mass: np.ndarray, seed: int
) -> np.ndarray:
    if isinstance(holdout, str):
        out = _flagged(table, holdout)
    elif 0 < holdout < 1:
        # Rows that share an average price go together, or it would be both fitted and forecast.
        unit = np.arange(len(table)) if group is None else group
        count = int(unit.max()) + 1
        out = (np.random.default_rng(seed).permutation(count) < round(holdout * count))[unit]
    else:
        raise InputError(f"The share to hold out must lie between 0 and 1, not {holdout}.")
    if not (mass[out].any() and mass[~out].any()):
        raise InputError(
            f"{option('holdout', holdout)} holds out {out.sum():,} of {len(table):,} rows. "
            "Validation needs some to fit and some to forecast."
        )
    return out


def _fit_all(
    table: pd.DataFrame, fixed: dict[str, float], options: dict[str, Any]
) -> dict[str, Model]:
    models: dict[str, Model] = {}
    for method in METHODS[::-1]:
        foreign = {name for other in METHODS if other != method for name in OWN_PARAMETERS[other]}
        held = {name: value for name, value in fixed.items() if name not in foreign}
        own = dict(options)
        if method == "ellickson":
            held |= _common_levels(models["latent"])
            own |= {"price": None, "price_by": (), "prices": None}
        try:
            models[method] = fit(table, method=method, fixed=held, **own)
        except JaxcityError as error:
            raise type(error)(f"Fitting the {method} method: {error}") from None
    return {method: models[method] for method in METHODS}


def _common_levels(latent: Model) -> dict[str, float]:
    """The common terms that change no winner, held at 0 so that Ellickson's method can run."""
    terms = cast(LinearTerms, latent.terms)
    return dict.fromkeys(set(np.array(terms.names)[terms.level]) & set(terms.common.names), 0.0)


def _observed(table: pd.DataFrame, price: np.ndarray, model: Model) -> pd.DataFrame:
    """What happened, in the columns of a forecast."""
    won = respell(labels(table, model.bidder), model.types)
    traits = model.bidders.table[model.traits].select_dtypes(["number", "bool"])
    shares = {f"share:{kind}": 1.0 * (won == kind) for kind in model.types}
    return pd.DataFrame(
        {"price": price} | shares | {f"expected:{name}": numbers(table, name) for name in traits}
    )


def _means(frame: pd.DataFrame, mass: np.ndarray, codes: np.ndarray) -> pd.DataFrame:
    """Weighted means by group, over the cells that are not empty."""
    counts = frame.notna().mul(mass, axis=0).groupby(codes).sum()
    return frame.mul(mass, axis=0).groupby(codes).sum() / counts.where(counts > 0)


@dataclass(frozen=True)
class _Judge:
    """The held-out rows, against which every forecast is scored alike."""

    truth: pd.DataFrame
    mass: np.ndarray
    prices: Prices

    def comparable(self, forecast: pd.DataFrame, term: str) -> pd.DataFrame:
        """The forecast with prices only where one is known, averaged as the known ones are."""
        price, group, base = forecast["price"], self.prices.group, log_of_base(term)
        if group is not None:
            money = np.exp(base * price) if base else price
            average = _means(money.to_frame(), self.mass, group)["price"].to_numpy()[group]
            price = np.log(average) / base if base else average
        return forecast.assign(price=np.where(np.isfinite(self.prices.values), price, np.nan))

    def zones(
        self, forecast: pd.DataFrame, keys: pd.MultiIndex | None, method: str
    ) -> pd.DataFrame:
        codes, names = np.zeros(len(forecast), int), pd.DataFrame(index=[0])
        if keys is not None:
            codes, found = keys.factorize()
            names = found.to_frame(index=False, name=keys.names)
        seen, said = (_means(frame, self.mass, codes) for frame in (self.truth, forecast))
        parts = [
            names.assign(
                method=method,
                quantity=name,
                dwellings=np.bincount(codes, self.mass),
                observed=seen[name],
                predicted=said[name],
                error=said[name] - seen[name],
            )
            for name in self.truth.columns
        ]
        return pd.concat(parts, ignore_index=True)

    def scores(self, forecast: pd.DataFrame, zones: pd.DataFrame) -> dict[str, float]:
        shares = [name for name in self.truth.columns if name.startswith("share:")]
        said, seen = forecast[shares].to_numpy(), self.truth[shares].to_numpy()
        error = (forecast["price"] - self.truth["price"]).to_numpy()
        chance = np.maximum((said * seen).sum(axis=1), np.finfo(float).tiny)
        by_zone = zones[zones["quantity"].isin(shares)]
        return {
            "price_rmse": np.sqrt(_mean(error**2, self.mass)),
            "price_mae": _mean(np.abs(error), self.mass),
            "price_bias": _mean(error, self.mass),
            "share_mae": _mean(by_zone["error"].abs().to_numpy(), by_zone["dwellings"].to_numpy()),
            "mean_log_probability": _mean(np.log(chance), self.mass),
            "hit_rate": _mean(1.0 * (said.argmax(axis=1) == seen.argmax(axis=1)), self.mass),
        }


def _mean(values: np.ndarray, mass: np.ndarray) -> float:
    known = np.isfinite(values) & (mass > 0)
    return float(np.average(values[known], weights=mass[known])) if known.any() else np.nan

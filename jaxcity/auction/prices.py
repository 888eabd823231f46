"""Observed prices, which may be missing or be averages, and forecasts of them in money."""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcity._tables import labels, require_columns, source
from jaxcity.errors import InputError, name_some, warn
from jaxcity.inference import _expressions as expressions
from jaxcity.inference.formula import evaluate_term

_LOGS = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


class Prices(NamedTuple):
    """Each row's price term, NaN where unknown, and the group whose average it is, if any."""

    values: np.ndarray
    group: np.ndarray | None = None


def log_of_base(term: str | None) -> float:
    """The natural log of the base where the term is a logarithm, and otherwise 0."""
    try:
        tree = expressions.parse(term or "0")
    except InputError:
        return 0.0  # a bare header that is no expression
    while isinstance(tree, ast.Call) and expressions.function_name(tree) == "I":
        tree = tree.args[0]
    return _LOGS.get(expressions.function_name(tree) or "", 0.0)


def read_prices(
    frame: pd.DataFrame, term: str, by: Sequence[str] = (), averages: pd.DataFrame | None = None
) -> Prices:
    """The price term from the table itself, or from a table of ``averages`` matched on ``by``."""
    if not by:
        if averages is not None:
            raise InputError("--prices needs --price-by COLUMN, to match averages to dwellings.")
        return Prices(_known_values(frame, term))
    group, keys = group_keys(frame, by).factorize(sort=True)
    if averages is not None:
        known = group_keys(averages, by)
        if known.has_duplicates:
            raise InputError(
                f"{source(averages)} repeats {_name_groups(known[known.duplicated()])}. Keep one "
                f"price for each {name_some(by)}."
            )
        padded = np.r_[_known_values(averages, term), np.nan]
        return Prices(padded[known.get_indexer(keys)][group], group)
    spread = pd.Series(_known_values(frame, term)).groupby(group).agg(["min", "max"])
    if (uneven := (spread["max"] > spread["min"]).to_numpy()).any():
        raise InputError(
            f"{source(frame)}: {term!r} differs within {_name_groups(keys[uneven])}, so it is no "
            f"average by {name_some(by)}. For each dwelling's own price, leave --price-by out."
        )
    return Prices(spread["min"].to_numpy()[group], group)


def group_keys(frame: pd.DataFrame, by: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([labels(frame, column) for column in by], names=list(by))


def expected_price(method: str, parameters: Mapping[str, float], logsum: np.ndarray) -> np.ndarray:
    """The price term: (15) for the latent auction, and the expected highest bid (8) for (14)."""
    if method == "latent":
        return parameters["intercept"] + parameters["gamma"] * logsum
    if method == "lerman-kern":
        return (logsum + np.euler_gamma) / parameters["mu"]
    return np.full_like(logsum, np.nan)


def money_factors(method: str, parameters: Mapping[str, float], base: float) -> tuple[float, float]:
    """What turns the exponential of an expected log price into the median and the mean price."""
    if method == "latent":
        with np.errstate(over="ignore"):
            return 1.0, float(np.exp((base * parameters["sigma"]) ** 2 / 2))
    # The highest bid is Gumbel, so the price in money is Frechet.
    spread = base / parameters["mu"]
    to_mode = math.exp(-spread * np.euler_gamma)
    median = to_mode * math.log(2) ** -spread
    if spread >= 1:
        warn("With so small a mu the mean price is infinite, so price_mean is left empty.")
        return median, math.nan
    return median, to_mode * math.gamma(1 - spread)


def _known_values(frame: pd.DataFrame, term: str) -> np.ndarray:
    bare = term.strip() in frame.columns
    columns = [term.strip()] if bare else expressions.columns_in(expressions.parse(term))
    require_columns(frame, columns)
    known = frame[columns].notna().all(axis=1).to_numpy()
    if not known.any():
        return np.full(len(frame), np.nan)
    # A stand-in for each empty row keeps the row numbers of any error true.
    filled = frame.iloc[np.where(known, np.arange(len(frame)), known.argmax())]
    return np.where(known, evaluate_term(term, frame if known.all() else filled), np.nan)


def _name_groups(keys: pd.MultiIndex) -> str:
    return name_some(" / ".join(key) for key in keys.unique())

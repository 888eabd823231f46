"""Prices, occupants and willingness to pay for new or changed dwellings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxcity._gaps import filled, only, zeros
from jaxcity._results import entry_point
from jaxcity._tables import all_faults, carry_along, locate, name_rows, numbers, source, unique_ids
from jaxcity.auction import bidders as pool
from jaxcity.auction.estimator import as_list
from jaxcity.auction.intervals import Columns, interval_columns
from jaxcity.auction.model import Model
from jaxcity.auction.outcomes import outcomes
from jaxcity.auction.prices import expected_price, group_keys, log_of_base, money_factors
from jaxcity.auction.result import Forecast
from jaxcity.auction.terms import traits_option
from jaxcity.auction.willingness import Willingness
from jaxcity.errors import InputError, option, warn
from jaxcity.numerics.precision import in_float64

# A standard error needs less precision than a forecast, so this many bidders of a type suffice.
_BIDDERS_FOR_ERRORS = 512


@entry_point
@in_float64
def predict(
    model: Model,
    table: pd.DataFrame,
    *,
    by: Sequence[str] = (),
    units: str | None = None,
    counts: pool.Counts | None = None,
    households: pd.DataFrame | None = None,
    baseline: pd.DataFrame | None = None,
    intervals: bool = True,
    progress: Callable[[str], None] | None = None,
) -> Forecast:
    """Hold an auction for each dwelling: its price, its occupant, and what each type would pay.

    Args:
        model: From `fit` or `Model.from_json`.
        table: A row for each dwelling, with the attributes that the bids read.
        by: Columns by which to add the results up, as zones.
        units: The column with the number of dwellings that a row stands for.
        counts: Other numbers of bidders of each type. The fit must have had ``counts``.
        households: Other bidders than those of the fit, scaled to the fit's total.
        baseline: The dwellings before a change, matched by ``id``.
        intervals: Add 95 percent intervals for the parameters' error. They hold the auctions once
            more for each free parameter.
        progress: Called with a line of text as rows are done.

    Returns:
        The forecast.

    Examples:
        >>> from jaxcity import auction
        >>> town = auction.simulate_dwellings(2_000)
        >>> model = auction.fit(town.table, **town.options)
        >>> larger = town.table.assign(floor_area=town.table["floor_area"] + 10)
        >>> forecast = auction.predict(model, larger, baseline=town.table, by=["zone"])
        >>> bool((forecast.zones["change:share:family"] > 0).all())
        True
    """
    if not len(table):
        raise InputError(f"{source(table)} has no rows. Check the file.")
    # A row of no dwellings adds nothing to a zone, so it need not name one.
    zoned = filled(table, as_list(by)) | ~zeros(table, units)
    with all_faults() as attempt:
        if model.bidder in table.columns:
            occupied = only(table, filled(table, [model.bidder]))
            attempt(pool.type_codes, occupied, model.bidder, model.types, fitting=False)
        mass = (
            np.ones(len(table)) if units is None else attempt(numbers, table, units, "non-negative")
        )
        keys = attempt(group_keys, only(table, zoned), as_list(by)) if by else None
        attempt(model.terms.attributes, table)
        if baseline is not None:
            attempt(unique_ids, table)
        changed = replace(model, bidders=_bidders(model, counts, households))
    if not mass.any():
        raise InputError(f"{source(table)}: {units!r} is 0 throughout. Check the column.")
    matched = None if baseline is None else _match(table, baseline)
    codes, groups = (None, None) if keys is None else keys.factorize()

    def levels(results: Columns, old: Model) -> list[Columns]:
        """The rows with their changes from the auctions of ``old``, the totals, and any zones."""
        results = results | (_changes(old, *matched, results) if matched else {})
        tables = [results, _totals(results, mass, np.zeros(len(table), int))]
        if codes is not None:
            tables.append(_totals({n: v[zoned] for n, v in results.items()}, mass[zoned], codes))
        return tables

    willingness = Willingness(changed, table)
    results = _auctions(changed, table, (willingness, mass), progress)
    willingness.values[changed.bidders.totals(len(model.types)) == 0] = np.nan
    found = levels(results, model)
    if intervals:
        few = [
            replace(m, bidders=m.bidders.thinned(m.terms, _BIDDERS_FOR_ERRORS))
            for m in (changed, model)
        ]

        def at(values: Mapping[str, float]) -> list[Columns]:
            new, old = (each.with_parameters(values) for each in few)
            return levels(_auctions(new, table), old)

        (progress or str)("intervals")
        ends = interval_columns(found, at, model.estimates)
        found = [own | more for own, more in zip(found, ends, strict=True)]
    base, wins = log_of_base(model.price), [results[f"share:{kind}"] * mass for kind in model.types]
    summary = willingness.table(np.array(wins), base * results["price_mean"] if base else None)
    dwellings = carry_along(table, found[0] | willingness.columns())
    dwellings.attrs = table.attrs  # A map's checks then know what the reader did of the file.
    zones = None if groups is None else _labelled(found[2], groups, as_list(by))
    totals = pd.DataFrame(found[1])
    return Forecast(dwellings, totals, zones, summary, _price_note(model), model, mass)


def _bidders(
    model: Model, counts: pool.Counts | None, households: pd.DataFrame | None
) -> pool.Bidders:
    crowd, types = model.bidders, model.types
    if households is not None:
        if not model.traits:
            raise InputError(
                f"The model has types, not households. Use {option('counts')}, or fit with "
                f"{traits_option()}."
            )
        new = pool.read_households(
            households, model.bidder, model.traits, model.terms, fitting=False
        )
        # A census has more rows than the survey behind the fit, which must not raise prices.
        crowd = replace(new, counts=new.counts * crowd.counts.sum() / new.counts.sum())
    if counts is None:
        return crowd
    if not model.counted:
        raise InputError(
            f"The model was fitted without {option('counts')}, so its constants already hold the "
            f"number of each type. Fit it again with today's {option('counts')}."
        )
    return crowd.scaled_to(pool.read_counts(counts, model.bidder, types, fitting=False), types)


def _auctions(
    model: Model,
    table: pd.DataFrame,
    slopes: tuple[Willingness, np.ndarray] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Columns:
    """Each row's results. ``slopes`` is a `Willingness` to fill in, and the rows' units."""
    crowd, parameters = model.bidders, model.estimates.parameters
    attributes, traits = model.terms.attributes(table), model.terms.traits(crowd.table, crowd.kinds)
    summed = crowd.table[model.traits].select_dtypes(["number", "bool"])
    logsum, shares = np.empty(len(table)), np.empty((len(model.types), len(table)))
    expected = np.empty((summed.shape[1], len(table)))
    for rows, outcome in outcomes(
        model.terms.bid,
        model.estimates.values,
        parameters["mu"] if model.method == "lerman-kern" else 1.0,
        attributes,
        kinds=crowd.kinds,
        traits=traits,
        counts=crowd.counts,
        carried=np.c_[traits, summed.to_numpy(float)],
        types=len(model.types),
    ):
        logsum[rows] = special.logsumexp(outcome.logsum, axis=0)
        shares[:, rows] = np.exp(outcome.logsum - logsum[rows])
        carried = outcome.mean_carried[:, :, traits.shape[1] :]
        expected[:, rows] = np.einsum("tn,tnk->kn", shares[:, rows], carried)
        if slopes:
            slopes[0].add(rows, outcome, shares[:, rows] * slopes[1][rows])
        if progress:
            progress(f"{rows.stop:,} of {len(table):,} rows")
    results = _price_columns(model, table, logsum)
    results |= {f"share:{kind}": share for kind, share in zip(model.types, shares, strict=True)}
    results |= {f"expected:{name}": row for name, row in zip(summed, expected, strict=True)}
    return results


def _price_columns(model: Model, table: pd.DataFrame, logsum: np.ndarray) -> Columns:
    parameters, base = model.estimates.parameters, log_of_base(model.price)
    price = expected_price(model.method, parameters, logsum)
    if (wild := ~np.isfinite(logsum) | (np.abs(base * price) > 700)).any():
        raise InputError(
            f"{source(table)}: the bids or the price are not finite at {name_rows(table, wild)}. "
            "Check that the columns have the units of the table that was fitted."
        )
    if not base:
        if (negative := price < 0).any():
            warn(f"The forecast {model.price!r} is negative at {name_rows(table, negative)}.")
        return {"price": price}
    to_median, to_mean = money_factors(model.method, parameters, base)
    money = np.exp(base * price)
    median = money * (np.nan if model.averaged else to_median)
    return {"price": price, "price_median": median, "price_mean": money * to_mean}


def _match(table: pd.DataFrame, baseline: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The baseline's rows that the table shares, and each of its rows' place among them, or -1."""
    where = f"{source(baseline)} lacks ids of {source(table)}"
    found = locate(unique_ids(table), unique_ids(baseline), where)
    if (found < 0).all():
        raise InputError(f"{source(baseline)} and {source(table)} share no id. Check both files.")
    if (found < 0).any():
        warn(f"{name_rows(table, found < 0)} are not in the baseline, so they have no change.")
    # The baseline's other dwellings are compared with nothing, so they are not read.
    shared = baseline.iloc[found[found >= 0]]
    return shared, np.where(found >= 0, np.cumsum(found >= 0) - 1, -1)


def _changes(model: Model, shared: pd.DataFrame, found: np.ndarray, now: Columns) -> Columns:
    """Differences from the baseline's auctions among the fit's bidders. New ids have none."""
    before = _auctions(model, shared)
    return {
        f"change:{name}": now[name] - np.r_[values, np.nan][found]
        for name, values in before.items()
        if name in now
    }


def _labelled(totals: Columns, groups: pd.Index, by: Sequence[str]) -> pd.DataFrame:
    names = [f"input_{name}" if name in totals else name for name in by]
    return pd.concat([groups.to_frame(index=False, name=names), pd.DataFrame(totals)], axis=1)


def _totals(results: Columns, mass: np.ndarray, codes: np.ndarray) -> Columns:
    """Dwellings, households and traits are summed. Prices, shares and changes are averaged."""
    totals: Columns = {"dwellings": np.bincount(codes, mass)}
    for name, values in results.items():
        kind, _, rest = name.partition(":")
        if name.endswith("price_median") and kind != "share":
            continue  # a mean of medians is neither
        known = np.isfinite(values)
        total = np.bincount(codes, mass * np.where(known, values, 0.0))
        if kind != "expected":
            count = np.bincount(codes, mass * known)
            totals[name] = total / np.where(count > 0, count, np.nan)
        if kind in ("share", "expected"):
            totals[f"{'households' if kind == 'share' else 'total'}:{rest}"] = total
    return totals


def _price_note(model: Model) -> str:
    if model.price is None:
        return (
            "Ellickson's method does not identify prices. Willingness to pay is in units of the "
            "random bid, and relative to the base type."
        )
    note = f"price is the expected {model.price}."
    if not log_of_base(model.price):
        return f"{note} It is a mean."
    if model.averaged:
        return f"{note} In money, price_mean is the mean. Average prices do not give a median."
    both = "In money, price_median is the median and price_mean the mean."
    if model.method == "latent":
        return f"{note} Undoing the log gives the median, not the mean. {both}"
    return f"{note} Undoing the log gives neither the median nor the mean. {both}"

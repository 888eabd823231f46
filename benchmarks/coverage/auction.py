"""The auction's estimates and forecasts, on the attributes of Santiago's dwellings.

Each method's truth is its own fit to the real survey. A sample draws every dwelling's occupant and
rent from that method's model.
"""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.coverage.study import Interval, Sampler, Study
from benchmarks.measure import DATA
from jaxcity import auction

ATTRIBUTES = ["floor_area", "quality", "metro_km", "centre_minutes", "zone_income"]
FORECAST_ROWS, SINGLE_DWELLINGS = 1_000, 3


def bids(truth: Mapping[str, float], types: list[str], table: pd.DataFrame) -> np.ndarray:
    slopes = [[truth[f"{kind}:{name}"] for kind in types] for name in ["constant", *ATTRIBUTES]]
    return np.c_[np.ones(len(table)), table[ATTRIBUTES]] @ np.array(slopes)


def draw(
    method: str, truth: Mapping[str, float], types: list[str], table: pd.DataFrame, seed: int
) -> pd.DataFrame:
    random, known = np.random.default_rng(seed), bids(truth, types, table)
    offers = known + random.gumbel(size=known.shape) / truth.get("mu", 1.0)
    table = table.assign(household_type=np.array(types)[offers.argmax(axis=1)])
    if method == "latent":
        expected = truth["intercept"] + truth["gamma"] * special.logsumexp(known, axis=1)
        return table.assign(rent=np.exp(random.normal(expected, truth["sigma"])))
    return table.assign(rent=np.exp(offers.max(axis=1)))


def forecasts(model: auction.Model, before: pd.DataFrame) -> pd.DataFrame:
    """Flats a tenth larger, and half as far from the metro: three of them, and all together."""
    after = before.assign(floor_area=1.1 * before["floor_area"], metro_km=before["metro_km"] / 2)
    found = auction.predict(model, after, baseline=before)
    return pd.concat(
        [found.totals.set_axis(["all"]), found.dwellings[:SINGLE_DWELLINGS].set_index("id")]
    )


def prepare(method: str) -> Sampler:
    table = pd.read_csv(DATA / "santiago" / "dwellings.csv")
    price = None if method == "ellickson" else "log(rent)"
    fit = functools.partial(
        auction.fit, bidder="household_type", bid=" + ".join(ATTRIBUTES), price=price, method=method
    )
    # The real rents give no positive gamma, so the truth holds it at 1. Samples estimate it.
    model = fit(table, fixed={"gamma": 1.0} if method == "latent" else None)
    truth, types = model.estimates.parameters, list(model.types)
    # Some coefficients are near 0, so a bias is a share of at least the standard error.
    values = model.estimates.values
    sizes = np.copysign(np.fmax(np.abs(values), model.estimates.std_errors), values)
    scale = dict(zip(truth, sizes, strict=True))
    chosen = table.sample(FORECAST_ROWS, random_state=0).rename_axis("id").reset_index()
    expected = forecasts(model, chosen)
    outcomes = {f"share:{kind}": "shares" for kind in types}
    outcomes |= {"price": "prices", "price_mean": "prices"} if price else {}
    outcomes |= {f"change:{name}": f"changes in {group}" for name, group in outcomes.items()}

    def sample(seed: int) -> Iterator[Interval]:
        found = fit(draw(method, truth, types, table, seed))
        for row in found.estimates.to_frame().query("note != 'fixed'").itertuples():
            name = row.parameter
            group = "bids" if ":" in name else name
            interval = truth[name], row.estimate, row.lower, row.upper
            yield Interval(name, *interval, group, scale=scale[name])
        for label, row in forecasts(found, chosen).iterrows():
            for name, group in outcomes.items():
                kind, colon, rest = name.partition(":")
                ends = (row[f"{kind}_{end}{colon}{rest}"] for end in ("lower", "upper"))
                interval = expected.loc[label, name], row[name], *ends
                # A share may change by next to nothing, so that bias is a share of the share.
                size = expected.loc[label, name.replace("change:share", "share")]
                yield Interval(f"{name} of {label}", *interval, f"forecast {group}", scale=size)

    return sample


STUDIES = {
    method: Study(
        f"`auction fit`, {method}", "Santiago's dwellings", functools.partial(prepare, method)
    )
    for method in ("latent", "ellickson", "lerman-kern")
}

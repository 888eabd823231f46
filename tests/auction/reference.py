"""The simulated town's likelihoods, from SciPy's distributions and none of jaxcity's code."""

import numpy as np
import pandas as pd
from scipy import special, stats

TYPES = ["couple", "family", "single"]
ONE_OF_EACH = pd.DataFrame({"household_type": TYPES, "count": 1.0})


def bids(p, table, crowd=ONE_OF_EACH):
    area, km, house = (table[name].to_numpy() for name in ("floor_area", "centre_km", "house"))
    columns = []
    for who in crowd.itertuples():
        kind = who.household_type
        bid = p[f"{kind}:constant"] + p[f"{kind}:floor_area"] * area + p[f"{kind}:centre_km"] * km
        if "persons" in crowd:
            bid = bid + p["log(persons):floor_area"] * np.log(who.persons) * area
            bid = bid + p["cars:centre_km"] * who.cars * km
        columns.append(bid + p.get("house", 0) * house)
    return np.stack(columns, axis=1)


def winners(table):
    return table["household_type"].to_numpy(str)[:, None] == np.array(TYPES)


def expected_log_rent(p, table):
    return p["intercept"] + p["gamma"] * special.logsumexp(bids(p, table), axis=1)


def choice(p, table):
    return special.log_softmax(p.get("mu", 1) * bids(p, table), axis=1)[winners(table)]


def latent(p, table):
    price = stats.norm.logpdf(np.log(table["rent"]), expected_log_rent(p, table), p["sigma"])
    return choice(p, table) + np.nan_to_num(price)


def lerman_kern(p, table):
    gaps = np.log(table[["rent"]].to_numpy()) - bids(p, table)
    density, below = (
        f(gaps, scale=1 / p["mu"]) for f in (stats.gumbel_r.logpdf, stats.gumbel_r.logcdf)
    )
    joint = np.where(winners(table), density, below).sum(axis=1)
    return np.where(table["rent"].isna(), choice(p, table), joint)


def latent_of_averages(p, table):
    rows = table.assign(expected=np.exp(expected_log_rent(p, table)))
    means = np.log(rows.groupby(["zone", "house"])[["rent", "expected"]].mean())
    price = stats.norm.logpdf(means["rent"], means["expected"], p["sigma"])
    return np.r_[choice(p, table), price]

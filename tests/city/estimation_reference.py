"""The estimator's equations in plain NumPy, with full matrices, and the Berlin zones to try."""

import numpy as np
import pandas as pd

CENTRE = (24.0, 20.3)
YEARS = ("1936", "1986_division", "1986_reunification", "2006")


def zones(data, year):
    table = pd.read_csv(data / "berlin" / f"zones_{year}.csv")
    return table, pd.read_csv(data / "berlin" / f"times_{year}.csv", index_col=0)


def labour_market(table, times, nu):
    """Transformed wages, commuting access and the matrix of commuters."""
    jobs, kernel = table["jobs"].to_numpy(), np.exp(-nu * times.to_numpy())
    residents, pull = table["residents"].to_numpy() * jobs.sum() / table["residents"].sum(), jobs
    for _ in range(500):
        pull = jobs / ((residents / (kernel @ pull)) @ kernel)
    access = kernel @ pull
    return pull, access, (residents / access)[:, None] * kernel * pull


def short_share(table, times, nu):
    flows = labour_market(table, times, nu)[2]
    return flows[times.to_numpy() < 30].sum() / flows.sum()


def wage_variance(table, times, nu, epsilon, districts=None):
    table = table.assign(wage=labour_market(table, times, nu)[0] ** (1 / epsilon))
    table = table[table["jobs"] > 0]
    if districts is None:
        return np.log(table["wage"]).var(ddof=0)
    sums = (
        table.assign(pay=table["wage"] * table["jobs"]).groupby("district")[["pay", "jobs"]].sum()
    )
    return np.log(sums["pay"] / sums["jobs"])[districts].var(ddof=0)


def log_fundamentals(table, times, values, alpha=0.8, beta=0.75):
    """(25) and (26) less spillovers, up to constants. NaN where there are no jobs or residents."""
    pull, access, _ = labour_market(table, times, values["nu"])
    price, minutes = np.log(table["floor_price"]), times.to_numpy()
    jobs, residents = (table[name].where(table[name] > 0) for name in ("jobs", "residents"))
    near_jobs = np.exp(-values["delta"] * minutes) @ (table["jobs"] / table["area"])
    near_residents = np.exp(-values["rho"] * minutes) @ (table["residents"] / table["area"])
    production = (1 - alpha) * price + alpha / values["epsilon"] * np.log(pull + 0 * jobs)
    amenity = np.log(residents / access) / values["epsilon"] + (1 - beta) * price
    columns = {
        "production": production - values["lambda"] * np.log(near_jobs),
        "residential": amenity - values["eta"] * np.log(near_residents),
    }
    return pd.DataFrame(columns).set_index(table["id"])


def cell_rows(before, after, values, cells):
    """For each equation, each location's indicators, less their mean, times its residual."""
    changes = log_fundamentals(*after, values) - log_fundamentals(*before, values)
    places = before[0].set_index("id")
    km = np.hypot(places["x"] - CENTRE[0], places["y"] - CENTRE[1])
    blocks = []
    for _, change in changes.items():
        change = change.dropna()
        cell = (km[change.index].rank() - 1) * cells // len(change)
        inside = pd.get_dummies(cell, dtype=float)
        blocks.append((inside - inside.mean()).mul(change - change.mean(), axis=0))
    shared = places.index.intersection(after[0]["id"])
    return pd.concat(blocks, axis=1).reindex(shared).fillna(0.0), changes - changes.mean()

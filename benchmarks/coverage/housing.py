"""The housing estimators on Pittsburgh's 6,362 parcels, with land prices from a known technology.

Each parcel keeps its area and capital. Technologies are fitted to the real cost shares, and errors
are drawn from the real residuals, so both have a realistic size.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.coverage.study import Interval, Sampler, Study
from benchmarks.measure import DATA
from jaxcity import housing

ALPHA, SIGMA = 0.785, 1.15
CONTROLS = "C(municipality) + centre_minutes"
# The estimators that do not smooth come only with the whole comparison, so they get fewer draws.
FEWER_DRAWS = 20
# The paper's tests of Cobb-Douglas, with the real estimates as the scale of their bias.
TESTS = {"quadratic": 0.014, "decile_gap": 0.041}

# Capital's share of the cost, from capital and area.
Share = Callable[[np.ndarray, np.ndarray], np.ndarray]


@functools.cache
def parcels() -> pd.DataFrame:
    return pd.read_csv(DATA / "pittsburgh" / "parcels.csv").astype({"capital": float})


def centred_logs(capital: np.ndarray, area: np.ndarray) -> tuple[np.ndarray, ...]:
    middle = parcels()[["capital", "area"]].median()
    return np.broadcast_arrays(np.log(capital / middle["capital"]), np.log(area / middle["area"]))


def log_odds() -> np.ndarray:
    return np.log(parcels()["capital"] / parcels()["land_price"]).to_numpy()


def cobb_douglas(capital: np.ndarray, area: np.ndarray) -> np.ndarray:
    return np.full(np.broadcast(capital, area).shape, 0.84)


def ces(capital: np.ndarray, area: np.ndarray) -> np.ndarray:
    return special.expit(special.logit(ALPHA) + (1 - 1 / SIGMA) * np.log(capital / area))


def irregular(capital: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The real log odds as a polynomial of degree 6, which the correction's cubic cannot match."""

    def terms(capital: np.ndarray, area: np.ndarray) -> np.ndarray:
        k, t = centred_logs(capital, area)
        return np.stack([k**i * t**j for i in range(7) for j in range(7 - i)], axis=-1)

    real = terms(parcels()["capital"], parcels()["area"])
    return special.expit(terms(capital, area) @ np.linalg.lstsq(real, log_odds())[0])


@functools.cache
def residuals() -> pd.Series:
    """Those of the real log land prices, about `irregular`."""
    return special.logit(irregular(parcels()["capital"], parcels()["area"])) - pd.Series(log_odds())


def errors(seed: int, clustered: bool = False) -> np.ndarray:
    """Factors of mean 1. If clustered, the real part between municipalities is drawn for each."""
    random, own, shared = np.random.default_rng(seed), residuals(), 0.0
    if clustered:
        town = pd.factorize(parcels()["municipality"])[0]
        between = own.groupby(town).transform("mean")
        own, size = own - between, between.std()
        shared = random.normal(-(size**2) / 2, size, town.max() + 1)[town]
    return random.choice(np.exp(own) / np.exp(own).mean(), len(own)) * np.exp(shared)


def exact_prices(share: Share) -> np.ndarray:
    capital = parcels()["capital"].to_numpy()
    return capital * (1 / share(capital, parcels()["area"].to_numpy()) - 1)


def real_arrays() -> housing.Parcels:
    return housing.Parcels(*parcels()[list(housing.Parcels._fields)].to_numpy(float).T)


def true_slopes(share: Share) -> dict[str, float]:
    """The paper's regressions, on the true log output."""
    grid = housing.grid_for(real_arrays())
    x, shares = np.log(grid.capital), share(grid.capital, grid.area[:, None])
    steps = (shares[:, 1:] + shares[:, :-1]) / 2 * np.diff(x)
    output = np.cumulative_sum(steps, axis=1, include_initial=True).T
    elasticity = np.polyfit(x, output, 1)[0]
    return {
        "capital_elasticity": elasticity.mean(),
        "long_run_supply_elasticity": elasticity.mean() / (1 - elasticity.mean()),
        "quadratic": np.polyfit(x, output, 2)[0].mean(),
        "decile_gap": elasticity[-1] - elasticity[0],
    }


def fit_study(share: Share, cluster: str | None = None) -> Sampler:
    price, truth = exact_prices(share), true_slopes(share)
    tests = "tests of Cobb-Douglas" if share is cobb_douglas else "quadratic, decile gap"

    def sample(seed: int) -> Iterator[Interval]:
        table = parcels().assign(land_price=price * errors(seed, cluster is not None))
        found = housing.fit(table, cluster=cluster, seed=seed).estimates.to_frame()
        for row in found.itertuples():
            name = row.parameter
            group = tests if name in TESTS else "capital and supply elasticities"
            ends = row.lower, row.upper
            yield Interval(
                name, truth[name], row.estimate, *ends, group, scale=TESTS.get(name, np.nan)
            )

    return sample


def closest_translogs(share: Share) -> dict[str, float]:
    """What each polynomial form estimates: its weighted least-squares fit to the true shares."""
    real = real_arrays()
    capital, area = (np.linspace(axis[0], axis[-1], 300) for axis in housing.grid_for(real))
    by_capital, by_area = (
        np.exp(-0.5 * ((points[:, None] - values) / width) ** 2)
        for points, values, width in zip(
            (capital, area), (real.capital, real.area), housing.rule_of_thumb(real), strict=True
        )
    )
    root = np.sqrt(by_area @ by_capital.T).ravel()
    k, t = (each.ravel() for each in centred_logs(capital, area[:, None]))
    terms = {"k": k**0, "k2": 2 * k, "kt": t, "k3": 3 * k**2, "k2t": 2 * k * t, "kt2": t**2}
    matrix = np.column_stack(list(terms.values())) * root[:, None]
    target = share(capital, area[:, None]).ravel() * root
    truth = {"cobb_douglas:alpha": np.linalg.lstsq(matrix[:, :1], target)[0][0]}
    for form, count in {"translog_2": 3, "translog_3": 6}.items():
        values = np.linalg.lstsq(matrix[:, :count], target)[0]
        truth |= {f"{form}:{name}": value for name, value in zip(terms, values, strict=False)}
    return truth


def sigma_by(method: str, result: housing.Comparison) -> Interval:
    row = result.substitution.set_index("method").loc[method]
    sigma = row["corrected_sigma"]
    reach = special.stdtrit(result.estimates.degrees_of_freedom, 0.975)
    reach *= row["corrected_sigma_std_error"]
    return Interval(f"σ by {method}", SIGMA, sigma, sigma - reach, sigma + reach)


def compare_study() -> Sampler:
    price = exact_prices(ces)
    truth = closest_translogs(ces) | {"ces:alpha": ALPHA, "ces:sigma": SIGMA}

    def sample(seed: int) -> Iterator[Interval]:
        result = housing.compare(parcels().assign(land_price=price * errors(seed)), seed=seed)
        for row in result.estimates.to_frame().itertuples():
            form, _, term = row.parameter.partition(":")
            group = "CES" if form == "ces" else "closest Cobb-Douglas and translogs"
            scale = np.nan if term in ("alpha", "sigma", "k") else TESTS["quadratic"]
            values = truth[row.parameter], row.estimate, row.lower, row.upper
            yield Interval(row.parameter, *values, group, scale=scale)
        for method in ("cost_share", "cost_share_smoothed", "traditional_smoothed", "egs_smoothed"):
            yield sigma_by(method, result)

    return sample


def traditional_study() -> Sampler:
    """Land prices are exact and depend on location alone. Builders err in their capital."""
    table = parcels()
    towns = np.log(table["land_price"] / table["area"]).groupby(table["municipality"])
    level, within = towns.transform("mean"), towns.transform(lambda own: own - own.mean())

    def sample(seed: int) -> Iterator[Interval]:
        price = np.exp(level + np.random.default_rng([seed, 1]).choice(within, len(table)))
        capital = (ALPHA / (1 - ALPHA) * price) ** SIGMA * errors(seed)
        drawn = table.assign(land_price=price * table["area"], capital=capital * table["area"])
        result = housing.compare(drawn, controls=CONTROLS, bootstrap=FEWER_DRAWS, seed=seed)
        yield sigma_by("traditional", result)
        test = result.land_prices.set_index("model").loc["controlled"]
        slope, reach = test["estimate"], special.ndtri(0.975) * test["std_error"]
        yield Interval("test of constant returns", 0, slope, slope - reach, slope + reach, scale=1)

    return sample


def egs_study() -> Sampler:
    """Values are exact, and an error in the land price moves capital the other way."""
    price = exact_prices(ces)
    table = parcels().assign(value=parcels()["capital"] + price).drop(columns="capital")

    def sample(seed: int) -> Iterator[Interval]:
        drawn = table.assign(land_price=price * errors(seed))
        yield sigma_by("egs", housing.compare(drawn, bootstrap=FEWER_DRAWS, seed=seed))

    return sample


def _fit(truth: str, share: Share, cluster: str | None = None) -> Study:
    command = "`housing fit`" if cluster is None else "`housing fit --cluster`"
    return Study(command, f"Pittsburgh's parcels, {truth}", lambda: fit_study(share, cluster))


STUDIES = {
    "cobb_douglas": _fit("Cobb-Douglas", cobb_douglas),
    "ces": _fit("CES", ces),
    "irregular": _fit("an irregular technology", irregular),
    "clustered": _fit("Cobb-Douglas with errors by municipality", cobb_douglas, "municipality"),
    "compare": Study("`housing compare`", "Pittsburgh's parcels, CES", compare_study),
    "traditional": Study(
        "`housing compare`", "Pittsburgh's areas and towns, exact land prices", traditional_study
    ),
    "egs": Study("`housing compare`", "Pittsburgh's parcels, exact values", egs_study),
}

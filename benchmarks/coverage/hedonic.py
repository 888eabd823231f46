"""Hedonic prices on King County's attributes, and with an instrument on the simulator's markets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.coverage.study import Interval, Sampler, Study
from benchmarks.measure import DATA
from jaxcity import hedonic

SALES, PROPERTIES = 1000, 600
LOGGED = ["agglomeration", "sqft_living", "sqft_lot"]
ATTRIBUTES = [*LOGGED, "grade"]
CONTROLS = ["year", "waterfront", "view", "condition"]
TRAITS = ["bedrooms", "yr_built"]
KING_COUNTY = hedonic.Terms(
    "log(price)",
    " + ".join([*(f"log({name})" for name in LOGGED), "grade"]),
    linear=" + ".join([*CONTROLS, "C(zipcode)"]),
)
MARKET = hedonic.Terms(
    "rent",
    "log(agglomeration) + log(size)",
    linear="C(municipality) + C(year)",
    endogenous="log(agglomeration)",
    instrument="log(density_1830)",
)


def price_surface(sales: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log prices, their slopes by term and the controls' effects, from a fit to the real sales.

    The fit is no polynomial, but a ridge regression on 200 Gaussian bumps. Their width, of 1, 2 or
    4 standard deviations, and the penalty, from 1e-4 to 10, won a generalised cross-validation.
    """
    terms = np.column_stack([np.log(sales[LOGGED]), sales["grade"]])
    standard = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    centres = standard[np.random.default_rng(0).choice(len(sales), 200, replace=False)]
    bumps = np.exp(-cdist(standard, centres, "sqeuclidean") / 2)
    controls = sales[CONTROLS] - sales[CONTROLS].mean()
    design = np.column_stack([bumps, standard, controls, pd.get_dummies(sales["zipcode"])])
    penalty = np.diag(1e-4 * (np.arange(design.shape[1]) < len(centres)))
    found = np.linalg.solve(design.T @ design + penalty, design.T @ np.log(sales["price"]))
    sizes, line, shifts, _ = np.split(
        found, np.cumsum([*map(len, (centres, ATTRIBUTES, CONTROLS))])
    )
    heights = bumps * sizes
    slopes = line + heights @ centres - standard * heights.sum(axis=1, keepdims=True)
    return design @ found, slopes / terms.std(axis=0), shifts


def mean(fit: hedonic.Fit, name: str, kind: str) -> pd.Series:
    row = fit.attributes.set_index("attribute").loc[name]
    return row[[f"corrected_{kind}", f"{kind}_lower", f"{kind}_upper"]]


def effect(fit: hedonic.Fit, name: str, trait: str) -> pd.Series:
    row = fit.preferences.set_index(["attribute", "trait"]).loc[name, trait]
    return row[["estimate", "lower", "upper"]]


def king_county() -> Sampler:
    """All 21,613 sales are the population, and each keeps the size of its real residual."""
    folder = DATA / "king_county"
    sales = hedonic.potential(
        pd.read_csv(folder / "sales.csv"), pd.read_csv(folder / "jobs_2015.csv")
    )
    surface, slopes, shifts = price_surface(sales)
    noise = np.log(sales["price"].to_numpy()) - surface
    prices = slopes * (np.exp(surface) * np.cosh(noise))[:, None]
    prices[:, : len(LOGGED)] /= sales[LOGGED].to_numpy()
    alphas = prices * sales[ATTRIBUTES].to_numpy()
    traits = np.column_stack([np.ones(len(sales)), sales[TRAITS]])
    effects = np.linalg.lstsq(traits, alphas)[0][1:]

    def sampler(seed: int) -> Iterator[Interval]:
        random = np.random.default_rng(seed)
        rows = random.integers(len(sales), size=SALES)
        price = np.exp(surface[rows] + noise[rows] * random.choice([-1, 1], SALES))
        table = sales.iloc[rows].assign(price=price).reset_index(drop=True)
        fit = hedonic.fit(table, KING_COUNTY, traits=" + ".join(TRAITS), seed=seed)
        estimates = fit.estimates.to_frame().set_index("parameter")
        estimates = estimates[["corrected_estimate", "lower", "upper"]]
        for name, truth in zip(CONTROLS, shifts, strict=True):
            yield Interval(name, truth, *estimates.loc[name], "linear terms")
        # Some truths are close to 0, so each bias is a share of the quantity's typical size.
        for k, name in enumerate(ATTRIBUTES):
            for kind, truth, found in (
                ("slope", slopes[:, k], estimates.iloc[k]),
                ("alpha", alphas[:, k], mean(fit, name, "alpha")),
                ("implicit price", prices[:, k], mean(fit, name, "implicit_price")),
            ):
                quantity = f"mean {kind} of {name}"
                # The fit warns that this mean rests on a few remote sales.
                remote = quantity == "mean implicit price of agglomeration"
                group = quantity if remote else f"mean {kind}"
                yield Interval(quantity, truth.mean(), *found, group, scale=np.abs(truth).mean())
            for trait, truth in zip(TRAITS, effects[:, k], strict=True):
                scale = alphas[:, k].std() / sales[trait].std()
                found = effect(fit, name, trait)
                yield Interval(f"{name}:{trait}", truth, *found, "second stage", scale=scale)

    return sampler


def market() -> Sampler:
    """The simulator's tenants, whose mean alpha is that of one very large market."""
    alpha = hedonic.simulate_market(properties=200_000).alpha.mean()

    def sampler(seed: int) -> Iterator[Interval]:
        drawn = hedonic.simulate_market(properties=PROPERTIES, seed=seed)
        traits = "log(employees) + C(sector)"
        fit = hedonic.fit(drawn.properties, MARKET, traits=traits, tenants=drawn.tenants, seed=seed)
        yield Interval("mean alpha", alpha, *mean(fit, "agglomeration", "alpha"))
        for trait, truth in list(drawn.preferences.items())[1:]:
            yield Interval(trait, truth, *effect(fit, "agglomeration", trait), "second stage")

    return sampler


STUDIES = {
    "king_county": Study("`hedonic fit`", f"{SALES:,} of King County's sales", king_county),
    "market": Study(
        "`hedonic fit --instrument`", f"simulated markets of {PROPERTIES} properties", market
    ),
}

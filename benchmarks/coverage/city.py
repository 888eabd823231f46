"""The city's estimators on Berlin (Ahlfeldt, Redding, Sturm and Wolf's data), at its parameters."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from benchmarks.coverage.study import Interval, Sampler, Study
from benchmarks.measure import DATA
from jaxcity import JaxcityError, city

CENTRE, CENTRAL_KM = (24.0, 20.3), 5.5
PARAMS = city.Params()
TRUTH = {name: getattr(PARAMS, name) for name in ("nu", "epsilon", "delta", "eta", "rho")}
TRUTH["lambda"] = PARAMS.lambda_
BAND_EFFECTS = np.array([-0.5, -0.4, -0.3, -0.25, -0.2, -0.1, 0])
COMMUTERS, PAIR_NOISE, TARGET_NOISE = 100_000, 0.3, 0.05


def central_blocks() -> pd.DataFrame:
    blocks = pd.read_csv(DATA / "berlin" / "blocks_2006.csv")
    blocks["km"] = np.hypot(blocks["x"] - CENTRE[0], blocks["y"] - CENTRE[1])
    return blocks[blocks["km"] <= CENTRAL_KM].reset_index(drop=True)


def zones() -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = DATA / "berlin"
    return pd.read_csv(folder / "zones_2006.csv"), pd.read_csv(
        folder / "times_2006.csv", index_col=0
    )


def intervals(
    table: pd.DataFrame, truth: Mapping[str, float], prefix: str = "", group: str = ""
) -> Iterator[Interval]:
    for row in table.itertuples():
        found = truth[row.parameter], row.estimate, row.lower, row.upper
        robust = prefix == "cells: " and row.parameter not in ("nu", "epsilon")
        yield Interval(prefix + row.parameter, *found, group=group, robust=robust)


def walls() -> Sampler:
    blocks = central_blocks()

    def sample(seed: int) -> Iterator[Interval]:
        wall = city.simulate_division(blocks, seed=seed)
        tables, exposed = [wall.before, wall.after], pd.DataFrame()
        with contextlib.suppress(JaxcityError):
            fit = city.estimate(tables, centre=CENTRE, survey=wall.survey)
            yield from intervals(fit.to_frame(), TRUTH, "cells: ")
            # A weak result has made the other estimate already.
            exposed = fit.variants.query("variant == 'exposure instruments'")
        with contextlib.suppress(JaxcityError):
            if exposed.empty:
                exposed = city.estimate(
                    tables, survey=wall.survey, instruments="exposure"
                ).to_frame()
            yield from intervals(exposed, TRUTH, "exposure: ")

    return sample


def bands() -> Sampler:
    """Known effects in the default bands, under the shocks that `simulate_division` draws."""
    west = central_blocks().query("side == 'west'")
    places = west[["x", "y"]].to_numpy()
    near = np.linalg.norm(places - places[:, None], axis=2) <= 0.25
    band = np.searchsorted([1.25, 1.75, 2.25, 2.75, 3.25, 3.75], west["km"], side="right")

    def sample(seed: int) -> Iterator[Interval]:
        own, drawn = np.random.default_rng(seed).normal(size=(2, len(west)))
        shocks = np.sqrt(0.75) * own + np.sqrt(0.25 / near.sum(axis=1)) * (near @ drawn)
        after = west.assign(
            floor_price=west["floor_price"] * np.exp(BAND_EFFECTS[band] + shocks / 5)
        )
        table = city.fit_did(west, after, centre=CENTRE, outcome="floor_price").estimates.to_frame()
        truth = dict(zip(table["parameter"], BAND_EFFECTS, strict=False))
        return intervals(table, truth, group="six bands")

    return sample


def flows() -> Sampler:
    """A survey of the model's own flows, where each pair also has a taste of its own."""
    locations, times = zones()
    minutes, jobs, homes = times.to_numpy(), locations["jobs"], locations["residents"]
    means = np.exp(-PARAMS.nu * minutes)
    for _ in range(200):
        means *= jobs.to_numpy() / means.sum(axis=0)
        means *= (homes.to_numpy() / means.sum(axis=1))[:, None]
    means *= COMMUTERS / means.sum()
    home, work = np.indices(means.shape).reshape(2, -1)
    pairs = pd.DataFrame({"residence": home, "workplace": work, "minutes": minutes.ravel()})

    def sample(seed: int) -> Iterator[Interval]:
        random = np.random.default_rng(seed)
        tastes = random.lognormal(0, PAIR_NOISE, means.size)
        fit = city.fit_gravity(pairs.assign(commuters=random.poisson(means.ravel() * tastes)))
        row = fit.estimates.to_frame().iloc[0]
        yield Interval("nu", PARAMS.nu, fit.nu, *np.sort(np.abs([row["lower"], row["upper"]])))

    return sample


def wages() -> Sampler:
    """The variance of log wages, from a survey of 5,000."""
    locations, times = zones()
    found = city.fundamentals(locations, times=times).tables()["locations"]
    variance, count = np.log(found["wage"]).var(ddof=0), 5000

    def sample(seed: int) -> Iterator[Interval]:
        seen = variance * np.random.default_rng(seed).chisquare(count) / count
        error = seen * np.sqrt(2 / count)
        fit = city.fundamentals(
            locations, times=times, wage_variance=seen, wage_variance_error=error
        )
        value, reach = (
            fit.parameters["epsilon"],
            1.96 * fit.covariance.at["epsilon", "epsilon"] ** 0.5,
        )
        yield Interval("epsilon", PARAMS.epsilon, value, value - reach, value + reach)

    return sample


def targets() -> Sampler:
    """The wall's outcomes, each measured with an independent error."""
    locations, times = zones()
    wall = {"times": times, "barrier": "side"}
    after = city.counterfactual(locations, **wall).tables()["locations"].set_index("id")
    after = after[["jobs", "residents", "floor_price"]]

    def sample(seed: int) -> Iterator[Interval]:
        seen = after * np.random.default_rng(seed).lognormal(0, TARGET_NOISE, after.shape)
        fit = city.fit_targets(
            locations, targets=seen.reset_index(), free=["lambda", "eta"], **wall
        )
        return intervals(fit.estimates.to_frame(), TRUTH, group="lambda, eta")

    return sample


STUDIES = {
    "estimate": Study("`city estimate`", "Berlin's central blocks", walls),
    "did": Study("`city did`", "Berlin's central western blocks", bands),
    "gravity": Study("`city gravity`", "Berlin's zones", flows),
    "wages": Study("`city invert --wage-variance`", "Berlin's zones", wages),
    "calibrate": Study("`city calibrate`", "Berlin's zones", targets),
}

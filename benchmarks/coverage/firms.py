"""The firms' estimates and scenario effects, on Mississauga's locations and its firms of 2018.

The truth is the default fit to the real register. Each sample draws 2019 from it, with shocks
that all firms of a zone share.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.coverage.study import Interval, Sampler, Study
from benchmarks.measure import DATA
from jaxcity import firms

# Standard deviations by zone, and by zone and sector, in each event's index. The real register's
# exits, moves and growth vary about as much between zones, beyond chance.
SHOCKS = {"exit": (0.2, 0.1), "move": (0.5, 0.3), "growth": (0.01, 0.01)}
DESTINATION_SHOCK = 0.5
YEARS = 2
LARGE_ZONE, LARGE_SECTOR = 100, 150  # firms


def with_shocks(model: firms.Model) -> firms.Model:
    """The model with a term EVENT_shock in each event, whose coefficient is 1."""
    saved = model.to_json()
    for event, formula in saved["formulas"].items():
        name = f"{event}_shock"
        formula["terms"] += f" + {name}"
        formula["columns"].append({"name": name, "term": name, "factors": [[name, None]]})
    shocks = {f"{event}:{event}_shock": 1.0 for event in model.formulas}
    formulas = firms.Model.from_json(saved).formulas
    return replace(model, formulas=formulas, parameters={**model.parameters, **shocks})


class Mississauga:
    """The real fit, and registers drawn from it."""

    def __init__(self, broad_sectors: bool = False) -> None:
        folder = DATA / "mississauga"
        real = pd.read_csv(folder / "firms.csv", dtype={"firm": str, "sector": str}).dropna()
        real = real[real["sector"].str.fullmatch(r"\d\d")]
        if broad_sectors:
            real = real.assign(sector=real["sector"].str[0].replace({"1": "2", "9": "8"}))
        self.region = firms.Region(pd.read_csv(folder / "locations.csv"))
        self.start = real[real["year"] == 2018]
        self.truth = firms.fit(real, self.region)
        self.zone = self.start["location"].map(self.region.locations.set_index("id")["zone"])
        self.shocked = with_shocks(self.truth)

    def register(self, seed: int) -> pd.DataFrame:
        random, places = np.random.default_rng(seed), self.region.locations

        def shock(groups: pd.Series, deviation: float) -> np.ndarray:
            codes = pd.factorize(groups)[0]
            return random.normal(0, deviation, codes.max() + 1)[codes]

        shocks = {}
        for event, (by_zone, by_cell) in SHOCKS.items():
            drawn = shock(self.zone, by_zone) + shock(self.zone + self.start["sector"], by_cell)
            # A rare event keeps its mean chance, so that the truth holds on average over shocks.
            shocks[f"{event}_shock"] = drawn - (event != "growth") * (by_zone**2 + by_cell**2) / 2
        region = firms.Region(places.assign(choice_shock=shock(places["zone"], DESTINATION_SHOCK)))
        run = firms.simulate(
            self.start.assign(**shocks), region, self.shocked, years=1, replications=1, seed=seed
        )
        return pd.concat([self.start, run.firms.drop(columns="replication")], ignore_index=True)


def estimates() -> Sampler:
    city = Mississauga()
    truth, real = city.truth.parameters, city.truth.estimates
    # Smaller sectors share equations, in groups that change between samples and have no one truth.
    sizes = city.start["sector"].value_counts()
    large = {f"{sector}]" for sector in sizes.index[sizes >= LARGE_SECTOR]}
    by_sector = {name.partition("[")[0] for name in truth if "[" in name}
    names = [
        n for n in truth if n.partition("[")[2] in large or ("[" not in n and n not in by_sector)
    ]
    # Many coefficients are near 0, so a bias is a share of at least the standard error.
    floor = np.copysign(np.fmax(np.abs(real.values), real.std_errors), real.values)
    scale = dict(zip(real.names, floor, strict=True))

    def sample(seed: int) -> Iterator[Interval]:
        table = firms.fit(city.register(seed), city.region).estimates.to_frame()
        table = table.set_index("parameter")[["estimate", "lower", "upper"]]
        for name in names:
            # A sector that has no move in this sample uses the shared constant.
            used = name if name in table.index else name.partition("[")[0]
            found = table.reindex([used]).iloc[0]
            yield Interval(name, truth[name], *found, _group(name), scale=scale[name])

    return sample


def _group(name: str) -> str:
    event, _, term = name.partition("[")[0].partition(":")
    if event == "growth":
        return "growth: " + (
            "beta and sigma" if term in ("beta", "sigma") else "constant and place"
        )
    return event


def plan(places: pd.DataFrame) -> firms.Scenario:
    """A business park of 100 sites in L5N, and rides to and from L4W a quarter faster."""
    centres = places.groupby("zone")[["lon", "lat"]].mean()
    east, north = (offsets.ravel() for offsets in np.mgrid[-5:5, -5:5] * 0.001)
    park = {"id": [f"park{number}" for number in range(100)], "zone": "L5N"}
    park |= {"lon": centres["lon"]["L5N"] + east, "lat": centres["lat"]["L5N"] + north}
    per_degree = 111.2 * np.array([np.cos(np.radians(centres["lat"].mean())), 1.0])
    km = cdist(centres * per_degree, centres * per_degree)
    offsets = (places[["lon", "lat"]] - centres.loc[places["zone"]].to_numpy()) * per_degree
    np.fill_diagonal(km, np.hypot(offsets["lon"], offsets["lat"]).groupby(places["zone"]).mean())
    speeds, served = firms.Settings(), centres.index == "L4W"
    ride = speeds.access_minutes + 60 * km / speeds.ride_speed
    ride *= np.where(served[:, None] | served, 0.75, 1.0)
    minutes = np.minimum(ride, 60 * km / speeds.walk_speed)
    times = pd.DataFrame(minutes, index=centres.index, columns=centres.index)
    return firms.Scenario(locations=pd.DataFrame(park), times=times)


def effects() -> Sampler:
    """Each sample's model runs from the register of 2018, so that all have one true effect."""
    city = Mississauga(broad_sectors=True)
    scenario, counts = plan(city.region.locations), city.zone.value_counts()
    zones = counts.index[counts >= LARGE_ZONE]

    def last_year(call: Callable[..., Any], model: firms.Model, **options: int) -> pd.DataFrame:
        found = call(city.start, city.region, model, years=YEARS, scenario=scenario, **options)
        return found.zone_effects.groupby("zone").last().loc[zones]

    runs = [
        last_year(firms.simulate, city.truth, replications=100, draws=0, seed=2**40 + part)
        for part in range(10)
    ]
    methods = {
        "simulated": (firms.simulate, sum(runs) / len(runs)),
        "mean field": (firms.forecast, last_year(firms.forecast, city.truth, draws=0)),
    }

    def sample(seed: int) -> Iterator[Interval]:
        model = firms.fit(city.register(seed), city.region)
        for label, (call, truth) in methods.items():
            # The seed of the register would replay its luck.
            found = last_year(call, model, seed=seed + 2**32)
            for measure in ("firms", "jobs"):
                known = truth[f"{measure}_effect"]
                columns = [f"{measure}_{name}" for name in ("effect", "lower", "upper")]
                for zone in zones:
                    yield Interval(
                        f"{label} {measure} in {zone}",
                        known[zone],
                        *found.loc[zone, columns],
                        f"{label} effect on {measure}",
                        scale=known.abs().max(),
                    )

    return sample


STUDIES = {
    "fit": Study("`firms fit`", "Mississauga's locations", estimates),
    "effects": Study("`firms simulate`, `forecast`", "Mississauga's locations", effects),
}

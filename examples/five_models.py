"""One generated region, and one new line, through all five models.

Builders bound the supply of floor space. The city turns the line into commuting access and
spillovers, block by block. Those columns are attributes in households' bids, in office rents and
in firms' choices. The data is drawn here from known slopes, which each fit is shown beside.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxcity import auction, city, firms, hedonic, housing
from jaxcity.io import write_table

ATTRIBUTES = ["commuting_access", "production_spillover", "residential_spillover"]
FAMILY_DENSITY, RENT_ELASTICITY, FIRM_PULL = -0.6, 0.12, 0.8
random = np.random.default_rng(0)


def supply_elasticity() -> float:
    fit = housing.fit(housing.simulate(housing.ces(0.65, 1.0), 2_000, noise=0.1), bootstrap=0)
    bound = fit.estimates.parameters["long_run_supply_elasticity"]
    print(f"housing: the long-run supply elasticity is {bound:.2f} (true {0.65 / 0.35:.2f}).")
    # That is for building on empty land. A standing city responds far less.
    return min(0.3, bound)


def open_a_line(
    blocks: pd.DataFrame, supply: float
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The blocks before and after, and which of them are near a station."""
    baseline = city.invert(city.from_frame(blocks), city.Params(supply_elasticity=supply))
    east = np.linspace(-5, 5, 7)
    stops = KDTree(blocks[["x", "y"]]).query(np.column_stack([east, 0 * east]))[1]
    line = pd.DataFrame({"line": "east-west", "id": blocks["id"][stops], "minutes": east + 5})
    scenario = city.scenario_from_frames(baseline, blocks, lines=line, line_wait=3.0)
    solution = city.solve(baseline, scenario)
    print(f"city: at {supply:g}, the line changes utility by {solution.utility_change - 1:+.2%}.")
    near = KDTree(blocks[["x", "y"]].iloc[stops]).query(blocks[["x", "y"]])[0] < 0.6
    columns = ["id", "x", "y", "district", *ATTRIBUTES]
    return city.to_frame(baseline, blocks)[columns], city.to_frame(solution, blocks)[columns], near


def who_lives_there(before: pd.DataFrame, after: pd.DataFrame, near: np.ndarray) -> pd.DataFrame:
    homes = before.sample(4_000, replace=True, random_state=random).drop(columns="id")
    access, density = (
        np.log(homes[name]) for name in ("commuting_access", "residential_spillover")
    )
    family = 0.2 * (access - access.mean()) + FAMILY_DENSITY * (density - density.mean())
    homes["household"] = np.where(family > random.logistic(size=len(homes)), "family", "couple")
    terms = "log(commuting_access) + log(residential_spillover)"
    model = auction.fit(homes, bidder="household", bid=terms, method="ellickson")
    old, shares = (auction.predict(model, blocks).dwellings for blocks in (before, after))
    change = (shares["share:family"] - old["share:family"])[near]
    slope = model.estimates.parameters["family:log(residential_spillover)"]
    print(
        f"auction: families' bids have a slope of {slope:.2f} in density (true {FAMILY_DENSITY}). "
        f"Their share near the stations changes by {100 * change.mean():+.1f} points."
    )
    return shares


def office_rents(before: pd.DataFrame, after: pd.DataFrame, near: np.ndarray) -> None:
    offices = before.assign(size=random.lognormal(6, 0.5, len(before)))
    offices["rent"] = offices["size"] * offices["production_spillover"] ** RENT_ELASTICITY
    offices["rent"] *= random.lognormal(0, 0.05, len(offices))
    terms = hedonic.Terms("log(rent)", "log(production_spillover) + log(size)")
    slopes = hedonic.fit(offices, terms, bootstrap=0).implicit_prices["log(production_spillover)"]
    growth = np.log(after["production_spillover"] / before["production_spillover"])
    print(
        f"hedonic: rents have an elasticity of {slopes.mean():.3f} to nearby jobs (true "
        f"{RENT_ELASTICITY}). Near the stations, the new ones are worth "
        f"{(slopes * growth)[near].mean():.1%} of the rent."
    )


def register(sites: pd.DataFrame, count: int = 4_000) -> pd.DataFrame:
    """Four years in which firms close, are replaced, grow, and move towards commuting access."""
    km = cdist(sites[["x", "y"]], sites[["x", "y"]])
    appeal = FIRM_PULL * np.log(sites["commuting_access"].to_numpy()) - np.sqrt(km)
    np.fill_diagonal(appeal, -np.inf)
    firm, site = np.arange(count), random.integers(len(sites), size=count)
    size, years = random.lognormal(2, 0.8, count), []
    for year in range(2020, 2024):
        columns = {"firm": firm.astype(str), "size": size, "location": sites["id"].to_numpy()[site]}
        years.append(pd.DataFrame(columns).assign(year=year, sector="services"))
        closes, moves = random.random((2, count)) < [[0.05], [0.3]]
        site = site.copy()
        site[moves] = (appeal[site[moves]] + random.gumbel(size=(moves.sum(), len(km)))).argmax(
            axis=1
        )
        firm = np.where(closes, firm + count, firm)
        size = size * random.lognormal(0, 0.1, count)
    return pd.concat(years, ignore_index=True)


def where_firms_go(before: pd.DataFrame, after: pd.DataFrame, near: np.ndarray) -> pd.DataFrame:
    zone = np.where(near, "by_the_line", before["district"])
    history, region = register(before), firms.Region(before.assign(zone=zone))
    choice = "sqrt(distance) + log(commuting_access)"
    model = firms.fit(history, region, exit="1", move="1", choice=choice, growth="1", pooled=True)
    scenario = firms.Scenario(locations=after.assign(zone=zone))
    effects = firms.simulate(history, region, model, years=5, scenario=scenario).zone_effects
    slope = model.estimates.to_frame().set_index("parameter").loc["choice:log(commuting_access)"]
    last = effects[effects["zone"] == "by_the_line"].sort_values("year").iloc[-1]
    print(
        f"firms: movers' slope in commuting access is {slope['estimate']:.2f} ± "
        f"{slope['std_error']:.2f} (true {FIRM_PULL}). After five years the line has drawn "
        f"{last['jobs_effect']:.0f} jobs ({last['jobs_lower']:.0f} to {last['jobs_upper']:.0f}) to "
        f"the {last['jobs_baseline']:,.0f} near its stations."
    )
    return effects


def main(out: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    change = open_a_line(city.simulate_locations(400, radius_km=6), supply_elasticity())
    tables = {"before": change[0], "after": change[1], "households": who_lives_there(*change)}
    office_rents(*change)
    tables["firms"] = where_firms_go(*change)
    out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_table(table, out / f"{name}.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("five_models"))
    main(parser.parse_args().out)

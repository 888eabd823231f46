"""The firm simulation at the paper's size, against a plain NumPy loop over firms.

Run as ``python -m benchmarks.firms [--quick]``. Each simulation has a process of its own, with no
compilation cache. The loop runs a sample of one year's firms, and is extrapolated.
"""

import argparse
import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from benchmarks.measure import in_process, print_machine, print_table, verdict
from jaxcity import firms

PAPER = {"firms": 95_000, "locations": 70_000, "zones": 433, "sectors": 12}
QUICK = {"firms": 6_000, "locations": 4_000, "zones": 40, "sectors": 4}
YEARS, REPLICATIONS = 8, 10
SAMPLED_FIRMS, SAMPLED_LOCATIONS = 12_000, 500


def simulate(size, replications):
    """Time ``simulate`` from tables to tables, with sector totals, and print the result as JSON."""
    register, region, model = firms.simulate_register(**size, years=1)
    jobs = register.groupby("sector", as_index=False)["size"].sum()
    totals = pd.concat(
        jobs.assign(year=register["year"].max() + step, jobs=jobs["size"] * 1.005**step)
        for step in range(1, YEARS + 1)
    )
    groups = []
    start = time.perf_counter()
    run = firms.simulate(
        register,
        region,
        model,
        years=YEARS,
        replications=replications,
        totals=totals,
        progress=lambda _: groups.append(time.perf_counter()),
    )
    end = time.perf_counter()
    events = run.accounts[["moves", "births"]].sum() / (YEARS * replications)
    compiled = (end - groups[-1]) / (replications / len(groups))
    print(json.dumps({"seconds": end - start, "replication": compiled, **events}))


def loop_over_firms(size):
    """Seconds a year for the events, and for centrality, extrapolated from samples.

    The loop is given its best case: each sector's utilities, without distance, are ready made.
    """
    register, region, model = firms.simulate_register(**size, years=1)
    random, places = np.random.default_rng(0), region.locations
    x, y, kind = places["x"].to_numpy(), places["y"].to_numpy(), pd.factorize(places["type"])[0]
    location = pd.Index(places["id"]).get_indexer(register["location"])
    sector, jobs = (
        pd.factorize(register["sector"], sort=True)[0],
        register["size"].to_numpy().copy(),
    )
    room = places["capacity"].to_numpy() - np.bincount(location, jobs, len(places))
    age = (register["year"] - register["founded"] + 1).to_numpy()
    own = {
        name: [model.parameters[f"{name}[{label}]"] for label in model.sectors]
        for name in ("exit:constant", "move:constant", "choice:sqrt(distance)", "formation:rate")
    }
    slopes = {
        event: np.array([model.parameters[f"{event}:{name}"] for name in spec.names])
        for event, spec in model.formulas.items()
    }
    attributes = random.random((len(places), 4)) * [1, 1, 1, 0.5]
    appeal = random.normal(0, 0.5, (size["sectors"], len(places)))

    sample = range(min(SAMPLED_FIRMS, len(register)))
    start = time.perf_counter()
    for firm in sample:
        here, s = location[firm], sector[firm]
        terms = np.array([np.log(jobs[firm]), 0.0, 1 / age[firm], *attributes[here]])
        if random.random() < own["formation:rate"][s]:
            feasible = np.flatnonzero((room >= 2.0) & (kind == kind[here]))
            room[random.choice(feasible)] -= 2.0
        if random.random() < 1 / (1 + np.exp(-own["exit:constant"][s] - terms @ slopes["exit"])):
            room[here] += jobs[firm]
            continue
        shock = attributes[here] @ slopes["growth"] + 0.15 * random.normal()
        jobs[firm] = np.exp(1.3 + 0.98 * (terms[0] - 1.3) + shock)
        index = own["move:constant"][s] + np.delete(terms, 2) @ slopes["move"]
        if random.random() < 1 / (1 + np.exp(-index)):
            feasible = np.flatnonzero((room >= jobs[firm]) & (kind == kind[here]))
            if len(feasible):
                km = np.sqrt((x[feasible] - x[here]) ** 2 + (y[feasible] - y[here]) ** 2)
                utility = appeal[s, feasible] + own["choice:sqrt(distance)"][s] * np.sqrt(km)
                weight = np.cumsum(np.exp(utility - utility.max()))
                location[firm] = feasible[np.searchsorted(weight, random.random() * weight[-1])]
                room[location[firm]] -= jobs[firm]
    events = (time.perf_counter() - start) * len(register) / len(sample)

    position = np.column_stack([x, y])
    start = time.perf_counter()
    for rows in np.array_split(position[:SAMPLED_LOCATIONS], SAMPLED_LOCATIONS // 10):
        (1 / np.maximum(cdist(rows, position), 0.05)) @ room
    return events, (time.perf_counter() - start) * len(places) / SAMPLED_LOCATIONS


def measured(size, replications):
    command = [
        sys.executable,
        "-m",
        "benchmarks.firms",
        "--child",
        json.dumps([size, replications]),
    ]
    process = in_process(command, JAX_ENABLE_COMPILATION_CACHE="false")
    return json.loads(process.output) | {"peak": process.peak_gb}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small region, to try the script")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.child:
        return simulate(*json.loads(arguments.child))
    size = QUICK if arguments.quick else PAPER
    print_machine()
    print(", ".join(f"{count:,} {name}" for name, count in size.items()), f"and {YEARS} years\n")
    ours = measured(size, REPLICATIONS)
    events, centrality = (YEARS * REPLICATIONS * each for each in loop_over_firms(size))
    ratio = (events + centrality) / ours["seconds"]
    print_table(
        [f"{REPLICATIONS} replications", "result", "target", ""],
        [
            [
                "jaxcity, compilation included",
                f"{ours['seconds']:.1f} s",
                "120 s",
                verdict(ours["seconds"] <= 120),
            ],
            ["peak memory", f"{ours['peak']:.2f} GB", "4 GB", verdict(ours["peak"] < 4)],
            ["NumPy loop, extrapolated", f"{events + centrality:.0f} s", "", ""],
            ["of which centrality", f"{centrality:.0f} s", "", ""],
            ["speed-up", f"{ratio:.1f}", "20", verdict(ratio >= 20)],
            [
                "speed-up if the loop's centrality were free",
                f"{events / ours['seconds']:.1f}",
                "",
                "",
            ],
        ],
    )
    larger = size | {"firms": 10 * size["firms"]}
    runs = [(size, REPLICATIONS, ours)]
    runs.append((larger, count := REPLICATIONS if arguments.quick else 2, measured(larger, count)))
    print_table(
        [
            "firms",
            "replications",
            "moves and births a year",
            "s in all",
            "s a replication, compiled",
            "GB",
        ],
        [
            [
                f"{each['firms']:,}",
                replications,
                f"{run['moves'] + run['births']:,.0f}",
                f"{run['seconds']:.1f}",
                f"{run['replication']:.2f}",
                f"{run['peak']:.2f}",
            ]
            for each, replications, run in runs
        ],
    )
    return None


if __name__ == "__main__":
    main()

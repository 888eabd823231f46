"""The city's speed and memory: python -m benchmarks.city [--only PART ...] [--quick]

Times are in passes, measured in the same run. It runs unchanged on a GPU.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks import city_leads, city_peers, city_scale
from benchmarks.measure import (
    DATA,
    in_process,
    one_pass,
    print_machine,
    print_table,
    timed,
    verdict,
)
from jaxcity import city
from jaxcity.cli.hardware import tune_cpu_compiler

PARTS = ("berlin", "command", "peers", "leads", "memory", "large", "metropolis")


def compiled(function, *arguments):
    """The seconds to trace and compile, the median seconds to run, and the result."""
    compiling, program = timed(lambda: jax.jit(function).lower(*arguments).compile())
    return compiling, *timed(lambda: program(*arguments), repeats=3)


def utility(factors, baseline, barrier):
    result = city.solve(baseline, city.Scenario(productivity=factors, barrier=barrier))
    return result.utility_change, result


def berlin(frame, unit):
    observed, ones = city.from_frame(frame), np.ones(len(frame))
    wall = pd.factorize(frame["side"])[0]
    rows = []

    def report(name, compiling, seconds, iterations, target):
        met = "" if target is None else f"{target:.0f}: {verdict(seconds / unit <= target)}"
        rows.append([name, f"{seconds:.1f}", f"{seconds / unit:,.0f}", iterations, compiling, met])

    compiling, seconds, baseline = compiled(city.invert, observed)
    report("inversion", f"{compiling:.1f}", seconds, baseline.iterations, 60)
    compiling, solving, (_, result) = compiled(utility, ones, baseline, wall)
    report("counterfactual: the wall", f"{compiling:.1f}", solving, result.iterations, 150)
    both = jax.value_and_grad(lambda *given: utility(*given)[0])
    compiling, seconds, (_, gradient) = compiled(both, ones, baseline, wall)
    name = f"its value and gradient in {len(frame):,} productivities"
    report(name, f"{compiling:.1f}", seconds, "", min(260, 2 * solving / unit))

    # Each difference starts from the solution, as a careful user's would.
    def nudged(block, step):
        scenario = city.Scenario(
            productivity=ones + step * (np.arange(len(ones)) == block), barrier=wall
        )
        return city.solve(baseline, scenario, start=result).utility_change

    jax.block_until_ready(nudged(0, 0.0))
    blocks, step = np.argsort(frame["jobs"].to_numpy())[[-1, -50]], 1e-4
    seconds, slopes = timed(
        lambda: [(nudged(k, step) - nudged(k, -step)) / (2 * step) for k in blocks]
    )
    name = f"central differences, extrapolated from {len(blocks)} blocks"
    report(name, "", seconds / len(blocks) * len(frame), "", None)
    print_table(["Berlin", "seconds", "passes", "iterations", "compile, s", "target"], rows)
    error = np.abs(np.array(slopes) / gradient[blocks] - 1).max()
    print(f"Those differences agree with the gradient to {error:.0e}.\n")


def command(path, unit):
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        line = [sys.executable, "-m", "jaxcity", "city", "solve", path, "--barrier", "side"]
        for name, target in (("cold", 1000), ("cache warm", 500)):
            run = in_process(
                [*line, "--out", f"{scratch}/wall"], JAX_COMPILATION_CACHE_DIR=f"{scratch}/cache"
            )
            passes = run.seconds / unit
            met = verdict(passes <= target and run.peak_gb <= 6)
            rows.append(
                [
                    name,
                    f"{run.seconds:.1f}",
                    f"{passes:.0f}",
                    f"{run.peak_gb:.1f}",
                    f"{target:,} and 6 GB: {met}",
                ]
            )
        summary = json.loads(Path(scratch, "wall/summary.json").read_text())
    print_table(["the whole command", "seconds", "passes", "peak GB", "target"], rows)
    print(f"Utility changes by the factor {summary['utility_change']:.10f}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument(
        "--plain-compiler", action="store_true", help="without the commands' XLA flags"
    )
    options = parser.parse_args()
    if not options.plain_compiler:
        tune_cpu_compiler()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.filterwarnings("ignore", ".*Residents are scaled")
    path = DATA / "berlin" / ("blocks_2006_sample.csv" if options.quick else "blocks_2006.csv")
    frame = pd.read_csv(path)

    print_machine()
    unit = one_pass()
    print(f"A pass takes {1000 * unit:.0f} ms.\n")
    parts = {
        "berlin": lambda: berlin(frame, unit),
        "command": lambda: command(path, unit),
        "peers": lambda: city_peers.compare(
            frame, unit, (100, 200) if options.quick else (1000, 2000)
        ),
        "leads": lambda: city_leads.measure(frame, unit),
        "memory": lambda: city_scale.within_memory(path, unit),
        "large": lambda: city_scale.large_city(1500 if options.quick else 40_000, unit),
        "metropolis": lambda: city_scale.one_iteration(5000 if options.quick else 123_000, unit),
    }
    for part in options.only:
        parts[part]()


if __name__ == "__main__":
    main()

"""GMM for the city: exact derivatives against other ways to the same minimum, then Berlin."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import jax
import pandas as pd

from benchmarks.estimation_derivatives import UNLIKE_BERLIN, derivatives
from benchmarks.measure import DATA, in_process, one_pass, print_machine, print_table, verdict
from jaxcity import city


def berlin(quick):
    blocks = pd.read_csv(DATA / "berlin" / f"blocks_2006{'_sample' * quick}.csv")
    division = city.simulate_division(blocks)
    figures = "short_commute_share", "short_commute_error", "wage_variance", "wage_variance_error"
    options = [f"--{name.replace('_', '-')}={getattr(division.survey, name)}" for name in figures]
    # Starting at the defaults would start at the truth.
    options += [f"--set={name}={value}" for name, value in UNLIKE_BERLIN.items()]
    unit = one_pass(len(blocks))
    with tempfile.TemporaryDirectory() as scratch:
        before, after, out = (Path(scratch, name) for name in ("before.csv", "after.csv", "out"))
        division.before.to_csv(before, index=False)
        division.after.to_csv(after, index=False)
        command = ["city", "estimate", before, after, "--centre=24.0,20.3", *options, "--out", out]
        run = in_process(
            [sys.executable, "-m", "jaxcity", *command], JAX_ENABLE_COMPILATION_CACHE="0"
        )
        warnings = json.loads((out / "summary.json").read_text())["warnings"]
    print(run.output.partition("Pass them")[0], *warnings, "", sep="\n")
    print(f"The true values are the defaults, {city.Params()}.")
    print(
        f"{len(blocks):,} blocks, {len(division.after):,} western. A pass is {unit * 1e3:.1f} ms.\n"
    )
    passes = run.seconds / unit
    print_table(
        ["the whole command, with compiling and the report", "measured", "target"],
        [
            ("seconds", f"{run.seconds:.0f}", ""),
            ("passes", f"{passes:,.0f}", f"8,000: {verdict(passes <= 8000)}"),
            ("peak GB", f"{run.peak_gb:.1f}", f"8: {verdict(run.peak_gb <= 8)}"),
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--only", choices=["derivatives", "berlin"])
    parser.add_argument("--size", type=int, default=1500, help="locations in the comparison")
    parser.add_argument("--budget", type=float, default=60, help="seconds for each search")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    if options.only != "berlin":
        derivatives(*((600, 10) if options.quick else (options.size, options.budget)))
    if options.only != "derivatives":
        berlin(options.quick)


if __name__ == "__main__":
    main()

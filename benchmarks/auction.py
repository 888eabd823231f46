"""The auction's speed beside finite differences and Biogeme, its scale, and its coverage.

python -m venv ../biogeme && ../biogeme/bin/pip install biogeme
python -m benchmarks.auction --biogeme ../biogeme/bin/python
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

from benchmarks import auction_coverage, auction_scale
from benchmarks.measure import DATA, print_machine, print_table, timed, verdict
from jaxcity import auction
from jaxcity.auction import search
from jaxcity.inference._surface import LikelihoodSurface

ATTRIBUTES = ["floor_area", "quality", "metro_km", "centre_minutes", "zone_income"]
PARTS = ("speed", "fitting", "memory", "coverage")


class FiniteDifferences(LikelihoodSurface):
    """The same compiled likelihood: a central gradient, and the cheapest (forward) Hessian."""

    def derivatives(self, values):
        steps = 1e-5 * np.eye(len(values))
        height = self.height(values)
        up, down = (np.array([self.height(values + s * step) for step in steps]) for s in (1, -1))
        hessian = np.diag(up + down - 2 * height)
        for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
            both = self.height(values + steps[i] + steps[j])
            hessian[i, j] = hessian[j, i] = both - up[i] - up[j] + height
        return height, (up - down) / 2e-5, hessian / 1e-10


def santiago(quick: bool) -> pd.DataFrame:
    """Standardised attributes, which finite differences and Biogeme need. jaxcity does not."""
    table = pd.read_csv(DATA / "santiago" / "dwellings.csv").iloc[:: 20 if quick else 1]
    scaled = (table[ATTRIBUTES] - table[ATTRIBUTES].mean()) / table[ATTRIBUTES].std()
    winner = pd.factorize(table["household_type"], sort=True)[0]
    return scaled.assign(winner=winner, price=np.log(table["rent"]))


def fit(table: pd.DataFrame) -> float:
    bid = " + ".join(ATTRIBUTES)
    model = auction.fit(table, bidder="winner", bid=bid, price="price", fixed={"gamma": 1.0})
    return model.estimates.statistics["log_likelihood"]


def first_and_again(table: pd.DataFrame, repeats: int) -> tuple[float, float, float]:
    jax.clear_caches()
    first, height = timed(lambda: fit(table))
    return first, timed(lambda: fit(table), repeats)[0], height


def biogeme(python: Path, table: pd.DataFrame, settings: str, limit: float) -> dict | None:
    """Its own timing, after imports and with compilation. None if it runs out of time."""
    script = Path(__file__).resolve().with_name("auction_biogeme.py")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"), index=False)
        with subprocess.Popen(
            [python.absolute(), script, "table.csv", settings],
            cwd=folder,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONWARNINGS": "ignore"},
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            process.stdout.readline()  # "started": the limit leaves its imports out
            try:
                output = process.communicate(timeout=limit)[0]
            except subprocess.TimeoutExpired:
                process.kill()
                return None
    if process.returncode:
        sys.exit(f"Biogeme failed with exit code {process.returncode}.")
    return json.loads(output.splitlines()[-1])


def speed(python: Path | None, limit: float, quick: bool) -> None:
    table = santiago(quick)
    first, again, height = first_and_again(table, 3)
    with mock.patch.object(search, "LikelihoodSurface", FiniteDifferences):
        slow_first, slow_again, slow_height = first_and_again(table, 1)
    rows = [
        ["jaxcity, first fit", f"{first:.2f}", f"{height:.4f}", "", ""],
        ["jaxcity, compiled", f"{again:.2f}", f"{height:.4f}", "", ""],
        _row("finite differences, first fit", slow_first, slow_height, first, 5),
        _row("finite differences, compiled", slow_again, slow_height, again, 5),
    ]
    for settings in ("defaults", "bfgs", "no-errors") if python else ():
        found = biogeme(python, table, settings, limit)
        if found is None:
            ratio = limit / first
            outcome = "20: met" if ratio >= 20 else "20: unknown, raise --biogeme-seconds"
            rows.append(
                [f"Biogeme, {settings}", f"> {limit:g}", "stopped", f"> {ratio:.0f}", outcome]
            )
        else:
            name = f"Biogeme {found['version']}, {settings} ({found['cpu_seconds']:.0f} CPU s)"
            rows.append(_row(name, found["seconds"], found["log_likelihood"], first, 20))
    print(f"Santiago, {len(table):,} dwellings, latent auction with gamma = 1\n")
    print_table(["fit", "seconds", "log likelihood", "times jaxcity's", "target"], rows)
    if python is None:
        print("Biogeme was not run: give its Python with --biogeme.\n")


def _row(name: str, seconds: float, height: float, ours: float, target: int) -> list[str]:
    ratio = seconds / ours
    outcome = f"{target}: {verdict(ratio >= target)}"
    return [name, f"{seconds:.2f}", f"{height:.4f}", f"{ratio:.1f}", outcome]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--biogeme", type=Path, metavar="PYTHON", help="a Python that has Biogeme")
    parser.add_argument("--biogeme-seconds", type=float, default=120, help="its time limit")
    parser.add_argument("--replications", type=int, default=200, help="for the coverage")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "speed" in options.only:
        jax.config.update("jax_enable_compilation_cache", False)
    print_machine()
    if "speed" in options.only:
        speed(options.biogeme, options.biogeme_seconds, options.quick)
    if "fitting" in options.only:
        auction_scale.fitting(options.quick)
    if "memory" in options.only:
        auction_scale.memory(options.quick)
    if "coverage" in options.only:
        auction_coverage.coverage(5 if options.quick else options.replications)


if __name__ == "__main__":
    main()

"""The auction's speed beside finite differences and Biogeme, and its scale.

python -m venv ../biogeme && ../biogeme/bin/pip install biogeme
python -m benchmarks.auction --biogeme ../biogeme/bin/python
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks import auction_scale
from benchmarks.measure import DATA, print_machine, print_table, timed, verdict
from jaxcity import auction

ATTRIBUTES = ["floor_area", "quality", "metro_km", "centre_minutes", "zone_income"]
PARTS = ("speed", "fitting", "memory")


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


@jax.jit
def loss(values: jax.Array, attributes: jax.Array, winner: jax.Array, price: jax.Array):
    """The values are the coefficients, less the base's constant, the intercept and log sigma."""
    bids = attributes @ jnp.r_[0.0, values[:-2]].reshape(attributes.shape[1], -1)
    winning = bids[jnp.arange(len(bids)), winner]
    return -auction.latent_log_likelihood(
        winning, bids, price, intercept=values[-2], gamma=1.0, sigma=jnp.exp(values[-1])
    ).sum()


def fit_by_differences(table: pd.DataFrame) -> float:
    """Newton steps on the same likelihood, by a central gradient and a forward Hessian."""
    attributes, price = np.c_[np.ones(len(table)), table[ATTRIBUTES]], table["price"].to_numpy()
    data = jax.device_put((attributes, table["winner"].to_numpy(), price))
    # It starts where jaxcity does: equal bids, and the prices' mean and spread.
    start = np.r_[
        np.zeros(3 * attributes.shape[1] - 1), price.mean() - np.log(3), np.log(price.std())
    ]
    steps = 1e-5 * np.eye(len(start))

    @functools.cache  # The gradient and the Hessian share their points.
    def remembered(values: tuple[float, ...]) -> float:
        return float(loss(np.array(values), *data))

    def at(values: np.ndarray) -> float:
        return remembered(tuple(values))

    def gradient(values: np.ndarray) -> np.ndarray:
        return np.array([at(values + step) - at(values - step) for step in steps]) / 2e-5

    def hessian(values: np.ndarray) -> np.ndarray:
        up, down = (np.array([at(values + sign * step) for step in steps]) for sign in (1, -1))
        found = np.diag(up + down - 2 * at(values))
        for i, j in zip(*np.triu_indices(len(values), 1), strict=True):
            both = at(values + steps[i] + steps[j])
            found[i, j] = found[j, i] = both - up[i] - up[j] + at(values)
        return found / 1e-10

    return -optimize.minimize(
        at, start, method="trust-exact", jac=gradient, hess=hessian, options={"gtol": 1e-2}
    ).fun


def first_and_again(run: Callable[[], float], repeats: int) -> tuple[float, float, float]:
    jax.clear_caches()
    first, height = timed(run)
    return first, timed(run, repeats)[0], height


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
    first, again, height = first_and_again(lambda: fit(table), 3)
    slow_first, slow_again, slow_height = first_and_again(lambda: fit_by_differences(table), 1)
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


if __name__ == "__main__":
    main()

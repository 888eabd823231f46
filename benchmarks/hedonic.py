"""Local linear regression beside mgwr and statsmodels, and the memory of a whole fit.

python -m benchmarks.hedonic [--quick] [--only speed|memory]
"""

import argparse
import functools
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import DATA, in_process, print_machine, print_table, timed, verdict
from jaxcity import hedonic

PAPER_ROWS = 3595
BANDWIDTH = 2.0
TERMS = {
    "price": "rent",
    "local": "log(agglomeration) + log(size)",
    "linear": "C(municipality) + C(year)",
    "endogenous": "log(agglomeration)",
    "instrument": "log(density_1830)",
}
KING_COUNTY = {
    "price": "log(price)",
    "local": "log(agglomeration) + log(sqft_living) + log(sqft_lot) + grade + yr_built",
    "linear": "C(zipcode) + C(year) + waterfront",
    "jobs": str(DATA / "king_county" / "jobs_2015.csv"),
}
GRADIENT = """
import sys, jax, numpy as np
from jaxcity import hedonic
from jaxcity.hedonic.bandwidth import error_and_slope
from jaxcity.hedonic.terms import build_model
jax.config.update("jax_enable_x64", True)
table = hedonic.simulate(properties=int(sys.argv[1])).properties
print(error_and_slope(build_model(table, hedonic.Terms(**{terms})).sample, np.log(2.0)))
"""


def with_mgwr(terms: np.ndarray, outcome: np.ndarray, workers: int = 1) -> np.ndarray:
    """With the standardised terms as coordinates, GWR's fixed Gaussian kernel is ours."""
    from mgwr.gwr import GWR

    place = terms / terms.std(axis=0, ddof=1)
    options = {"kernel": "gaussian", "fixed": True, "n_jobs": workers}
    model = GWR(place, outcome[:, None], terms, BANDWIDTH, **options)
    return model.fit(lite=True).params[:, 1:]


def with_statsmodels(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    widths = BANDWIDTH * terms.std(axis=0, ddof=1)
    return KernelReg(outcome, terms, "c" * terms.shape[1], reg_type="ll", bw=widths).fit()[1]


def compare(rows: int, width: int) -> list[object]:
    random = np.random.default_rng(0)
    terms = random.normal(size=(rows, width))
    outcome = np.sin(terms).sum(axis=1) + random.normal(size=rows)
    first, ours = timed(lambda: hedonic.local_linear(terms, outcome, BANDWIDTH))
    warm, _ = timed(lambda: hedonic.local_linear(terms, outcome, BANDWIDTH), repeats=9)
    seconds, gap = [], 0.0
    for peer in (with_mgwr, functools.partial(with_mgwr, workers=-1), with_statsmodels):
        peer(terms[:60], outcome[:60])  # imports, and starts any workers
        taken, slopes = timed(lambda peer=peer: peer(terms, outcome))
        seconds.append(taken)
        gap = max(gap, np.abs(slopes - ours.slopes).max())
    ratio = min(seconds) / warm
    times = [f"{value:.3f}" for value in (warm, first, min(seconds[:2]), seconds[2])]
    return [width, *times, f"{gap:.0e}", f"{ratio:.1f}", verdict(ratio >= 20 and gap < 1e-7)]


def speed(rows: int) -> None:
    print(f"Seconds for all slopes at {rows:,} observations. Target: 20 times the faster peer.\n")
    header = ["terms", "jaxcity", "first call", "mgwr", "statsmodels", "largest gap", "ratio", ""]
    print_table(header, [compare(rows, width) for width in (2, 5, 18)])
    table, terms = hedonic.simulate(properties=rows).properties, hedonic.Terms(**TERMS)
    seconds = [timed(lambda n=n: hedonic.fit(table, terms, bootstrap=n))[0] for n in (2, 0, 10)]
    print_table(
        ["whole fit, control function and 17 dummies", "first call", "each bootstrap draw"],
        [[f"{value:.2f}" for value in (seconds[1], seconds[0], (seconds[2] - seconds[1]) / 10)]],
    )


def command_peak(table: Path, options: dict[str, str], out: Path) -> float:
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    command = [sys.executable, "-m", "jaxcity", "hedonic", "fit", table, *flags]
    return in_process([*command, "--bootstrap", "0", "--out", out]).peak_gb


def memory(rows: int, folder: Path, real: bool) -> None:
    if real:
        peak = command_peak(DATA / "king_county" / "sales.csv", KING_COUNTY, folder / "real")
        row = ["21,613 King County sales, 71 dummies", f"{peak:.2f}", f"{verdict(peak < 2)}"]
        print_table(["command", "peak GB", "under 2 GB"], [row])
    sizes, peaks = [rows, 5 * rows, 10 * rows], []
    for size in sizes:
        hedonic.simulate(properties=size).properties.to_csv(folder / "table.csv", index=False)
        gradient = in_process([sys.executable, "-c", GRADIENT.format(terms=TERMS), str(size)])
        peaks.append([command_peak(folder / "table.csv", TERMS, folder / "out"), gradient.peak_gb])
    print_table(
        ["rows", "command, peak GB", "bandwidth gradient, peak GB", "one full kernel, GB"],
        [
            [f"{size:,}", *(f"{value:.2f}" for value in (*peak, 8e-9 * size**2))]
            for size, peak in zip(sizes, peaks, strict=True)
        ],
    )
    added = np.subtract(peaks[-1], peaks[0]).max() * 1e6 / (sizes[-1] - sizes[0])
    linear = bool((np.divide(peaks[-1], peaks[1]) <= 2).all())
    print(f"{added:.1f} kB for each added row.")
    print(f"Twice the rows take at most twice the memory: {verdict(linear)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--only", choices=["speed", "memory"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = 200 if arguments.quick else PAPER_ROWS
    print_machine()
    if arguments.only != "memory":
        speed(rows)
    if arguments.only != "speed":
        with tempfile.TemporaryDirectory() as folder:
            memory(rows, Path(folder), real=DATA.is_dir() and not arguments.quick)


if __name__ == "__main__":
    main()

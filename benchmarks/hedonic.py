"""Local linear regression beside mgwr and statsmodels; a whole fit's memory and smoothing bias.

python -m benchmarks.hedonic [--quick] [--only PART]
"""

import argparse
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

from benchmarks.measure import DATA, in_process, print_machine, print_table, timed, verdict
from jaxcity import JaxcityWarning, hedonic
from jaxcity.hedonic import Terms

PAPER_ROWS = 3595
BANDWIDTH = 2.0
PARTS = ["speed", "fit", "king-county", "memory", "bias"]
TRAITS = "log(employees) + C(sector)"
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


def with_mgwr(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """With the standardised terms as coordinates, GWR's fixed Gaussian kernel is ours."""
    from mgwr.gwr import GWR

    place = terms / terms.std(axis=0, ddof=1)
    options = {"kernel": "gaussian", "fixed": True, "n_jobs": -1}
    model = GWR(place, outcome[:, None], terms, BANDWIDTH, **options)
    return model.fit(lite=True).params[:, 1:]


def with_statsmodels(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    widths = BANDWIDTH * terms.std(axis=0, ddof=1)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return KernelReg(outcome, terms, "c" * terms.shape[1], reg_type="ll", bw=widths).fit()[1]


def compare(rows: int, width: int) -> list[object]:
    random = np.random.default_rng(0)
    terms = random.normal(size=(rows, width))
    outcome = np.sin(terms).sum(axis=1) + random.normal(size=rows)
    first, ours = timed(lambda: hedonic.local_linear(terms, outcome, BANDWIDTH))
    warm, _ = timed(lambda: hedonic.local_linear(terms, outcome, BANDWIDTH), repeats=9)
    seconds, gap = [], 0.0
    for peer in (with_mgwr, with_statsmodels):
        peer(terms[:60], outcome[:60])  # imports, and starts any workers
        taken, slopes = timed(lambda peer=peer: peer(terms, outcome))
        seconds.append(taken)
        gap = max(gap, np.abs(slopes - ours.slopes).max())
    ratio = min(seconds) / warm
    print(f"{width} terms: {warm:.3f} s against {np.round(seconds, 3)}", file=sys.stderr)
    times = [f"{value:.3f}" for value in (warm, first, *seconds)]
    return [width, *times, f"{gap:.0e}", f"{ratio:.1f}", verdict(ratio >= 20 and gap < 1e-7)]


def speed(rows: int) -> None:
    print(f"Seconds for all slopes at {rows:,} observations. Target: 20 times the faster peer.\n")
    header = ["terms", "jaxcity", "first call", "mgwr", "statsmodels", "largest gap", "ratio", ""]
    print_table(header, [compare(rows, width) for width in (2, 5, 18)])


def whole_fit(rows: int) -> None:
    table, terms = hedonic.simulate_market(properties=rows).properties, Terms(**TERMS)
    seconds = [timed(lambda n=n: hedonic.fit(table, terms, bootstrap=n))[0] for n in (2, 0, 10)]
    print_table(
        ["whole fit, control function and 17 dummies", "first call", "each bootstrap draw"],
        [[f"{value:.2f}" for value in (seconds[1], seconds[0], (seconds[2] - seconds[1]) / 10)]],
    )


def command_peak(table: Path, options: dict[str, str], out: Path) -> float:
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    command = [sys.executable, "-m", "jaxcity", "hedonic", "fit", table, *flags]
    return in_process([*command, "--bootstrap", "0", "--out", out]).peak_gb


def king_county(folder: Path) -> None:
    peak = command_peak(DATA / "king_county" / "sales.csv", KING_COUNTY, folder)
    row = ["21,613 King County sales, 71 linear terms", f"{peak:.2f}", verdict(peak < 2)]
    print_table(["command", "peak GB", "under 2 GB"], [row])


def memory(rows: int, folder: Path) -> None:
    """The command's peak, and the buffers that XLA allots to the mean slope's gradient."""
    sizes, peaks = [rows, 3 * rows, 10 * rows], []
    gradient = jax.jit(jax.grad(lambda *given: hedonic.local_linear(*given).slopes.mean(), 2))
    for size in sizes:
        table = hedonic.simulate_market(properties=size).properties
        table.to_csv(folder / "table.csv", index=False)
        terms, rent = np.log(table[["agglomeration", "size"]].to_numpy()), table["rent"].to_numpy()
        plan = gradient.lower(terms, rent, BANDWIDTH).compile().memory_analysis()
        command = command_peak(folder / "table.csv", TERMS, folder / "out")
        peaks.append([command, plan.temp_size_in_bytes / 1e9])
    print_table(
        ["rows", "command, peak GB", "gradient's buffers, GB", "one full kernel, GB"],
        [
            [f"{size:,}", *(f"{value:.3f}" for value in (*peak, 8e-9 * size**2))]
            for size, peak in zip(sizes, peaks, strict=True)
        ],
    )
    powers = np.log(np.divide(peaks[2], peaks[1])) / np.log(sizes[2] / sizes[1])
    print(
        f"They grow as rows to the powers {powers[0]:.2f} and {powers[1]:.2f}. "
        f"Target: linear, {verdict(powers.max() < 1.05)}.\n"
    )


def recovery(rows: int, markets: int, bandwidths: list[float]) -> None:
    """Estimates for agglomeration over simulated markets, as ratios to the truth."""
    ratios = defaultdict(list)
    for seed in range(markets):
        market = hedonic.simulate_market(properties=rows, seed=seed)
        price = np.mean(market.alpha / market.properties["agglomeration"])
        truth = np.array([market.alpha.mean(), price, *list(market.preferences.values())[1:]])
        options = {"traits": TRAITS, "tenants": market.tenants, "bootstrap": 0}
        for bandwidth in bandwidths:
            fit = hedonic.fit(market.properties, Terms(**TERMS), bandwidth=bandwidth, **options)
            means, second = fit.attributes.iloc[0], fit.preferences[1:4]
            for method, prefix, column in (
                ("the paper's", "", "paper_estimate"),
                ("corrected", "corrected_", "estimate"),
            ):
                found = [means[f"{prefix}alpha"], means[f"{prefix}implicit_price"], *second[column]]
                ratios[bandwidth, method].append(found / truth)
    print(f"Estimates over the truth in {markets} markets of {rows:,} properties: mean (s.d.).\n")
    print_table(
        ["bandwidth", "", "mean alpha", "mean implicit price", "employees", "retail", "services"],
        [
            [*key, *(f"{each.mean():.2f} ({each.std(ddof=1):.2f})" for each in np.transpose(found))]
            for key, found in ratios.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", JaxcityWarning)
    quick, parts = arguments.quick, [arguments.only] if arguments.only else PARTS
    rows = 300 if quick else PAPER_ROWS
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        if "speed" in parts:
            speed(rows)
        if "fit" in parts:
            whole_fit(rows)
        if "king-county" in parts and not quick:
            king_county(Path(folder) / "king_county")
        if "memory" in parts:
            memory(rows, Path(folder))
        if "bias" in parts:
            recovery(rows, 2 if quick else 20, [0.4, 1.0, 2.0])


if __name__ == "__main__":
    main()

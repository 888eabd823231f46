"""Every estimator's bias, and how often its 95 percent intervals cover, on real geographies."""

import argparse
import importlib
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from benchmarks.coverage.study import Interval, Study
from benchmarks.measure import print_table
from jaxcity import JaxcityError, JaxcityWarning

MODELS = ("city", "housing", "hedonic", "auction", "firms")
# The rules were settled on seeds below 10,000, so these are fresh.
FIRST_SEED = 100_000
LOWEST, HIGHEST = 0.90, 0.98
MOST_BIAS = {"exposure: lambda": 0.05, "exposure: eta": 0.05}


def sample(study: Study, seeds: range, path: Path) -> pd.DataFrame:
    """A row for each seed and quantity, saved as it comes. A failure has no quantity."""
    done = set(pd.read_csv(path)["seed"]) if path.exists() else set()
    wanted = [seed for seed in seeds if seed not in done]
    sampler = study.prepare() if wanted else None
    for seed in wanted:
        start = time.perf_counter()
        try:
            rows = pd.DataFrame(list(sampler(seed)), columns=Interval._fields)
        except JaxcityError:
            rows = pd.DataFrame([{}], columns=Interval._fields)
        rows = rows.assign(seed=seed, seconds=time.perf_counter() - start)
        rows.to_csv(path, mode="a", header=not path.exists(), index=False)
    return pd.read_csv(path).query("seed in @seeds")


def by_quantity(rows: pd.DataFrame) -> pd.DataFrame:
    """A failed sample, or one with no interval, is a miss."""
    samples = rows["seed"].nunique()
    rows = rows.dropna(subset="quantity")
    rows = rows.assign(
        group=rows["group"].astype(object).fillna(rows["quantity"]),
        covers=(rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]),
        miss=(rows["estimate"] - rows["truth"]) / rows["scale"].fillna(rows["truth"]),
    )
    table = rows.groupby(["group", "quantity"], sort=False).agg(
        bias=("miss", "mean"),
        bias_error=("miss", "sem"),
        coverage=("covers", lambda covers: covers.sum() / samples),
        robust=("robust", "any"),
    )
    table["coverage_error"] = (table["coverage"] * (1 - table["coverage"]) / samples) ** 0.5
    table["met"] = (table["coverage"] >= LOWEST) & (
        (table["coverage"] <= HIGHEST) | table["robust"]
    )
    table = table.reset_index()
    table["met"] &= ~(table["bias"].abs() > table["quantity"].map(MOST_BIAS))
    return table


def span(values: pd.Series, sign: str = "") -> str:
    ends = [f"{100 * end:{sign}.1f}" for end in (values.min(), values.max())]
    return " to ".join(dict.fromkeys(ends))


def describe(study: Study, table: pd.DataFrame, by: str) -> list[list[str]]:
    """The table's rows for one study, which only the first names."""
    rows = [
        [
            "",
            str(name),
            f"{span(own['bias'], '+z')} ({100 * own['bias_error'].max():.1f})",
            f"{span(own['coverage'])} ({100 * own['coverage_error'].max():.1f})",
        ]
        for name, own in table.groupby(by, sort=False)
    ]
    rows[0][0] = f"{study.estimator}: {study.design}"
    return rows


def report_progress(name: str, rows: pd.DataFrame) -> None:
    seeds = rows.drop_duplicates("seed")
    print(
        f"{name}: {len(seeds)} samples from seed {seeds['seed'].min()}, "
        f"{seeds['quantity'].isna().sum()} failed, {seeds['seconds'].median():.1f} s each",
        file=sys.stderr,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two samples, to check that it runs")
    parser.add_argument("--only", nargs="+", default=MODELS, metavar="MODEL[.STUDY]")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--each", action="store_true", help="a row for every quantity")
    parser.add_argument("--save", type=Path, help="a folder to keep samples in, and resume from")
    options = parser.parse_args()
    warnings.simplefilter("ignore", JaxcityWarning)
    seeds = range(
        options.first_seed, options.first_seed + (2 if options.quick else options.samples)
    )
    lines, misses = [], []
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.save or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for model, _, chosen in (each.partition(".") for each in options.only):
            studies = importlib.import_module(f"benchmarks.coverage.{model}").STUDIES
            for name in [chosen] if chosen else studies:
                rows = sample(studies[name], seeds, folder / f"{model}.{name}.csv")
                report_progress(f"{model}.{name}", rows)
                table = by_quantity(rows)
                lines += describe(studies[name], table, "quantity" if options.each else "group")
                misses += [
                    f"{name}, {row.quantity}: bias {row.bias:+.1%}, covers {row.coverage:.1%}"
                    for row in table[~table["met"]].itertuples()
                ]
    print_table(["estimator and design", "quantity", "bias, %", "coverage, %"], lines)
    print(*(f"MISSED {miss}" for miss in misses), sep="\n")


if __name__ == "__main__":
    main()

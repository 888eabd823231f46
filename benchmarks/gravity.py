"""Poisson gravity on every pair of German counties, against pyfixest.

Run as ``python -m benchmarks.gravity``. Both start from the same DataFrame, with ids as text, and
end with a robust standard error. Each is warmed up on a small table first.
"""

import argparse
import warnings

import pandas as pd
import pyfixest

from benchmarks.measure import DATA, print_machine, print_table, timed, verdict
from jaxcity import JaxcityWarning
from jaxcity.city import fit_gravity

TARGET = 10


def ours(flows: pd.DataFrame) -> tuple[float, float]:
    estimates = fit_gravity(flows, cost="km", method="poisson").estimates
    return estimates.values[0], estimates.std_errors[0]


def theirs(flows: pd.DataFrame) -> tuple[float, float]:
    fit = pyfixest.fepois("commuters ~ km | residence + workplace", flows, vcov="hetero")
    return fit.coef().iloc[0], fit.se().iloc[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 60 counties, and judge nothing")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", JaxcityWarning)
    flows = pd.read_csv(DATA / "germany" / "flows.csv", dtype={"residence": str, "workplace": str})
    some = flows["residence"].unique()[:60]
    small = flows[flows["residence"].isin(some) & flows["workplace"].isin(some)]
    flows = small if quick else flows

    rows, seconds = [], []
    peer = f"pyfixest {pyfixest.__version__}"
    for name, fit, repeats in (("jaxcity", ours, 5), (peer, theirs, 1)):
        fit(small)
        taken, (estimate, error) = timed(lambda fit=fit: fit(flows), repeats)
        seconds.append(taken)
        rows.append([name, f"{taken:.3f}", f"{estimate:.8f}", f"{error:.8f}"])
    print_machine()
    print(f"Poisson gravity on {len(flows):,} pairs\n")
    print_table(["tool", "seconds", "estimate", "standard error"], rows)
    ratio = seconds[1] / seconds[0]
    judged = (
        "not judged" if quick else verdict(ratio >= TARGET and rows[0][2][:9] == rows[1][2][:9])
    )
    print_table(["times faster", "target", "verdict"], [[f"{ratio:.1f}", TARGET, judged]])


if __name__ == "__main__":
    main()

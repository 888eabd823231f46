"""The Santiago latent auction in Biogeme. ``benchmarks.auction`` runs this in Biogeme's own Python.

The arguments are a CSV file of ``winner`` (0, 1, 2), ``price`` and standardised attributes, and
the name of the settings.
"""

import json
import math
import sys
import time
from importlib.metadata import version

import pandas as pd
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, LinearTermTuple, LinearUtility, Variable, exp, log
from biogeme.models import loglogit
from biogeme.parameters import Parameters

# Standard errors are Biogeme's slow step here, so it also runs with cheaper ones and with none.
SETTINGS = {
    "defaults": {},
    "bfgs": {
        "optimization_algorithm": "simple_bounds_BFGS",
        "calculating_second_derivatives": "finite_differences",
    },
    "no-errors": {"optimization_algorithm": "simple_bounds_BFGS"},
}


def main() -> None:
    table = pd.read_csv(sys.argv[1])
    attributes = table.columns.drop(["winner", "price"])
    print("started", flush=True)
    start, cpu_start = time.perf_counter(), time.process_time()
    bids = {}
    for kind in range(3):
        slopes = [
            LinearTermTuple(Beta(f"b{kind}_{name}", 0, None, None, 0), Variable(name))
            for name in attributes
        ]
        bids[kind] = Beta(f"b{kind}", 0, None, None, int(kind == 0)) + LinearUtility(slopes)
    # It starts where jaxcity does: equal bids, and the prices' mean and spread.
    intercept = Beta("intercept", table["price"].mean() - math.log(3), None, None, 0)
    log_sigma = Beta("log_sigma", math.log(table["price"].std()), None, None, 0)
    logsum = log(exp(bids[0]) + exp(bids[1]) + exp(bids[2]))
    error = (Variable("price") - intercept - logsum) / exp(log_sigma)
    density = -log_sigma - math.log(2 * math.pi) / 2 - error * error / 2
    model = BIOGEME(
        Database("santiago", table),
        loglogit(bids, None, Variable("winner")) + density,
        parameters=Parameters(),
        generate_html=False,
        generate_yaml=False,
        save_iterations=False,
        **SETTINGS[sys.argv[2]],
    )
    model.model_name = "santiago"
    found = model.quick_estimate() if sys.argv[2] == "no-errors" else model.estimate()
    result = {
        "seconds": time.perf_counter() - start,
        "cpu_seconds": time.process_time() - cpu_start,
        "log_likelihood": float(found.final_log_likelihood),
        "version": version("biogeme"),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()

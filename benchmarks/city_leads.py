"""What each way of speeding the city up is worth on Berlin, whether or not the engine uses it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.measure import print_table, timed
from jaxcity import city
from jaxcity.numerics.tiles import Layout

SAMPLED_ROWS = 400


def measure(frame, unit):
    observed, params = city.from_frame(frame), city.Params()
    times, vector = observed.travel_times(), np.ones(len(frame))
    pair = np.ones((len(frame), 2))
    rows = []

    def time_product(name, storage, product):
        kernel = jax.jit(lambda times: times.kernel(params.nu, Layout(storage)))(times)
        program = jax.jit(product).lower(kernel).compile()
        rows.append([name, f"{timed(lambda: program(kernel), 5)[0] / unit:.2f} passes"])

    time_product("a stored float64 product", "stored", lambda k: k.apply(vector))
    time_product("a stored float32 product", "mixed", lambda k: k.rough().apply(vector))
    time_product("a tiled float64 product", "tiled", lambda k: k.apply(vector))
    time_product("a tiled float32 product", "tiled", lambda k: k.rough().apply(vector))
    time_product(
        "both directions in one float32 read", "mixed", lambda k: k.rough().apply_both(pair, vector)
    )

    sample = np.random.default_rng(0).choice(len(frame), SAMPLED_ROWS, replace=False)
    minutes = np.asarray(times.block(sample))
    for name, rate, counts in (
        ("production", params.delta, "jobs"),
        ("residential", params.rho, "residents"),
    ):
        terms = np.exp(-rate * minutes) * (frame[counts] / frame["area"]).to_numpy()
        # Dropping the smallest terms of each row, up to this share of its sum, bounds the error.
        ordered = np.sort(terms, axis=1)
        dropped = (ordered.cumsum(axis=1) <= 1e-6 * ordered.sum(axis=1, keepdims=True)).sum(axis=1)
        kept = sparse.csr_array(
            terms * (terms >= ordered[np.arange(len(terms)), dropped, None]), dtype="f4"
        )
        seconds = (
            timed(lambda kept=kept: kept @ vector.astype("f4"), 5)[0] * len(frame) / len(terms)
        )
        figures = f"{kept.nnz / terms.size:.0%} of pairs, {seconds / unit:.2f} passes, extrapolated"
        rows.append([f"a sparse {name} kernel, good to 1e-6", figures])

    used = (frame["jobs"] > 0).mean() * (frame["residents"] > 0).mean()
    rows.append(["skipping empty rows and columns", f"leaves {used:.0%} of the commuting pairs"])
    rows.append(["a start from zones", _start_from_zones(frame, observed)])
    print_table(["lead", "result"], rows)


def _start_from_zones(frame, observed):
    """Each zone's true mean change is the best start that a city of zones could give."""
    baseline, wall = city.invert(observed), city.Scenario(barrier=pd.factorize(frame["side"])[0])
    solution = city.solve(baseline, wall)

    def by_zone(old, new):
        change = pd.Series(np.asarray(new - old))
        return old + change.groupby(frame["zone"]).transform("mean").to_numpy() if new.ndim else new

    start = replace(solution, state=jax.tree.map(by_zone, baseline.state, solution.state))
    iterations = city.solve(baseline, wall, start=start).iterations
    return f"{iterations} iterations, from {solution.iterations}"

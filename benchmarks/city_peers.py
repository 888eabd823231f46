"""The city beside plain NumPy with full choice matrices, and the inversion beside ott-jax."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.measure import print_table, timed
from jaxcity import city
from tests.city import reference

TOLERANCE = 1e-10


def compare(frame, unit, sizes):
    rows = [row for size in sizes for row in beside_numpy(frame, size)]
    print_table(["blocks", "step", "NumPy, s", "jaxcity, s", "times faster", "largest gap"], rows)
    beside_sinkhorn(frame, unit)


def beside_numpy(frame, size):
    """On the blocks nearest the old centre, which keep the city's density and straddle the wall."""
    part = frame.loc[np.hypot(frame["x"] - 24.0, frame["y"] - 20.3).nsmallest(size).index]
    times, solver = reference.coordinate_times(part), city.Solver(tolerance=TOLERANCE)
    observed, wall = city.from_frame(part), city.Scenario(barrier=pd.factorize(part["side"])[0])

    def row(step, plain, ours, name):
        plain_seconds, expected = timed(plain)
        ours()
        seconds, result = timed(ours, repeats=3)
        gap = np.abs(getattr(result, name) - getattr(expected, name)).max()
        figures = [f"{plain_seconds:.2f}", f"{seconds:.2f}", f"{plain_seconds / seconds:.1f}"]
        rows.append([f"{size:,}", step, *figures, f"{gap:.0e}"])
        return expected, result

    rows = []
    expected, baseline = row(
        "inversion",
        lambda: reference.invert(part, times, TOLERANCE),
        lambda: city.invert(observed, solver=solver),
        "wage",
    )
    divided = reference.divided(times, part["side"])
    row(
        "the wall",
        lambda: reference.solve(expected, divided, damping=0.5, tolerance=TOLERANCE),
        lambda: city.solve(baseline, wall, solver=solver),
        "floor_price",
    )
    return rows


def beside_sinkhorn(frame, unit):
    """Wage inversion is matrix scaling. ott gets its kernel ready made, and no empty locations."""
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    observed, params = city.from_frame(frame), city.Params()
    city.invert(observed)
    ours, baseline = timed(lambda: city.invert(observed))
    homes, works = np.flatnonzero(frame["residents"] > 0), np.flatnonzero(frame["jobs"] > 0)
    kernel = jax.jit(lambda times: jnp.exp(-params.nu * times.block(homes, works)))(
        observed.travel_times()
    )
    shares = [
        baseline.residents[homes] / baseline.population,
        baseline.jobs[works] / baseline.population,
    ]

    def scale(kernel, residents, jobs):
        problem = LinearProblem(Geometry(kernel_matrix=kernel, epsilon=1.0), residents, jobs)
        result = Sinkhorn(lse_mode=False, threshold=TOLERANCE, inner_iterations=5)(problem)
        return result.g, result.n_iters

    program = jax.jit(scale).lower(kernel, *shares).compile()
    theirs, (log_pull, iterations) = timed(lambda: program(kernel, *shares))
    gap = np.abs(np.exp((log_pull - log_pull.mean()) / params.epsilon) - baseline.wage[works]).max()
    print_table(
        [f"inversion, {len(frame):,} blocks", "seconds", "passes", "iterations"],
        [
            [
                "jaxcity, with its kernels and fundamentals",
                f"{ours:.1f}",
                f"{ours / unit:.0f}",
                baseline.iterations,
            ],
            ["ott-jax Sinkhorn, wages alone", f"{theirs:.1f}", f"{theirs / unit:.0f}", iterations],
        ],
    )
    print(f"Their wages agree to {gap:.0e}.\n")

"""How far a scenario's outcomes range over the confidence sets of weakly identified parameters."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcity.city.derivatives.parameters import Setting
from jaxcity.city.derivatives.tipping import measure_stability
from jaxcity.city.model import checks
from jaxcity.city.model.outcomes import changes
from jaxcity.city.solver.inversion import invert
from jaxcity.city.solver.solved import at_rest, silent, solve_and_keep
from jaxcity.errors import JaxcityError, and_list
from jaxcity.numerics.solvers.fixed_point import Solver

TOGETHER = "together"


def outcomes_at(
    setting: Setting, values: Mapping[str, float], solver: Solver | None, *, if_stable: bool = False
) -> dict[str, float]:
    """Invert and solve again. Empty on failure, and with ``if_stable`` for an unstable city."""
    here = setting.at(checks.as_floats(dict(values)))
    try:
        inverted = invert(here.city, here.params, solver=solver, progress=silent)
        scenario = here.scenario_for(inverted)
        if if_stable and not measure_stability(at_rest(inverted, scenario)).eigenvalue < 1:
            return {}
        solution = solve_and_keep(inverted, scenario, solver).solution
    except JaxcityError:
        return {}
    return {name: float(ratio) for name, ratio in changes(solution, scenario.open).items()}


def around_the_sets(
    setting: Setting,
    sets: Sequence[Mapping[str, Sequence[float]]],
    outcomes: list[str],
    solver: Solver | None,
    progress: Callable[[str], None],
) -> pd.DataFrame:
    """A row for each point of each set, with the parameters that ``varied`` and the outcomes.

    Sets are walked one at a time. Then the points that push an outcome furthest go ``together``.
    """
    estimates = {name: setting.values()[name] for each in sets for name in each}

    def solved(points: pd.DataFrame, varied: str) -> pd.DataFrame:
        rows = []
        for count, point in enumerate(points.drop_duplicates().to_dict("records"), 1):
            progress(f"{varied}, point {count}")
            values = estimates | {str(name): value for name, value in point.items()}
            found = outcomes_at(setting, values, solver, if_stable=True)
            rows.append({"varied": varied} | values | dict.fromkeys(outcomes, np.nan) | found)
        return pd.DataFrame(rows)

    walks = [solved(pd.DataFrame(each), and_list(each)) for each in sets]
    if len(walks) > 1 and not any(walk.isna().any(axis=None) for walk in walks):
        furthest = [
            walk.loc[[*walk[outcomes].idxmin(), *walk[outcomes].idxmax()], list(each)]
            for walk, each in zip(walks, sets, strict=True)
        ]
        corners = pd.concat([each.reset_index(drop=True) for each in furthest], axis=1)
        walks.append(solved(corners, TOGETHER))
    return pd.concat(walks, ignore_index=True)

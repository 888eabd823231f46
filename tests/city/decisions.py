"""One small city for the tests of decisions, as arrays and as files."""

import functools
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd

from jaxcity import city
from jaxcity.city.solver.solved import silent
from tests.city import reference
from tests.city.cities import labelled, random_city
from tests.cli_tools import run_cli

FRAME, TIMES = random_city(5)
IDS = FRAME["id"].to_numpy()
DIVIDED = reference.divided(TIMES, FRAME["side"])


def inverted(**params):
    return city.invert(_observed(), city.Params(**params), progress=silent)


@functools.cache
def _observed():
    return city.from_frame(FRAME, times=labelled(TIMES, FRAME))


def barrier(baseline, **more):
    return city.scenario_from_frames(baseline, FRAME, barrier="side", **more)


def solve(baseline, scenario):
    """With a progress function, a solve shares the command line's compiled programs."""
    return city.solve(baseline, scenario, progress=silent)


def slope(function, step=1e-4):
    """The central difference of the log of a function at 0."""
    return np.log(function(step) / function(-step)) / (2 * step)


def command(folder, verb, *arguments, frame=FRAME, report=False):
    """Run a city command on the small city. Tables among the arguments become files."""
    labelled(TIMES, FRAME).to_csv(folder / "times.csv", index_label="id")
    given = []
    for number, argument in enumerate([frame, *arguments]):
        if isinstance(argument, pd.DataFrame):
            argument.to_csv(path := folder / f"table_{number}.csv", index=False)
            argument = path
        given.append(argument)
    out = folder / verb
    flags = ["--times", folder / "times.csv", "--out", out, *["--no-report"] * (not report)]
    result = run_cli("city", verb, *given, *flags)
    names = ["id", "origin", "destination"]
    return SimpleNamespace(
        exit_code=result.exit_code,
        stdout=result.stdout,
        stderr=result.stderr,
        out=out,
        summary=None if result.exit_code else json.loads((out / "summary.json").read_text()),
        table=lambda name: pd.read_csv(out / name, dtype=dict.fromkeys(names, str)),
    )


def saved_run(folder, parameters, covariance=None):
    """A folder as an estimator leaves it."""
    summary = {"format": 1, "parameters": parameters}
    if covariance is not None:
        matrix = np.where(covariance.isna(), None, covariance).tolist()
        summary["covariance"] = {"names": list(covariance), "matrix": matrix, **covariance.attrs}
    (earlier := folder / "earlier").mkdir(exist_ok=True)
    (earlier / "summary.json").write_text(json.dumps(summary))
    return earlier

"""What release 0.1 offered is still there: names, arguments, flags, files and columns."""

import importlib
import json
from pathlib import Path

import pandas as pd
import pytest

from jaxcity import _aliases, city
from tests.interface import describe
from tests.interface.runs import outputs

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
# It is still 50 wherever that leaves 5 locations in a cell, which the estimator's tests check.
CHOSEN_FROM_THE_DATA = {"cells=50": "cells=None"}


def broken_calls(old, new):
    """The ways in which a call that suited the old arguments could fail or differ."""
    defaults = {name: default for name, _, default in (each.partition("=") for each in new)}
    faults = []
    for name, _, default in (each.partition("=") for each in old if each != "*"):
        if name not in defaults:
            faults.append(f"{name} is gone")
        elif default and defaults[name] != default:
            faults.append(f"{name} defaults to {defaults[name] or 'nothing'}, not {default}")
    known = [each.partition("=")[0] for each in old]
    by_position = known[: known.index("*")] if "*" in known else known
    by_position = [name for name in by_position if not name.startswith("**")]
    if list(defaults)[: len(by_position)] != by_position:
        faults.append("the positions differ")
    new_names = (name for name in defaults if name not in known and not name.startswith("*"))
    return faults + [f"{name} is required" for name in new_names if not defaults[name]]


@pytest.mark.parametrize(
    "new", [["b=1", "a"], ["a"], ["a", "b=2"], ["a", "*", "b=1"], ["a", "b=1", "c"], ["a", "b"]]
)
def test_a_break_would_be_noticed(new):
    assert broken_calls(["a", "b=1"], new)
    assert not broken_calls(["a", "b=1"], ["a", "b=1", "*", "c=None"])


def test_names_and_arguments():
    now, faults = dict(describe.public_objects()), {}
    for name, old in RELEASED["arguments"].items():
        old = [CHOSEN_FROM_THE_DATA.get(each, each) for each in old]
        found = broken_calls(old, describe.arguments(now[name])) if name in now else ["it is gone"]
        lost = set(RELEASED["members"].get(name, ())) - set(describe.members(now.get(name)))
        if found or lost:
            faults[name] = [*found, *lost]
    assert not faults


def test_results_built_from_their_released_fields_still_work():
    def rebuilt(result):
        names = RELEASED["arguments"][f"jaxcity.city.{type(result).__name__}"]
        return type(result)(*(getattr(result, name.partition("=")[0]) for name in names))

    frame = city.simulate_locations(12)
    baseline = city.invert(city.from_frame(frame))
    wall = city.scenario_from_frames(baseline, frame, barrier="side")
    expected, found = city.solve(baseline, wall), rebuilt(city.solve(rebuilt(baseline), wall))
    tables = (city.to_frame(each, frame) for each in (found, expected))
    pd.testing.assert_frame_equal(*(t.drop(columns="resident_utility_change") for t in tables))
    assert found.utility_change == pytest.approx(float(expected.utility_change), rel=1e-10)
    flows = (
        city.commuting_flows(baseline, frame, "side", scenario=wall, solution=each)
        for each in (found, expected)
    )
    pd.testing.assert_frame_equal(*flows)


def test_flags():
    now = {name: describe.flags(command) for name, command in describe.commands()}
    lost = {name: set(old) - set(now.get(name, ())) for name, old in RELEASED["flags"].items()}
    assert not {name: flags for name, flags in lost.items() if flags}


def test_files_and_their_columns(tmp_path):
    now, faults = outputs(tmp_path), {}
    for file, old in RELEASED["outputs"].items():
        kept = [name for name in now.get(file, ()) if name in old]
        in_order = kept == old or (file.endswith(".json") and set(kept) == set(old))
        if file not in now or not in_order:
            faults[file] = (old, now.get(file))
    assert not faults


def test_modules_by_their_released_paths():
    for old, new in _aliases.MODULES.items():
        module, target = (importlib.import_module(f"jaxcity.{path}") for path in (old, new))
        own = [name for name, each in vars(target).items() if callable(each) and name[0] != "_"]
        assert module is target or all(hasattr(module, name) for name in own), old
        package, _, name = f"jaxcity.{old}".rpartition(".")
        if name in getattr(parent := importlib.import_module(package), "__all__", ()):
            assert callable(getattr(parent, name)), f"importing {old} replaced a public function"


def test_what_the_released_examples_import():
    from jaxcity.city.checks import params_by_name
    from jaxcity.report.auction_validation import validation_page
    from jaxcity.report.city_decisions import Context, gradient_page
    from jaxcity.report.city_estimate import estimate_page
    from jaxcity.report.city_plan import plan_page
    from jaxcity.report.figures import add_legend, new_figure
    from jaxcity.report.gravity import gravity_page
    from jaxcity.report.page import Page

    from jaxcity import report
    from jaxcity.report.firms import simulation_page, simulation_text
    from jaxcity.report.hedonic import fit_page as hedonic_page
    from jaxcity.report.housing import fit_page as housing_page

    pages = [validation_page, gradient_page, estimate_page, plan_page, simulation_page]
    pages += [gravity_page, hedonic_page, housing_page, simulation_text]
    assert all(map(callable, [*pages, params_by_name, Context, add_legend, new_figure]))
    assert Page is report.Page and callable(report.page)

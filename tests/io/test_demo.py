"""The demo runner, with a small plan in place of a model's own."""

import shlex
from pathlib import Path

import pytest

from jaxcity.cli.common import Demo
from tests.cli_tools import run_cli
from tests.io.tools import save, snapshot

POTENTIAL = ["hedonic", "potential", "sites.csv", "--jobs", "sites.csv"]


@pytest.fixture
def plan(city, monkeypatch):
    plan = Demo(inputs={"sites.csv": city}, arguments=POTENTIAL, then=[])
    monkeypatch.setattr("jaxcity.cli.demos.hedonic.demo", lambda seed: plan)
    return plan


def test_the_printed_command_repeats_the_demo_from_the_files_it_leaves(plan, monkeypatch):
    plan.then.append([*POTENTIAL, "--set", "decay=2"])
    result = run_cli("demo", "hedonic", "--no-report")
    assert result.exit_code == 0, result.stderr
    monkeypatch.chdir("demo/hedonic")
    first = Path("places.csv").read_text()
    assert Path("potential/places.csv").read_text() != first
    Path("places.csv").unlink()
    printed = next(line for line in result.stdout.splitlines() if line.startswith("$ jaxcity"))
    assert run_cli(*shlex.split(printed)[2:]).exit_code == 0
    assert Path("places.csv").read_text() == first and Path("sites.csv").exists()


def test_a_demo_runs_again_but_not_over_an_edited_input_or_when_it_fails(plan):
    arguments = ["demo", "hedonic", "--no-report", "--out", "out"]
    assert [run_cli(*arguments).exit_code for _ in range(2)] == [0, 0]
    save("edited", "out/sites.csv")
    before = snapshot("out")
    assert "would overwrite 'sites.csv'" in run_cli(*arguments).stderr
    plan.then.append([*POTENTIAL, "--set", "unknown=1"])
    result = run_cli(*arguments)
    assert result.exit_code == 2 and "no parameter 'unknown'" in result.stderr
    assert snapshot("out") == before

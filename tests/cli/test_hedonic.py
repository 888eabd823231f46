import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from jaxcity import hedonic, io
from tests.browser import check_report
from tests.cli_tools import assert_same_as_command, run_cli

TERMS = ["--price", "rent", "--local", "log(agglomeration) + log(size)"]
TERMS += ["--linear", "C(municipality) + C(year)", "--endogenous", "log(agglomeration)"]
TERMS += ["--instrument", "log(density_1830)"]


@pytest.fixture(scope="module")
def files(market, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hedonic")
    ids = {"id": lambda table: table["id"].str[1:]}
    market.properties.drop(columns="agglomeration").assign(**ids).to_csv(
        folder / "properties.csv", index=False
    )
    tenants = market.tenants.assign(property=market.tenants["property"].str[1:])
    tenants.replace("retail", "<b>$x_1$").to_csv(folder / "tenants.csv", index=False)
    market.jobs.to_csv(folder / "jobs.csv", index=False)
    return folder


def read(files, name):
    return io.read_table(files / f"{name}.csv", text=["property"] * (name == "tenants"))


def test_the_library_saves_the_potential_that_the_command_writes(files, tmp_path):
    places, jobs = read(files, "properties"), read(files, "jobs")
    result = hedonic.measure_potential(places, jobs, decay=0.5)
    command = ["hedonic", "potential", files / "properties.csv", "--jobs", files / "jobs.csv"]
    assert_same_as_command(result, *command, "--set", "decay=0.5", folder=tmp_path)
    again = ["--params", tmp_path / "library", "--no-report", "--out", tmp_path / "again"]
    assert "a decay of 0.5 per km" in run_cli(*command, *again).stdout


def test_the_library_saves_the_fit_that_the_command_writes(files, terms, tmp_path):
    table = read(files, "properties")
    table["street"] = [f"s{row % 30}" for row in range(len(table))]
    io.write_table(table, tmp_path / "properties.csv")
    result = hedonic.fit(
        read(tmp_path, "properties"),
        dataclasses.replace(terms, order=1),
        jobs=read(files, "jobs"),
        tenants=read(files, "tenants"),
        traits="log(employees)",
        trim=1.5,
        degree=2,
        bandwidth=3,
        decay=0.5,
        changes={"size": 10},
        cluster="street",
        bootstrap=3,
        seed=2,
        bandwidths=[2.5],
        decays=[0.5, 2],
    )
    options = ["--jobs", files / "jobs.csv", "--tenants", files / "tenants.csv"]
    options += ["--order=1", "--traits=log(employees)", "--trim=1.5", "--fix=bandwidth=3"]
    options += ["--set=decay=0.5", "--change=size=10", "--cluster=street", "--bootstrap=3"]
    options += ["--degree=2", "--seed=2", "--bandwidths=2.5", "--decays=0.5,2"]
    command = ["hedonic", "fit", tmp_path / "properties.csv", *TERMS, *options]
    assert_same_as_command(result, *command, folder=tmp_path)

    assert io.read_run(tmp_path / "command").parameters == {"bandwidth": 3, "decay": 0.5}
    saved = io.read_estimates(tmp_path / "command")
    pd.testing.assert_frame_equal(saved.covariance, result.estimates.covariance)
    ends = ["lower", "upper"]
    pd.testing.assert_frame_equal(saved.to_frame()[ends], result.estimates.to_frame()[ends])
    assert result.estimates.names[-1] == "control^1"
    assert result.attributes["change"][1] == 10
    assert result.preferences["tenants"][0] < len(read(files, "tenants"))
    assert "3 bootstrap draws of clusters by street" in result.summary()
    trials = result.sensitivity[["decay", "bandwidth"]].drop_duplicates()
    assert trials.to_numpy().tolist() == [[0.5, 2.5], [2, 2.5]]


def test_potential_then_fit(files, tmp_path):
    first, second = tmp_path / "potential", tmp_path / "fit"
    jobs = ["--jobs", files / "jobs.csv", "--set", "decay=2"]
    done = run_cli("hedonic", "potential", files / "properties.csv", *jobs, "--out", first)
    assert done.exit_code == 0, done.stderr
    options = ["--params", first, "--new-jobs", "250,0.1", "--bootstrap", "5", "--sensitivity"]
    options += ["--tenants", files / "tenants.csv", "--traits", "sector", "--choose-bandwidth"]
    done = run_cli("hedonic", "fit", first / "places.csv", *TERMS, *options, "--out", second)
    assert done.exit_code == 0, done.stderr

    prices = pd.read_csv(second / "implicit_prices.csv", dtype={"id": str})
    assert list(prices["id"][:2]) == ["00001", "00002"]
    gain = np.log(1 + 2 * 250 * np.exp(-0.2) / prices["agglomeration"])
    np.testing.assert_allclose(
        prices["willingness_to_pay:agglomeration"], prices["log(agglomeration)"] * gain
    )
    trials = pd.read_csv(second / "bandwidths.csv")
    parameters = json.loads((second / "summary.json").read_text())["parameters"]
    assert parameters == pytest.approx(
        {"decay": 2, "bandwidth": trials["bandwidth"][trials["error"].idxmin()]}
    )
    assert (pd.read_csv(second / "preferences.csv")["std_error"] > 0).all()
    assert pd.read_csv(second / "sensitivity.csv")["bandwidth"].nunique() == 3
    assert "sector[T.services]" in check_report(second / "report.html", charts=13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "bandwidth=0"], "bandwidth must be a positive"),
        (["--set", "bandwidth=-1"], "bandwidth must be a positive"),
        (["--price", "log(0 * rent)"], "not positive"),
        (["--set", "bandwidth=1", "--choose-bandwidth"], "Keep one"),
        (["--degree", "3"], "2 for local quadratic"),
        (["--new-jobs", "250"], "JOBS,KM"),
        (["--bandwidths", "1,0"], "bandwidth must be a positive"),
        (["--new-jobs", "250,1", "--change", "agglomeration=9"], "--new-jobs and --change both"),
        (["--fix", "year=1"], "--fix can hold"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(files, tmp_path, options, message):
    inputs = [files / "properties.csv", "--jobs", files / "jobs.csv"]
    done = run_cli("hedonic", "fit", *inputs, *TERMS, *options, "--out", tmp_path / "out")
    assert done.exit_code == 2 and message in done.stderr
    assert not (tmp_path / "out").exists()


def test_demo_corrects_the_bias_of_ols(tmp_path):
    done = run_cli("demo", "hedonic", "--no-report", "--out", tmp_path)
    assert done.exit_code == 0, done.stderr
    truth = pd.read_csv(tmp_path / "properties.csv")["true_alpha"].mean()
    methods = pd.read_csv(tmp_path / "comparison.csv")[:4].set_index("method")
    gaps = abs(methods["estimate"] - truth) / methods["std_error"]
    assert gaps["control_function"] < 3 < 10 < gaps["ols"]

import json

import numpy as np
import pandas as pd
import pytest

from jaxcity import JaxcityWarning, city, io
from jaxcity.city.synthetic.division import UNLIKE_BERLIN
from jaxcity.io import read_run
from tests.browser import check_report
from tests.city.estimation_reference import YEARS
from tests.cli_tools import assert_same_as_command, run_cli

HELD = "--fix nu=0.0987 --fix epsilon=6.694"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("estimate") / "demo"
    result = run_cli("demo", "estimate", "--out", out)
    assert result.exit_code == 0, result.stderr
    return out


def on_zones(data, out, options, years=YEARS[:2]):
    tables = [data / "berlin" / f"zones_{year}.csv" for year in years]
    times = [f"--times={data / 'berlin' / f'times_{year}.csv'}" for year in years]
    options = f"--centre 24.0,20.3 --cells 10 --no-report {options}".split()
    return run_cli("city", "estimate", *tables, *times, *options, "--out", out)


def test_the_demo_estimates_and_passes_its_parameters_to_solve(demo):
    table = pd.read_csv(demo / "estimates.csv", index_col="parameter")
    assert list(table.index) == list(UNLIKE_BERLIN)
    assert list(table.columns[:2]) == ["estimate", "std_error"]
    np.testing.assert_allclose(table["estimate"], list(UNLIKE_BERLIN.values()), rtol=0.1)
    assert (abs(table["estimate"] - list(UNLIKE_BERLIN.values())) < 3 * table["std_error"]).all()
    saved, solved = read_run(demo), read_run(demo / "solve")
    np.testing.assert_allclose(np.sqrt(np.diag(saved.covariance)), table["std_error"])
    for name, value in {**table["estimate"], "alpha": 0.8, "beta": 0.75}.items():
        assert solved.parameters[name] == pytest.approx(value, rel=1e-12)


def test_the_report_has_cells_profiles_and_decay(demo):
    text = check_report(demo / "report.html", charts=11)
    assert "The profile in rho" in text and "Utility after commuting" in text
    assert "unrelated to how much spillover" in text and "first-stage F" in text


def test_the_library_saves_what_the_command_does(tmp_path):
    wall = city.simulate_division(150, shock=0.002)
    paths = [tmp_path / "before.csv", tmp_path / "after.csv"]
    for table, path in zip((wall.before, wall.after), paths, strict=True):
        table.to_csv(path, index=False)
    earlier = tmp_path / "earlier"
    earlier.mkdir()
    (earlier / "summary.json").write_text('{"format": 1, "parameters": {"alpha": 0.8001}}')
    names = "short_commute_share", "short_commute_error", "wage_variance", "wage_variance_error"
    options = {"cells": 10, "conley": 0.4, "method": "one-step", "own_times": "area"}
    options["instruments"] = "exposure"
    fit = city.estimate(
        [io.read_table(path) for path in paths],
        centre=(0, 0),
        survey=wall.survey,
        params=[read_run(earlier), {"access_minutes": 12.001}],
        fixed={"delta": 0.3617, "rho": 0.7595},
        **options,
    )
    saved = fit.as_run()
    assert (saved.parameters["alpha"], saved.parameters["access_minutes"]) == (0.8001, 12.001)
    assert (saved.summary["method"], saved.summary["errors"]) == ("one-step", "Conley, 0.4 km")
    assert saved.summary["instruments"] == "exposure"
    assert list(fit.survey["std_error"]) == [getattr(wall.survey, name) for name in names[1::2]]

    options |= {name: getattr(wall.survey, name) for name in names}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--params", earlier, "--set=access_minutes=12.001", "--centre=0,0"]
    flags += ["--fix=delta=0.3617", "--fix=rho=0.7595"]
    assert_same_as_command(fit, "city", "estimate", *paths, *flags, folder=tmp_path)
    assert io.read_estimates(tmp_path / "command").summary() == fit.estimates.summary()

    held = {name: saved.parameters[name] for name in ("nu", "epsilon", "delta", "rho")}
    with pytest.warns(JaxcityWarning, match="is fixed, so the survey's figure"):
        tables = [wall.before, wall.after]
        again = city.estimate(
            tables, centre=(0, 0), survey=wall.survey, params=fit, fixed=held, cells=10
        )
    assert again.params.alpha == 0.8001 and len(again.warnings) == 2


def test_limits_on_iterations_and_memory_stop_the_command(data, tmp_path):
    result = on_zones(data, tmp_path, f"{HELD} --max-iterations 1")
    assert result.exit_code == 3 and "Allow more with --max-iterations" in result.stderr
    result = on_zones(data, tmp_path, f"{HELD} --memory 0.001")
    assert result.exit_code == 2 and "GB" in result.stderr


def test_the_zones_do_not_pass_for_precise(data, tmp_path):
    result = on_zones(data, tmp_path, f"{HELD} --set alpha=0.79")
    assert result.exit_code == 0 and "--fix delta" in result.stderr
    table = pd.read_csv(tmp_path / "estimates.csv", index_col="parameter")
    assert table.loc["nu", "note"] == "fixed" and np.isnan(table.loc["nu", "std_error"])
    assert table.loc[["delta", "rho"], "note"].isin(["weakly identified", "on a bound"]).all()
    assert json.loads((tmp_path / "summary.json").read_text())["parameters"]["alpha"] == 0.79


def test_district_wages_give_the_same_epsilon_as_invert(data, tmp_path):
    wages = data / "berlin" / "district_wages_1986.csv"
    result = on_zones(
        data, tmp_path, f"--fix nu=0.0987 --fix delta=0.36 --fix rho=0.76 --wages {wages}"
    )
    assert result.exit_code == 0 and "taken as exact" in result.stderr
    assert read_run(tmp_path).parameters["epsilon"] == pytest.approx(8.61028785, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--short-commute-share"),
        ("--short-commute-share 0.6", "--wage-variance"),
        ("--short-commute-share 60 --wage-variance 0.02", "between 0 and 1"),
        (f"{HELD} --cells 50", "too few for 50 cells"),
        (f"{HELD} --cells 2", "--cells 2 is too few"),
        (f"{HELD} --survey 3", "from 1 to 2"),
        (f"{HELD} --centre 24000,20300", "from the centre"),
        (f"{HELD} --centre 24", "two numbers"),
        (f"{HELD} --conley 0", "positive"),
        (f"{HELD} --fix kappa=0.01", "'kappa'"),
        (f"{HELD} --fix delta=-1", "delta must be"),
        (f"{HELD} --fix lambda=0 --fix eta=0", "nothing to estimate"),
        (f"{HELD} --times more.csv", "once for each"),
        (f"{HELD} third.csv", "two tables"),
    ],
)
def test_bad_usage_exits_2(data, tmp_path, options, message):
    result = on_zones(data, tmp_path / "out", options)
    assert result.exit_code == 2 and message in result.stderr
    assert not (tmp_path / "out").exists()

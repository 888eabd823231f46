import json

import numpy as np
import pandas as pd
import pytest

from jaxcity import JaxcityWarning, housing, io
from tests.browser import check_report
from tests.cli_tools import assert_same_as_command, run_cli

AWKWARD = "<b>$\\x$"


def run(verb, table, folder, *options):
    table.to_csv(folder / "parcels.csv", index=False)
    return run_cli("housing", verb, folder / "parcels.csv", "--out", folder / "out", *options)


def summary_in(folder):
    return json.loads((folder / "out" / "summary.json").read_text())


@pytest.fixture
def towns(small):
    return small.assign(town=["01", AWKWARD] * 200)


@pytest.fixture
def even(tmp_path):
    """A file of parcels that cover the grid so evenly that no warning names an option."""
    random, row = np.random.default_rng(0), np.arange(400)
    area, demand, slope, error = random.uniform(1, 2, (4, 400))
    table = pd.DataFrame({"area": 500 * area, "capital": 1e5 * demand * slope**0.2})
    table = table.assign(land_price=table["capital"] * error / 3, ratio=17 + error, slope=slope)
    table = table.assign(demand=demand, view=area * error**0.1, year=row % 3, street=row % 40)
    table.to_csv(tmp_path / "even.csv", index=False)
    return tmp_path / "even.csv"


SHARED = {"year": "year", "cluster": "street", "smooth": "share", "bootstrap": 3, "seed": 4}
SHARED |= {"demand": "log(demand) + log(view)", "supply": "log(slope)"}


@pytest.mark.parametrize(
    ("verb", "own", "settings", "keywords"),
    [
        (
            "fit",
            {"value_to_rent": "ratio"},
            ["--set", "depreciation=0.02"],
            {"user_cost": housing.UserCost(depreciation=0.02)},
        ),
        ("compare", {"controls": "log(demand)"}, ["--set", "bandwidth=0.9"], {"bandwidth": 0.9}),
    ],
)
def test_the_library_saves_what_the_command_writes(even, tmp_path, verb, own, settings, keywords):
    options = SHARED | own
    with pytest.warns(JaxcityWarning, match="3 bootstrap draws are rough"):
        result = getattr(housing, verb)(
            io.read_table(even), **options, **keywords, predict_area=True
        )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert_same_as_command(
        result, "housing", verb, even, *flags, *settings, "--predict-area", folder=tmp_path
    )
    saved = io.read_run(tmp_path / "command")
    assert saved.summary["seed"] == options.pop("seed")
    assert saved.summary["options"] == options | {"by": None, "predict_area": True}
    assert saved.parameters == result.as_run().parameters
    name, _, value = settings[1].partition("=")
    assert saved.parameters[name] == float(value)


def test_fit_writes_its_tables_and_lists_dropped_rows(small, tmp_path):
    table = small.rename(columns={"area": "lot"})
    table.loc[2, "lot"], table.loc[5, "land_price"], table.loc[7, "capital"] = 0, np.nan, -4
    options = ["--column", "area=lot", "--bootstrap", "3", "--set", "bandwidth=1.5", "--no-report"]
    done = run("fit", table, tmp_path, *options)
    assert done.exit_code == 0, done.stderr
    assert "dropped 3 of 400 rows" in done.stderr
    dropped = pd.read_csv(tmp_path / "out" / "dropped.csv")
    assert dropped.iloc[:, :2].to_numpy().tolist() == [
        [3, "area is not positive"],
        [6, "land_price is missing"],
        [8, "capital is not positive"],
    ]
    with pytest.warns(JaxcityWarning):
        expected = housing.fit(small.drop([2, 5, 7]), bandwidth=1.5, bootstrap=3)
    found = pd.read_csv(tmp_path / "out" / "elasticities.csv")
    assert list(found)[:4] == ["decile", "area", "elasticity", "std_error"]
    pd.testing.assert_frame_equal(found, expected.elasticities, rtol=1e-8)
    curves = pd.read_csv(tmp_path / "out" / "production.csv")
    assert list(curves)[:5] == ["decile", "area", "capital", "cost_share", "log_output"]
    assert len(curves) == 8100
    shares, summary = found[["corrected_elasticity", "elasticity"]].mean(), summary_in(tmp_path)
    name, supply = "long_run_supply_elasticity", pytest.approx(list(shares / (1 - shares)))
    assert [summary[name], summary["uncorrected"][name]] == supply
    estimates = pd.read_csv(tmp_path / "out" / "estimates.csv", index_col="parameter")
    assert list(estimates.loc[name, ["estimate", "uncorrected"]]) == supply
    assert summary["dropped"] == 3


def test_the_report_of_groups_opens_in_a_browser(towns, tmp_path):
    done = run("fit", towns, tmp_path, "--by", "town", "--bootstrap", "3")
    assert done.exit_code == 0, done.stderr
    text = check_report(tmp_path / "out" / "report.html", charts=9)
    assert f"Group {AWKWARD}" in text and "Group 01" in text and "nan" not in text.split()


def test_compare_writes_its_tables_and_report(small, tmp_path):
    done = run("compare", small, tmp_path, "--bootstrap", "3", "--controls", "log(centre_km)")
    assert done.exit_code == 0, done.stderr
    methods = pd.read_csv(tmp_path / "out" / "substitution.csv")
    assert len(methods) == 7 and (methods["sigma_std_error"] > 0).all()
    sigmas = [summary_in(tmp_path)[part]["ces:sigma"] for part in ("parameters", "uncorrected")]
    assert sigmas == pytest.approx(list(methods.loc[6, ["corrected_sigma", "sigma"]]))
    assert "does not reject constant returns" in (tmp_path / "out" / "report.html").read_text(
        "utf-8"
    )


def test_compare_by_group_without_a_bootstrap(towns, tmp_path):
    done = run("compare", towns, tmp_path, "--by", "town", "--bootstrap", "0")
    assert done.exit_code == 0, done.stderr
    assert "--set bandwidth" in done.stderr
    assert f"{AWKWARD}:ces:sigma" in summary_in(tmp_path)["parameters"]
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.head(29), [], "too few"),
        (lambda table: table.assign(area=500), [], "'area' has no variation"),
        (lambda table: table.assign(capital=[1] + [9] * 399), [], "'capital' has no variation"),
        (lambda table: table.assign(land_price=7), [], "'land_price' has no variation"),
        (lambda table: table.drop(columns="capital"), [], "no column 'capital'"),
        (lambda table: table.assign(area=["big", *table["area"][1:]]), [], "'big'"),
        (None, ["--by", "centre_km"], "largest group"),
        (None, ["--year", "centre_km"], "years, not dates"),
        (None, ["--year", "built"], "no column 'built'"),
        (None, ["--bootstrap", "1"], "1 draws"),
        (None, ["--set", "bandwidth=0"], "positive number"),
        (None, ["--set", "interest_rate=0.05"], "value_to_rent or land_growth"),
        (None, ["--set", "land_growth=0.05"], "below interest_rate"),
        (None, ["--set", "value_to_rent=20", "--set", "interest_rate=4"], "0.04 is 4%"),
        (None, ["--supply", "centre_km"], "--demand"),
        (None, ["--demand", "log(capital)"], "is an outcome"),
        (None, ["--demand", "centre_km", "--supply", "centre_km"], "both a demand and a supply"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(small, tmp_path, change, options, message):
    done = run("fit", change(small) if change else small, tmp_path, *options)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not (tmp_path / "out").exists()

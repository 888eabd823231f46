import json

import numpy as np
import pandas as pd
import pytest

from jaxcity import JaxcityWarning, auction, io
from tests.auction import reference
from tests.auction.conftest import ROWS
from tests.browser import check_report
from tests.cli_tools import assert_same_as_command, run_cli

BIDS = ["--bidder", "household_type", "--bid", "floor_area + centre_km"]
MODEL = [*BIDS, "--common", "house", "--price", "log(rent)"]
ODD_TYPE = "single <b>$x$</b>"


def saved(table, folder, name="table.csv"):
    table.to_csv(folder / name, index=False)
    return folder / name


@pytest.fixture(scope="module")
def fitted(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("auction")
    path = saved(town.table.replace("single", ODD_TYPE), folder)
    result = run_cli("auction", "fit", path, *MODEL, "--out", folder / "fit")
    assert result.exit_code == 0, result.stderr
    return folder


def test_fit_writes_the_estimates_and_a_report_in_which_text_stays_text(fitted, latent):
    found = pd.read_csv(fitted / "fit" / "estimates.csv")
    assert found.columns[:3].tolist() == ["parameter", "estimate", "std_error"]
    np.testing.assert_allclose(found["estimate"], latent.estimates.values)
    summary = json.loads((fitted / "fit" / "summary.json").read_text())
    assert summary["log_likelihood"] == pytest.approx(latent.estimates.statistics["log_likelihood"])
    assert f"{ODD_TYPE}:floor_area" in check_report(fitted / "fit" / "report.html", charts=5)


def test_predict_writes_rows_zones_and_says_what_the_price_is(fitted, town, latent, tmp_path):
    plan = town.table.drop(columns=["household_type", "rent"])
    path, out = saved(plan.assign(id=plan["id"].str.zfill(5)), tmp_path), tmp_path / "out"
    result = run_cli(
        "auction", "predict", path, "--model", fitted / "fit", "--by", "zone", "--out", out
    )
    assert result.exit_code == 0 and "median" in result.stdout
    rows = pd.read_csv(out / "predictions.csv", dtype={"id": str})
    expected = reference.expected_log_rent(latent.estimates.parameters, plan)
    np.testing.assert_allclose(rows["price"], expected)
    assert rows["id"][0] == "00001" and rows["zone"].tolist() == plan["zone"].tolist()
    assert pd.read_csv(out / "zones.csv").filter(like="households:").sum().sum() == pytest.approx(
        ROWS
    )


def test_ellickson_leaves_the_price_empty(town, tmp_path):
    path, fit, out = saved(town.table, tmp_path), tmp_path / "fit", tmp_path / "out"
    run_cli("auction", "fit", path, *BIDS, "--method", "ellickson", "--no-report", "--out", fit)
    run_cli("auction", "predict", path, "--model", fit, "--no-report", "--out", out)
    rows = pd.read_csv(out / "predictions.csv")
    assert rows["price"].isna().all()
    observed = (town.table["household_type"] == "family").mean()
    assert rows["share:family"].mean() == pytest.approx(observed)


def test_failures_exit_by_their_cause_and_write_nothing(fitted, town, tmp_path):
    falling = auction.simulate_dwellings(ROWS, parameters={"gamma": -0.5}).table
    separated = town.table.assign(centre_km=1.0 * (town.table["household_type"] == "family"))
    cases = [
        (["predict", "--model", fitted / "fit"], town.table, 2, "'single' was not seen"),
        (["fit", *MODEL, "--method", "ellickson"], town.table, 2, "--common"),
        (["fit", *MODEL], falling, 3, "--fix gamma=1"),
        (["fit", *MODEL], separated, 3, "separation"),
        (["validate", *MODEL, "--holdout", "floor_area"], town.table, 2, "neither 0 nor 1"),
        (["validate", *MODEL, "--holdout", "tset"], town.table, 2, "--holdout tset is neither"),
    ]
    for arguments, table, code, message in cases:
        result = run_cli("auction", *arguments, saved(table, tmp_path), "--out", tmp_path / "out")
        assert (result.exit_code, message in result.stderr) == (code, True), result.stderr
        assert not (tmp_path / "out").exists()


def test_validate_scores_only_the_held_out_rows(town, latent, tmp_path):
    unseen = auction.simulate_dwellings(ROWS, seed=9).table
    table = pd.concat([town.table.assign(test=0), unseen.assign(test=1)]).drop(columns="id")
    options = ["--holdout", "test", "--by", "zone", "--out", tmp_path / "out"]
    result = run_cli("auction", "validate", saved(table, tmp_path), *MODEL, *options)
    assert result.exit_code == 0, result.stderr
    scores = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="method")
    p = latent.estimates.parameters
    error = reference.expected_log_rent(p, unseen) - np.log(unseen["rent"])
    shares = np.exp(reference.bids(p, unseen))
    gaps = pd.DataFrame(shares / shares.sum(axis=1, keepdims=True) - reference.winners(unseen))
    expected = {
        "price_rmse": np.sqrt((error**2).mean()),
        "price_bias": error.mean(),
        "share_mae": gaps.groupby(unseen["zone"]).sum().abs().sum().mean() / ROWS,
        "mean_log_probability": reference.choice(p, unseen).mean(),
    }
    np.testing.assert_allclose(scores.loc["latent", list(expected)], list(expected.values()), 1e-6)
    assert np.isnan(scores.loc["ellickson", "price_rmse"])
    assert scores["price_rmse"].idxmin() == "latent" and scores["share_mae"].idxmax() == "no model"
    assert "Lerman and Kern" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_formulas_columns_are_found_in_any_case_or_by_another_name(
    fitted, town, latent, tmp_path
):
    table = town.table.rename(
        columns={"floor_area": "m2", "centre_km": " Centre_KM", "rent": "RENT"}
    )
    shared = [
        saved(table.replace("single", ODD_TYPE), tmp_path),
        "--column",
        "floor_area=m2",
        "--no-report",
    ]
    for verb, options in (("fit", MODEL), ("predict", ["--model", fitted / "fit"])):
        result = run_cli("auction", verb, *shared, *options, "--out", tmp_path / verb)
        assert result.exit_code == 0, result.stderr
    found = pd.read_csv(tmp_path / "fit" / "estimates.csv")
    np.testing.assert_allclose(found["estimate"], latent.estimates.values)


def flags_for(keywords, folder):
    """The command line that stands for these keywords, with each table in a file."""
    words = []
    for name, value in keywords.items():
        flag = {"traits": "--trait", "fixed": "--fix"}.get(name, f"--{name.replace('_', '-')}")
        if isinstance(value, pd.DataFrame):
            value = saved(value, folder, f"{name}.csv")
        if isinstance(value, dict):
            value = [f"{key}={number}" for key, number in value.items()]
        for each in value if isinstance(value, list) else [value]:
            words += [flag, each]
    return words


def assert_command_is_the_call(verb, table, keywords, folder):
    result = getattr(auction, verb)(table, **keywords)
    arguments = [saved(table, folder), *flags_for(keywords, folder)]
    assert_same_as_command(result, "auction", verb, *arguments, folder=folder)
    return result


def counts_of(couples, families, singles):
    return pd.DataFrame({"type": reference.TYPES, "count": [couples, families, singles]})


def surveyed(town):
    table = town.table.assign(weight=1 + town.table.index % 5)
    keywords = {name: value for name, value in town.options.items() if name != "method"}
    keywords |= {"base": "family", "counts": counts_of(10, 20, 30), "fixed": {"gamma": 1}}
    return table, keywords | {"weights": "weight", "cluster": "zone"}


def with_averages(census):
    by = ["zone", "house"]
    keywords = {name: value for name, value in census.options.items() if name != "method"}
    keywords |= {"price_by": by, "prices": census.table.groupby(by, as_index=False)["rent"].mean()}
    keywords |= {"rivals": 6, "errors": "classical", "seed": 3, "fixed": {"gamma": 1}}
    return census.table.drop(columns="rent"), keywords


def test_fit_is_the_library_call_for_a_survey(town, tmp_path):
    fit = assert_command_is_the_call("fit", *surveyed(town), tmp_path).estimates
    assert set(fit.fixed) == {"family:constant", "gamma"}
    assert fit.degrees_of_freedom == town.table["zone"].nunique() - 1


def test_fit_is_the_library_call_for_households_and_averages(census, tmp_path):
    model = assert_command_is_the_call("fit", *with_averages(census), tmp_path)
    assert model.traits == ["persons", "cars"] and model.to_json()["price_is_average"]
    assert model.estimates.degrees_of_freedom is None  # classical, not clustered by average


def test_the_library_too_warns_that_ellickson_ignores_prices(town, tmp_path):
    keywords = town.options | {"method": "ellickson", "common": ""}
    with pytest.warns(JaxcityWarning, match="uses no prices"):
        model = assert_command_is_the_call("fit", town.table, keywords, tmp_path)
    assert model.price is None and len(model.warnings) == 1


def test_validate_is_the_library_call_for_a_survey(town, tmp_path):
    table, keywords = surveyed(town)
    keywords |= {"holdout": 0.25, "by": ["house"]}
    found = assert_command_is_the_call("validate", table, keywords, tmp_path)
    assert "500 held-out rows of 2,000" in found.summary() and not found.warnings
    assert set(found.zones["house"]) == {"0", "1"}


def test_validate_is_the_library_call_for_households_and_averages(census, tmp_path):
    with pytest.warns(JaxcityWarning, match="takes each average as the dwelling's own"):
        found = assert_command_is_the_call("validate", *with_averages(census), tmp_path)
    assert len(found.warnings) == 1 and found.models["latent"].traits == ["persons", "cars"]


def test_predict_is_the_library_call(census, tmp_path):
    fit, crowd = tmp_path / "fit", census.options["households"]
    keywords = census.options | {"counts": counts_of(10, 20, 30)}
    arguments = [saved(census.table, tmp_path), *flags_for(keywords, tmp_path)]
    assert run_cli("auction", "fit", *arguments, "--no-report", "--out", fit).exit_code == 0
    model = auction.Model.from_json(io.read_document(fit, "model.json"))
    before = census.table[["id", "zone", "x", "y", "floor_area", "centre_km", "house"]]
    plan = before.assign(floor_area=before["floor_area"] + 10, flats=1 + before.index % 2)
    keywords = {
        "by": ["zone"],
        "units": "flats",
        "counts": counts_of(10, 20, 0),
        "households": crowd[crowd["cars"] == 2],
        "baseline": before,
    }
    forecast = auction.predict(model.with_parameters({"sigma": 0.5}), plan, **keywords)
    arguments = [saved(plan, tmp_path), "--model", fit, *flags_for(keywords, tmp_path)]
    arguments += ["--set", "sigma=0.5"]
    assert_same_as_command(forecast, "auction", "predict", *arguments, folder=tmp_path)
    totals, rows = forecast.totals.iloc[0], forecast.dwellings
    assert totals["dwellings"] == 1.5 * ROWS and totals["share:single"] == 0
    assert totals["total:cars"] == pytest.approx(3 * ROWS) and totals["change:share:family"] > 0
    np.testing.assert_allclose(rows["price_mean"] / rows["price_median"], np.exp(0.5**2 / 2))
    assert (rows["price_lower"] < rows["price"]).all() and totals["share_upper:single"] == 0
    run_cli(
        "auction", "predict", *arguments, "--no-intervals", "--no-report", "--out", fit / "bare"
    )
    bare = io.read_table(fit / "bare" / "predictions.csv")
    assert set(rows) - set(bare) == set(rows.filter(regex="_lower|_upper"))

"""Each command, with all of its flags, against the library's call."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxcity
from jaxcity import firms, io
from tests.cli_tools import assert_same_as_command, run_cli
from tests.firms.tools import panel

TERMS = {
    "exit": "log(size)",
    "move": "station_km",
    "choice": "sqrt(distance) + accessibility",
    "growth": "x",
}
FIT = TERMS | {
    "settings": firms.Settings(bands=(5.0, 20.0), decay=0.2),
    "pooled": True,
    "fixed": {"choice:accessibility": 1.5},
}
FIT_FLAGS = [
    *(part for event, terms in TERMS.items() for part in (f"--{event}", terms)),
    *("--bands", "5,20", "--set", "decay=0.2", "--pooled", "--fix", "choice:accessibility=1.5"),
]


class Town(NamedTuple):
    register: pd.DataFrame
    region: firms.Region
    model: firms.Model
    flags: list
    fitted: list

    def loaded(self):
        return firms.Model.from_json(io.read_document(self.fitted[1], "model.json"))


def written(frame, path):
    frame.to_csv(path, index=False)
    return io.read_table(path, text={"firm", "sector", "location", "zone"} & set(frame))


def written_times(zones, per_zone, path):
    order = np.array(zones, float)
    minutes = pd.DataFrame(3 + per_zone * abs(order[:, None] - order), zones, zones)
    minutes.rename_axis("id").to_csv(path)
    return io.read_times(path, zones)


def written_totals(years, path):
    rows = [(year, sector, 500.0 * sector) for year in years for sector in (1, 2)]
    return written(pd.DataFrame(rows, columns=["year", "sector", "jobs"]), path)


def assert_meets_totals(zones, replications=1):
    jobs = zones.groupby(["year", "sector"])["jobs"].sum().unstack() / replications
    np.testing.assert_allclose(jobs, [[500, 1000]] * len(jobs))


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    register, region = panel()
    register = register.query("year > 2010 or firm < 260")  # The others are born in 2011.
    register = written(register.assign(sector=1 + register["firm"] % 2), folder / "register.csv")
    places = written(region.locations, folder / "sites.csv")
    region = firms.Region(
        places,
        times=written_times(firms.Region(places).zones(), 4, folder / "times.csv"),
        points={"station": written(pd.DataFrame({"x": [2.5], "y": 3.5}), folder / "stations.csv")},
    )
    model = firms.fit(register, region, **FIT)
    jaxcity.save(model, folder / "fit", report=False)
    flags = [folder / "register.csv", "--locations", folder / "sites.csv"]
    flags += ["--times", folder / "times.csv", "--points", f"station={folder / 'stations.csv'}"]
    return Town(register, region, model, flags, ["--model", folder / "fit"])


def test_fit(town, tmp_path):
    assert_same_as_command(town.model, "firms", "fit", *town.flags, *FIT_FLAGS, folder=tmp_path)
    saved = io.read_run(tmp_path / "command")
    assert saved.summary["formulas"] == TERMS and saved.summary["times"] == "table"
    assert saved.summary["settings"].items() >= {"bands": [5, 20], "decay": 0.2}.items()
    assert saved.parameters["choice:accessibility"] == 1.5 and "growth:beta" in saved.parameters
    assert io.read_estimates(tmp_path / "command").summary() == town.model.estimates.summary()


@pytest.mark.parametrize(("column", "clusters"), [("firm", 300), ("none", None)])
def test_fit_clusters_by_the_column_that_is_named(town, column, clusters, tmp_path):
    flags = [*town.flags, *FIT_FLAGS, "--cluster", column, "--no-report"]
    assert run_cli("firms", "fit", *flags, "--out", tmp_path).exit_code == 0
    found = io.read_estimates(tmp_path)
    assert found.statistics.get("clusters") == clusters
    assert found.parameters == town.model.parameters


def test_forecast_of_a_scenario(town, tmp_path):
    station = written(pd.DataFrame({"x": [15.5], "y": 9.5}), tmp_path / "station.csv")
    plan = firms.Scenario(points={"station": station})
    options = {"years": 2, "scenario": plan, "draws": 5, "seed": 3}
    result = firms.forecast(town.register, town.region, town.loaded(), **options)
    flags = [*town.flags, *town.fitted, "--years", 2, "--draws", 5, "--seed", 3]
    flags += ["--new-points", f"station={tmp_path / 'station.csv'}"]
    assert_same_as_command(result, "firms", "forecast", *flags, folder=tmp_path)
    effects = result.effects
    np.testing.assert_allclose(
        effects["jobs_effect"], result.scenario_zones.jobs - result.zones.jobs
    )
    assert (effects["jobs_lower"] < effects["jobs_effect"]).all()


def test_simulate(town, tmp_path):
    site = pd.DataFrame({"id": ["park"], "zone": 6, "x": 21.5, "y": 9.5})
    added = firms.Scenario(locations=written(site, tmp_path / "park.csv"))
    zones = town.region.zones(added)
    assert zones[-1] == "6" and sorted(zones) == [*"0123456"]
    scenario = firms.Scenario(
        locations=added.locations,
        times=written_times(zones, 1, tmp_path / "faster.csv"),
        points={"station": written(site[["x", "y"]], tmp_path / "station.csv")},
    )
    today = written_times(zones, 4, tmp_path / "times.csv")
    result = firms.simulate(
        town.register,
        firms.Region(town.region.locations, times=today, points=town.region.points),
        town.loaded().with_parameters({"formation:rate[1]": 0.25}),
        years=2,
        replications=3,
        totals=written_totals([2014, 2015], tmp_path / "totals.csv"),
        scenario=scenario,
        draws=2,
        choice_set=4,
        seed=5,
    )
    flags = [*town.flags[:4], tmp_path / "times.csv", *town.flags[5:], *town.fitted]
    flags += ["--set", "formation:rate[1]=0.25", "--years", 2, "--replications", 3, "--seed", 5]
    flags += ["--totals", tmp_path / "totals.csv", "--choice-set", 4, "--draws", 2]
    flags += ["--new-locations", tmp_path / "park.csv", "--new-times", tmp_path / "faster.csv"]
    flags += ["--new-points", f"station={tmp_path / 'station.csv'}"]
    assert_same_as_command(result, "firms", "simulate", *flags, folder=tmp_path)
    assert_meets_totals(result.zones, replications=3)
    assert "park" in set(result.scenario.firms["location"])
    events = result.accounts.groupby("sector")[["births", "firms_at_start"]].sum().loc["1"]
    assert events["births"] / events["firms_at_start"] == pytest.approx(0.25, abs=0.05)


def test_forecast(town, tmp_path):
    result = firms.forecast(
        town.register,
        town.region,
        town.loaded(),
        years=2,
        totals=written_totals([2014, 2015], tmp_path / "totals.csv"),
        targets=written(pd.DataFrame({"year": [2015], "firms": 300}), tmp_path / "targets.csv"),
        free=["formation:rate[1]"],
    )
    flags = [*town.flags, *town.fitted, "--years", 2, "--totals", tmp_path / "totals.csv"]
    flags += ["--targets", tmp_path / "targets.csv", "--free", "formation:rate[1]"]
    assert_same_as_command(result, "firms", "forecast", *flags, folder=tmp_path)
    assert_meets_totals(result.zones)
    assert result.zones.query("year == 2015")["firms"].sum() == pytest.approx(300)
    assert io.read_estimates(tmp_path / "command").names == ("formation:rate[1]",)


def test_a_forecast_does_not_pass_off_the_fit_as_a_calibration(town, tmp_path):
    result = firms.forecast(town.register, town.region, town.model, years=2)
    flags = [*town.flags, *town.fitted, "--years", 2]
    assert_same_as_command(result, "firms", "forecast", *flags, folder=tmp_path)
    assert list(result.tables()) == ["zones"]


def test_validate(town, tmp_path):
    options = {"from_year": 2012, "replications": 3, "choice_set": 4, "observed_totals": True}
    result = firms.validate(town.register, town.region, **options, **FIT)
    flags = [*town.flags, *FIT_FLAGS, "--from", 2012, "--replications", 3, "--choice-set", 4]
    assert_same_as_command(
        result, "firms", "validate", *flags, "--observed-totals", folder=tmp_path
    )
    jobs = result.comparison.query("measure == 'jobs'")
    assert jobs["simulated"].sum() == pytest.approx(jobs["observed"].sum())
    errors = result.places()[0].groupby("zone")["jobs_error"].first()
    rmse = result.scores.set_index(["measure", "sector"])["rmse"]["jobs", "(all)"]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(rmse)


def test_validate_takes_totals_and_a_changed_model(town, tmp_path):
    written_totals([2013], tmp_path / "totals.csv")
    flags = [*town.flags, *town.fitted, "--from", 2012, "--replications", 3, "--choice-set", 4]
    flags += ["--totals", tmp_path / "totals.csv", "--set", "growth:sigma=0.5", "--no-report"]
    ran = run_cli("firms", "validate", *flags, "--out", tmp_path / "out")
    assert ran.exit_code == 0 and "not fitted here" in ran.stderr
    assert_meets_totals(pd.read_csv(tmp_path / "out/zones.csv"), replications=3)
    assert io.read_run(tmp_path / "out").parameters["growth:sigma"] == 0.5


@pytest.mark.parametrize(
    ("name", "keywords", "flags", "in_python", "in_command"),
    [
        ("forecast", {"years": 1, "free": ["a"]}, "--years 1 --free a", "and free=", "and --free"),
        ("forecast", {"years": 0}, "--years 0", "years=0 is", "--years 0 is"),
        ("validate", {"from_year": 2013}, "--from 2013", "from_year=2013", "--from 2013"),
        (
            "validate",
            {"from_year": 2012, "settings": firms.Settings(bands=[9])},
            "--from 2012 --bands 9",
            "either model=",
            "either --model",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The model was not fitted here")
def test_messages_name_keywords_or_flags(town, name, keywords, flags, in_python, in_command):
    with pytest.raises(jaxcity.InputError, match=in_python):
        getattr(firms, name)(town.register, town.region, model=town.model, **keywords)
    ran = run_cli("firms", name, *town.flags, *town.fitted, *flags.split(), "--out", "out")
    assert ran.exit_code == 2 and in_command in ran.stderr

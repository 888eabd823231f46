import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit

from jaxcity import firms
from jaxcity.errors import InputError, JaxcityWarning
from jaxcity.firms.data.geography import Geography
from jaxcity.firms.data.register import Register
from jaxcity.firms.estimation.samples import sample_rivals

TERMS = {
    "exit": "log(size) + I(1 / age) + x",
    "move": "growth + C(type) + x",
    "choice": "sqrt(distance) + x",
    "growth": "x",
}


@pytest.fixture(scope="module")
def panel(synthetic):
    """Three years, with each row's past and future joined on by pandas alone."""
    register = synthetic.firms[synthetic.firms["year"] <= 2012]
    rows = register.merge(synthetic.region.locations, left_on="location", right_on="id")
    rows["log_size"] = np.log(rows["size"])
    rows["z"] = rows["log_size"] - rows.groupby(["year", "sector"])["log_size"].transform("mean")
    for step, suffix in ((1, "_before"), (-1, "_after")):
        other = rows[["firm", "year", "log_size", "z", "location"]].eval(f"year = year + {step}")
        rows = rows.merge(other, on=["firm", "year"], how="left", suffixes=("", suffix))
    new = rows["z_before"].isna() & (rows["year"] > 2010)
    rows["growth"] = (rows["log_size"] - rows["log_size_before"]).mask(new, 0.0)
    rows["z_before"] = rows["z_before"].mask(new, rows["z"])
    rows["age"] = rows["year"] - rows["founded"] + 1
    return register, rows[rows["year"] < 2012]


@pytest.fixture(scope="module")
def fitted(synthetic, panel):
    return firms.fit(panel[0], synthetic.region, pooled=True, cluster=None, **TERMS)


def assert_same(model, names, reference):
    table = model.estimates.to_frame().set_index("parameter").loc[names]
    np.testing.assert_allclose(table["estimate"], reference.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(table["std_error"], reference.bse, rtol=1e-5)


def test_exit_and_move_match_statsmodels(fitted, panel):
    rows = panel[1].assign(exits=lambda r: r["location_after"].isna().astype(int))
    stayed = rows[rows["exits"] == 0].assign(moves=lambda r: (r.location != r.location_after) * 1)
    stayed = stayed.assign(office=(stayed["type"] == "office") * 1.0)
    cases = {
        "exit": smf.logit("exits ~ 0 + sector + log_size + I(1 / age) + x", rows),
        "move": smf.logit("moves ~ 0 + sector + growth + office + x", stayed),
    }
    for event, reference in cases.items():
        found = reference.fit(disp=False, tol=1e-12)
        assert_same(fitted, [n for n in fitted.parameters if n.startswith(event)], found)
        assert fitted.estimates.statistics[f"log_likelihood:{event}"] == pytest.approx(found.llf)


@pytest.mark.filterwarnings("ignore:Dropped 1 groups")
def test_the_choice_matches_statsmodels_on_feasible_sampled_rivals(fitted, synthetic, panel):
    geography = Geography(synthetic.region, firms.Settings())
    register = Register(panel[0], geography)
    rows, places = sample_rivals(register, geography, seed=0)
    sites = synthetic.region.locations
    origin, kind = register.place[rows], sites["type"].to_numpy()
    assert (
        places.shape[1] == 20 and (places[:, 0] == register.place[register.following[rows]]).all()
    )
    assert all(
        len({*row[row >= 0], old}) == (row >= 0).sum() + 1
        for row, old in zip(places, origin, strict=True)
    )
    move, place = np.nonzero(places >= 0)[0], places[places >= 0]
    assert (kind[place] == kind[origin[move]]).all()
    assert (
        sites["capacity"].to_numpy()[place] >= register.size[register.following[rows]][move]
    ).all()
    position = sites[["x", "y"]].to_numpy()
    km = np.linalg.norm(position[place] - position[origin[move]], axis=1)
    chosen = (place == places[move, 0]) * 1
    logit = ConditionalLogit(
        chosen, np.column_stack([np.sqrt(km), position[place, 0]]), groups=move
    )
    names = ["choice:sqrt(distance)", "choice:x"]
    start = np.round([fitted.parameters[name] for name in names], 2)
    assert_same(fitted, names, logit.fit(start_params=start, method="newton", disp=False))


def test_growth_matches_least_squares_and_takes_the_larger_root_as_beta(fitted, panel):
    rows = panel[1].dropna(subset=["z_after", "z_before"])
    outcome = rows["log_size_after"] - rows["log_size"] + rows["z"]
    found = sm.OLS(outcome, sm.add_constant(rows[["z", "z_before", "x"]])).fit(cov_type="HC1")
    roots = np.sort(np.roots([1, -found.params["z"], -found.params["z_before"]]))
    table = fitted.estimates.to_frame().set_index("parameter")
    names = [f"growth:{name}" for name in ("rho", "beta", "constant", "x", "sigma")]
    expected = [*roots, found.params["const"], found.params["x"], np.sqrt(found.scale)]
    np.testing.assert_allclose(table["estimate"][names], expected, rtol=1e-7)
    # beta + rho is the first lag's coefficient, so the delta method must give back its variance.
    variance = fitted.estimates.covariance.loc[names[:2], names[:2]].to_numpy().sum()
    assert np.sqrt(variance) == pytest.approx(found.bse["z"], rel=1e-7)


def test_clustered_errors_match_refitting_without_each_zone(fitted, synthetic, panel):
    model = firms.fit(panel[0], synthetic.region, pooled=True, **TERMS)
    rows = panel[1].assign(exits=lambda r: r["location_after"].isna().astype(int))
    rows["outcome"] = rows["log_size_after"] - rows["log_size"] + rows["z"]
    logit = smf.logit("exits ~ 0 + sector + log_size + I(1 / age) + x", rows)
    line = smf.ols("outcome ~ z + z_before + x", rows)

    def refit(zone):
        kept = [rows["zone"][each.data.row_labels] != zone for each in (logit, line)]
        exits = sm.Logit(logit.endog[kept[0]], logit.exog[kept[0]]).fit(disp=False).params
        growth = sm.OLS(line.endog[kept[1]], line.exog[kept[1]]).fit()
        beta = np.roots([1, *-growth.params[1:3]]).max()
        return [*exits[3:], growth.params[3], beta, np.sqrt(growth.scale)]

    zones = rows["zone"].unique()
    shifts = np.array([refit(zone) for zone in zones]) - refit(None)
    names = [
        "exit:log(size)",
        "exit:I(1 / age)",
        "exit:x",
        "growth:x",
        "growth:beta",
        "growth:sigma",
    ]
    found, errors = model.estimates.covariance.loc[names, names], np.linalg.norm(shifts, axis=0)
    assert np.sqrt(found["growth:x"]["growth:x"]) == pytest.approx(errors[3], rel=1e-7)
    # The rest is linearised. Covariances between equations count too.
    gaps = (found - shifts.T @ shifts) / np.outer(errors, errors)
    np.testing.assert_allclose(gaps, 0, atol=0.02)
    assert model.parameters == fitted.parameters
    assert model.estimates.degrees_of_freedom == len(zones) - 1
    by_firm = firms.fit(panel[0], synthetic.region, pooled=True, cluster="firm", **TERMS)
    np.testing.assert_allclose(by_firm.estimates.std_errors, fitted.estimates.std_errors, rtol=0.1)


def test_a_simulated_register_gives_back_every_events_coefficients(synthetic):
    """Its firms are independent, and the chi-squared test needs their covariance."""
    model = firms.fit(synthetic.firms, synthetic.region, cluster=None)
    known = synthetic.model.parameters
    table = model.estimates.to_frame().set_index("parameter")
    error = table["estimate"] - [known.get(n, known.get(n.rpartition("[")[0])) for n in table.index]
    assert (model.samples["coefficients"] == "own").all()
    assert (error / table["std_error"]).abs().max() < 3.8
    for event in ("exit", "move", "choice", "growth", "formation"):
        own = error[error.index.str.startswith(event)]
        wald = own @ np.linalg.solve(model.estimates.covariance.loc[own.index, own.index], own)
        assert stats.chi2.sf(wald, len(own)) > 1e-3, event
    # The test has teeth only if the errors are small beside the effects.
    for name in ("exit:log(size)", "move:growth", "choice:sqrt(distance)[sector01]"):
        assert abs(known[name]) > 5 * table["std_error"][name]


def test_fixed_values_hold_and_leave_the_others_near_their_estimates(fitted, synthetic, panel):
    held = {name: fitted.parameters[name] for name in ("growth:beta", "choice:x", "exit:x")}
    held |= {"formation:rate": 0.2}
    model = firms.fit(panel[0], synthetic.region, pooled=True, fixed=held, **TERMS)
    rates = {f"formation:rate[{sector}]": 0.2 for sector in model.sectors}
    assert set(model.estimates.fixed) == {*held, *rates} - {"formation:rate"}
    assert model.parameters == pytest.approx(fitted.parameters | rates, rel=1e-4)
    with pytest.raises(InputError, match="no parameter 'exit:y' to fix"):
        firms.fit(panel[0], synthetic.region, pooled=True, fixed={"exit:y": 1}, **TERMS)


def test_a_saved_model_is_the_same_model(fitted):
    saved = json.loads(json.dumps(fitted.to_json(), allow_nan=False))
    assert firms.Model.from_json(saved) == fitted
    with pytest.raises(InputError, match="not a model of firms"):
        firms.Model.from_json(saved | {"model": "auction"})


@pytest.mark.filterwarnings("ignore:2 firm-years have no size")
def test_a_gap_is_neither_an_exit_nor_a_birth(small):
    rows = {"firm": [*"aabbc"], "year": [1, 3, 1, 2, 2], "size": [2, 5, None, 4, 0]}
    frame = pd.DataFrame(rows).assign(sector="a", location="000")
    with pytest.warns(JaxcityWarning, match="absent and then returns"):
        register = Register(frame, Geography(small.region, firms.Settings()))
    assert register.last.tolist() == [False, True, False, True, True]
    assert register.born.tolist() == [False, False, False, False, True]
    assert register.following.tolist() == [-1, -1, 3, -1, -1]
    assert register.jobs.tolist() == [2, 5, 4, 4, 4]


@pytest.mark.filterwarnings(
    "ignore:The register has no (exits|births)", "ignore:growth. 'rho' is left out"
)
def test_events_that_never_happen_are_absent_from_the_model(small):
    with pytest.warns(JaxcityWarning, match="no moves to estimate from"):
        model = firms.fit(small.firms, small.region, growth="rent")
    assert {name.partition(":")[0] for name in model.parameters} == {"growth", "formation"}
    assert model.parameters["formation:rate"] == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f[f["year"] == 2020], {}, "only the year 2020"),
        (lambda f: f.replace({"year": {2019: 2017}, "founded": {2018: 1, 2019: 1}}), {}, "'2018'"),
        (lambda f: f.assign(founded=2021), {}, "appear before the year in 'founded'"),
        (lambda f: f.assign(size=-f["size"]), {}, "'size' is negative"),
        (lambda f: f.assign(year=f["year"] + 0.5), {}, "not a whole year"),
        (lambda f: f.assign(rent=1.0), {"move": "rent"}, "which both"),
        (lambda f: f, {"exit": "ramp_km"}, "reads 'ramp_km', which neither"),
        (lambda f: f, {"exit": "distance"}, "only a destination has"),
    ],
)
@pytest.mark.filterwarnings("ignore:600 times a firm is absent")
def test_bad_input_is_named(small, change, options, message):
    with pytest.raises(InputError, match=message):
        firms.fit(change(small.firms), small.region, **options)

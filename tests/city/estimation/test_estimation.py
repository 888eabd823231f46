import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

from jaxcity import JaxcityWarning, city
from jaxcity.city.estimation.estimator import build_model
from jaxcity.city.estimation.moment_model import BOUNDS, NAMES
from jaxcity.city.model.checks import params_from_names
from jaxcity.city.synthetic.division import UNLIKE_BERLIN
from jaxcity.errors import ConvergenceError, IdentificationError, InputError
from tests.city import estimation_reference as reference
from tests.city.estimation_reference import CENTRE

# What coarse zones, emptied rows and held parameters are bound to bring.
pytestmark = pytest.mark.filterwarnings(
    "ignore:the locations has .* Residents are scaled",
    "ignore:The data says little about",
    "ignore:The times within locations differ",
    "ignore:(nu|epsilon) is fixed, so the survey's figure",
)
TRUTH, TRUE_VALUES = params_from_names(UNLIKE_BERLIN), list(UNLIKE_BERLIN.values())
COMMUTING = {"nu": 0.0987, "epsilon": 6.694}
DECAYS = {"delta": 0.3617, "rho": 0.7595}


def estimate(division, **options):
    tables = [division.before, division.after]
    return city.estimate(tables, centre=(0, 0), survey=division.survey, **options)


def on_zones(pairs, **options):
    tables, times = zip(*pairs, strict=True)
    return city.estimate(tables, times=times, **{"centre": CENTRE, "cells": 10} | options)


@pytest.fixture(scope="module")
def division():
    return city.simulate_division(params=TRUTH)


@pytest.fixture(scope="module")
def fit(division):
    return estimate(division)


@pytest.fixture(scope="module")
def zones(data):
    """Berlin's zones, with some emptied so that the two equations have different samples."""
    pairs = [reference.zones(data, year) for year in reference.YEARS[:2]]
    pairs[0][0].loc[1, "jobs"] = pairs[1][0].loc[5, "jobs"] = pairs[1][0].loc[7, "residents"] = 0
    return pairs


def test_recovers_parameters_far_from_the_defaults(fit):
    table = fit.to_frame()
    assert list(table["parameter"]) == list(NAMES)
    assert (abs(table["estimate"] - TRUE_VALUES) < 3 * table["std_error"]).all()
    assert (table["lower"] < TRUE_VALUES).all() and (table["upper"] > TRUE_VALUES).all()
    np.testing.assert_allclose(table["estimate"], TRUE_VALUES, rtol=0.1)
    # Two demeaned sets of 50 cells and two figures, less two redundant cells and six parameters.
    assert fit.estimates.statistics["j_degrees_of_freedom"] == 94


@pytest.mark.parametrize("method", ["liml", "two-step"])
def test_recovers_them_exactly_without_noise(method):
    truth = city.Params(nu=0.14, epsilon=3.5, lambda_=0.04, delta=0.6, eta=0.2, rho=0.25, alpha=0.7)
    division = city.simulate_division(params=truth, shock=0, respondents=None)
    with pytest.warns(JaxcityWarning, match="taken as exact"):
        fit = estimate(division, params=city.Params(alpha=0.7), method=method)
    np.testing.assert_allclose(jax.tree.leaves(fit.params), jax.tree.leaves(truth), rtol=1e-6)
    assert set(fit.cautions) == {"nu", "epsilon"}


def test_residuals_at_the_truth_are_the_shocks(division):
    held = {name: value for name, value in UNLIKE_BERLIN.items() if name != "eta"}
    shocks = division.shocks["production"]
    residuals = estimate(division, fixed=held).locations["production_residual"]
    np.testing.assert_allclose(residuals, shocks - shocks.mean(), atol=1e-9)


def test_row_order_does_not_matter_and_new_data_does_not_compile(division, fit):
    compiled = []

    def count(event, *_, **__):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    shuffled = {
        name: getattr(division, name).sample(frac=1, random_state=0) for name in ("before", "after")
    }
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        again = estimate(dataclasses.replace(division, **shuffled))
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert not compiled
    np.testing.assert_allclose(again.estimates.values, fit.estimates.values, rtol=1e-5)


def test_profiles_match_exact_searches(fit):
    profiles = fit.profiles()
    assert list(profiles["parameter"].unique()) == list(NAMES)
    for name in ("nu", "delta"):
        _, value, rise = profiles[profiles["parameter"] == name].iloc[-5]
        exact = fit.estimates.profile(name, value)[0] - fit.estimates.objective()
        assert rise == pytest.approx(exact, rel=0.03) and rise > 1


def test_a_second_minimum_is_named_and_the_interval_holds_both():
    fit = estimate(city.simulate_division(params=TRUTH, seed=24))
    delta = fit.to_frame().set_index("parameter").loc["delta"]
    assert (
        delta["estimate"] > 0.3 and delta["lower"] < 0.22 and delta["note"] == "weakly identified"
    )


def test_moments_and_jacobian_match_numpy(data, zones):
    wages = pd.read_csv(data / "berlin" / "district_wages_1986.csv")
    survey = city.Survey(short_commute_share=0.6, wages=wages)
    tables, times = zip(*zones, strict=True)
    model = build_model(
        tables, times, CENTRE, 10, survey, city.Params(), NAMES, city.from_frame, city.Solver()
    )[0]
    model = dataclasses.replace(model, spread=np.ones((55, 2)))

    def moments(values):
        nu, epsilon = values["nu"], values["epsilon"]
        variance = reference.wage_variance(*zones[1], nu, epsilon, wages["district"])
        gaps = (
            reference.short_share(*zones[1], nu) - 0.6,
            variance - np.log(wages["wage"]).var(ddof=0),
        )
        return np.append(reference.cell_rows(*zones, values, 10)[0].mean(), gaps)

    found = model.evaluate(UNLIKE_BERLIN)
    np.testing.assert_allclose(found.means, moments(UNLIKE_BERLIN), atol=1e-11)
    for name, value in UNLIKE_BERLIN.items():
        ahead, behind = (moments(UNLIKE_BERLIN | {name: value + h}) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(found.slopes[name], (ahead - behind) / 2e-6, atol=2e-8)


def test_two_step_matches_linear_gmm_with_a_double_loop(zones):
    """With the rest held, the moments are linear in eta, and GMM has a closed form."""
    held = COMMUTING | DECAYS | {"lambda": 0.071}
    fit = on_zones(zones, fixed=held, method="two-step", conley=3.0, cells=5)
    level, moved = (reference.cell_rows(*zones, held | {"eta": eta}, 5)[0] for eta in (0, 1))
    places = zones[0][0].set_index("id").loc[level.index, ["x", "y"]].to_numpy()
    near = np.array([[max(1 - np.hypot(*(a - b)) / 3, 0) for b in places] for a in places])
    level, slope = level.to_numpy(), (moved - level).to_numpy()
    base, rise = level.sum(0), slope.sum(0)

    def variance(eta):
        return (level + eta * slope).T @ near @ (level + eta * slope)

    # The first step is two-stage least squares.
    sizes = np.diag(1 / fit.cells["locations"].to_numpy())
    weight = np.linalg.pinv(variance(-(rise @ sizes @ base) / (rise @ sizes @ rise)), 1e-10)
    influence = rise @ weight / (rise @ weight @ rise)
    eta = -influence @ base
    row = fit.to_frame().set_index("parameter").loc["eta"]
    assert row["estimate"] == pytest.approx(eta, rel=1e-4)
    assert row["std_error"] == pytest.approx(
        np.sqrt(influence @ variance(eta) @ influence), rel=1e-4
    )


def test_liml_is_the_least_variance_ratio(zones):
    held = COMMUTING | DECAYS | {"eta": 0.05}

    def ratio(value):
        rows, changes = reference.cell_rows(*zones, held | {"lambda": value}, 10)
        return (rows.sum().to_numpy()[:10] ** 2 / sizes).sum() / (
            changes["production"].var(ddof=0) + 1e-6
        )

    fit = on_zones(zones, fixed=held)
    sizes, best = fit.cells["locations"].to_numpy()[:10], fit.params.lambda_
    assert ratio(best) < min(ratio(best - 1e-4), ratio(best + 1e-4))


def test_pooling_inverts_a_shared_table_once(zones):
    """The same experiment run backwards has the same moments, with the opposite sign."""
    options = {"fixed": COMMUTING | DECAYS, "method": "one-step"}
    single, pooled = on_zones(zones, **options), on_zones([*zones, *zones[::-1]], **options)
    assert len(pooled._model.commuting) == 2
    np.testing.assert_allclose(pooled.estimates.values, single.estimates.values, rtol=1e-5)
    # Conley's errors see that each location's second observation adds nothing.
    np.testing.assert_allclose(pooled.estimates.std_errors, single.estimates.std_errors, rtol=1e-3)
    first, second = np.split(pooled.cells["residual"].to_numpy(), 2)
    np.testing.assert_allclose(first, -second, atol=1e-12)


def test_decay_table_matches_the_papers_table_6(fit):
    paper = city.Params(nu=0.0987, epsilon=7.7143, delta=0.3594, rho=0.7376)
    table = dataclasses.replace(fit, params=paper).decay().set_index("minutes").round(3)
    assert table.loc[[1, 5, 30]].to_numpy().tolist() == [
        [0.698, 0.478, 0.987],
        [0.166, 0.025, 0.938],
        [0.000, 0.000, 0.681],
    ]


@pytest.mark.filterwarnings("ignore:The (J test|test behind the intervals) rejects")
def test_estimates_on_bounds_are_never_precise():
    division = city.simulate_division(params=TRUTH, shock=0.005)
    # Prices rise most where the wall took most away, which no spillover of some reach explains.
    km = np.hypot(division.after["x"], division.after["y"])
    after = division.after.assign(floor_price=division.after["floor_price"] * km**-3)
    contrary = dataclasses.replace(division, after=after)
    held = {name: UNLIKE_BERLIN[name] for name in ("nu", "epsilon", "eta", "rho")}
    with pytest.warns(JaxcityWarning, match="'lambda' is on its bound.*fixed={'lambda'"):
        fit = estimate(contrary, fixed=held | {"delta": 0.2}, method="one-step")
    assert fit.params.lambda_ == BOUNDS["lambda"][0] and np.isnan(fit.estimates.std_errors[2])
    # A block's own density does rise with its price, so a free decay runs to its bound.
    with (
        pytest.warns(JaxcityWarning, match="'lambda' is on its bound, 1"),
        pytest.warns(JaxcityWarning, match="'delta'.*fixed={'delta'"),
    ):
        fit = estimate(contrary, fixed=held, method="one-step")
    assert fit.params.delta == BOUNDS["delta"][1] and np.isnan(fit.estimates.std_errors[3])


def test_a_spillover_that_is_switched_off_has_no_decay_to_estimate(zones):
    with pytest.warns(JaxcityWarning, match="rho has no effect"):
        fit = on_zones(zones, fixed=COMMUTING | {"eta": 0, "delta": 0.36})
    assert "rho" in fit.estimates.fixed


def test_one_free_parameter_has_a_profile(zones):
    share = reference.short_share(*zones[1], 0.08)
    held = DECAYS | {"epsilon": 6.7, "lambda": 0.07, "eta": 0.05}
    with pytest.warns(JaxcityWarning, match="taken as exact.*short_commute_error="):
        fit = on_zones(zones, survey=city.Survey(short_commute_share=share), fixed=held)
    assert fit.params.nu == pytest.approx(0.08, rel=1e-5)
    assert np.isfinite(fit.profiles()["rise"]).all()


def test_a_failed_wage_inversion_is_an_error(zones):
    with pytest.raises(ConvergenceError, match="wage inversion"):
        on_zones(zones, fixed=COMMUTING, solver=city.Solver(tolerance=1e-30))


def test_a_share_that_nu_cannot_move_or_reach(zones):
    options = {"survey": city.Survey(short_commute_share=0.01), "fixed": {"epsilon": 6.7}}
    with pytest.raises(InputError, match="No nu gives"):
        on_zones(zones, **options)
    with pytest.raises(IdentificationError, match="fixed={'nu'"):
        on_zones([(table, times / 10) for table, times in zones], **options)


def test_ids_that_lost_their_zeros_are_not_dropped(division):
    before = division.before.assign(id=division.before["id"].str[3:])
    after = division.after.assign(id=division.after["id"].str[3:].radd("0"))
    with pytest.raises(InputError, match="leading zeros"):
        estimate(dataclasses.replace(division, before=before, after=after))

import numpy as np
import pandas as pd
import pytest

from jaxcity import InputError, JaxcityWarning, city, io
from jaxcity.city.derivatives.parameters import Setting
from jaxcity.city.tables.settings import resolve
from tests.browser import check_report
from tests.city import reference
from tests.city.decisions import DIVIDED, FRAME, TIMES, barrier, command, inverted, saved_run, slope

VALUES = {
    "nu": 0.0987,
    "epsilon": 6.694,
    "lambda": 0.071,
    "delta": 0.3617,
    "eta": 0.1553,
    "rho": 0.7595,
}
ERRORS = np.array([0.004, 0.3, 0.006, 0.05, 0.008, 0.1])
CORRELATION = (-0.4) ** np.abs(np.subtract.outer(range(6), range(6)))
COVARIANCE = pd.DataFrame(CORRELATION * np.outer(ERRORS, ERRORS), list(VALUES), list(VALUES))


@pytest.mark.parametrize(("is_open", "names"), [(False, ["lambda", "eta"]), (True, list(VALUES))])
def test_the_delta_method_agrees_with_differences_and_with_draws(tmp_path, is_open, names):
    held, main = ("utility_change", "population_change")[:: 1 if is_open else -1]
    totals, covariance = [main, "output_change", "floor_value_change"], COVARIANCE.loc[names, names]

    def expected(name, step):
        params = {"lambda_" if name == "lambda" else name: VALUES[name] + step}
        solved = reference.solve(reference.invert(FRAME, TIMES, **params), DIVIDED, open=is_open)
        return np.array([getattr(solved, total) for total in totals])

    flags = ["--barrier", "side", "--params", saved_run(tmp_path, VALUES, covariance)]
    run = command(tmp_path, "solve", *flags, "--draws", 120, *["--open"] * is_open, report=is_open)
    slopes = np.array([slope(lambda h, name=name: expected(name, h), 1e-5) for name in names])
    slopes *= expected("nu", 0)
    parts = slopes * (covariance.to_numpy() @ slopes)
    for name, variance in zip(totals, parts.sum(axis=0), strict=True):
        error = run.summary[f"{name}_std_error"]
        assert error == pytest.approx(np.sqrt(variance), rel=1e-4)
        assert error == pytest.approx(run.table("draws.csv")[name].std(), rel=0.15)
    assert run.summary[f"{held}_std_error"] == 0
    assert run.summary["error_driver"] == names[parts[:, 0].argmax()]
    shares = run.table("uncertainty.csv").query(f"outcome == '{main}'")["variance_share"]
    np.testing.assert_allclose(shares, parts[:, 0] / parts[:, 0].sum(), atol=1e-4)
    if is_open:
        assert "Main source" in check_report(run.out / "report.html", charts=7)


def test_parameters_that_are_set_fixed_or_on_a_bound_are_left_out(tmp_path):
    covariance = COVARIANCE.copy()
    covariance.loc["rho"] = covariance["rho"] = np.nan
    for name in ("nu", "delta"):
        covariance.loc[name] = covariance[name] = 0.0
    flags = ["--params", saved_run(tmp_path, VALUES, covariance), "--set", "epsilon=7"]
    run = command(tmp_path, "solve", "--barrier", "side", *flags)
    assert set(run.table("uncertainty.csv")["parameter"]) == {"lambda", "eta"}
    assert "'rho' has no standard error" in run.stderr


def test_without_a_covariance_there_are_no_error_bars(tmp_path):
    flags = ["--barrier", "side", "--params", saved_run(tmp_path, VALUES)]
    assert "utility_change_std_error" not in command(tmp_path, "solve", *flags).summary
    assert command(tmp_path, "solve", *flags, "--draws", 10).exit_code == 2


def test_a_matrix_that_is_no_covariance_is_refused():
    names = ["lambda", "eta"]
    with pytest.raises(InputError, match="positive semi-definite"):
        city.error_bars(inverted(), None, pd.DataFrame([[1, 2], [2, 1]], names, names))


def test_impossible_draws_are_counted():
    baseline, wide = inverted(lambda_=0.0), pd.DataFrame(1e-4, ["lambda"], ["lambda"])
    with pytest.warns(JaxcityWarning, match="of 10 draws have impossible"):
        draws = city.draw_outcomes(baseline, barrier(baseline), wide, 10)
    assert (draws["utility_change"].isna() == (draws["lambda"] < 0)).all()


def test_levels_that_a_file_leaves_out_follow_the_inversion():
    baseline, other = inverted(), inverted(epsilon=5.0)
    levels = pd.DataFrame({"id": ["00"], "floor_space": [123.0]})
    scenario = city.scenario_from_frames(baseline, FRAME, fundamentals=levels)
    moved = Setting.of(baseline, scenario).scenario_for(other)
    np.testing.assert_array_equal(moved.floor_space_level, [123, *other.floor_space[1:]])


def plain_utility(**values):
    params = {"lambda_" if name == "lambda" else name: each for name, each in values.items()}
    return reference.solve(reference.invert(FRAME, TIMES, **params), DIVIDED).utility_change


def with_attrs(names, **attrs):
    covariance = COVARIANCE.loc[names, names].copy()
    covariance.attrs = attrs
    return covariance


def test_adjusted_errors_widen_the_bars():
    scenario = barrier(baseline := inverted())
    plain, wider = (
        city.error_bars(baseline, scenario, with_attrs(["lambda", "eta"], widening=factors))
        for factors in ({}, {"lambda": 1.5, "eta": 1.5})
    )
    error = wider.std_errors["utility_change"]
    assert error == pytest.approx(1.5 * plain.std_errors["utility_change"])
    expected = plain_utility() + 1.96 * error * np.array([-1, 1])
    np.testing.assert_allclose(wider.intervals["utility_change"], expected, rtol=1e-6)


def test_weak_parameters_range_over_their_sets_through_any_chain_of_runs(tmp_path):
    sets = [{"lambda": [0.0, 0.1], "delta": [0.5, 0.2]}, {"eta": [0.05, 0.18]}]
    covariance = with_attrs(["lambda", "delta", "eta"], weak_sets=sets)
    first = command(tmp_path, "invert", "--params", saved_run(tmp_path, VALUES, covariance))
    carried = first.out.rename(tmp_path / "inverted")
    run = command(
        tmp_path, "solve", "--barrier", "side", "--params", carried, "--draws", 4, report=True
    )
    corners = [
        plain_utility(**{"lambda": strength}, delta=rate, eta=eta)
        for strength, rate in [(0.0, 0.5), (0.1, 0.2)]
        for eta in (0.05, 0.18)
    ]
    ends = [run.summary[f"utility_change_{end}"] for end in ("lower", "upper")]
    np.testing.assert_allclose(ends, [min(corners), max(corners)], rtol=1e-7)
    reach = np.abs(np.subtract(ends, run.summary["utility_change"])).max()
    assert run.summary["utility_change_std_error"] == pytest.approx(reach / 1.96, rel=1e-4)
    assert run.summary["population_change_std_error"] == 0
    assert run.summary["weak_parameters"] == ["lambda", "delta", "eta"]
    assert run.table("draws.csv")["eta"].isin([0.05, 0.18]).all()
    assert "together" in set(run.table("weak_points.csv")["varied"])
    assert "around their confidence set" in check_report(run.out / "report.html", charts=7)


def test_a_set_that_reaches_an_unstable_city_leaves_no_interval(tmp_path):
    sets = [{"lambda": [0.05], "delta": [0.3]}, {"eta": [0.0, 1.0]}]
    covariance = with_attrs(["lambda", "delta", "eta"], weak_sets=sets)
    flags = ["--barrier", "side", "--params", saved_run(tmp_path, VALUES, covariance)]
    run = command(tmp_path, "solve", *flags, report=True)
    assert "has no 95% interval: the city has no stable solution at 1 of 3" in run.stderr
    assert run.summary["utility_change_std_error"] is run.summary["utility_change_lower"] is None
    assert run.summary["population_change_std_error"] == 0 and run.summary["error_driver"] == "eta"
    assert "unbounded" in check_report(run.out / "report.html", charts=5)
    known = resolve([io.read_run(flags[-1]), {"eta": 0.1}], speeds=False).covariance
    assert known.attrs == {"weak_sets": sets[:1]}

"""The local quadratic, and the means that are corrected for smoothing bias."""

import numpy as np
import pandas as pd
import pytest

from jaxcity import JaxcityWarning, hedonic
from jaxcity.hedonic.curvature import find_curvature
from jaxcity.hedonic.terms import build_model
from tests.hedonic import reference

PAIRS = [(0, 0), (0, 1), (1, 1)]


def test_the_degree_decides_which_tables_are_the_papers(market, terms):
    options = {"traits": "log(employees)", "tenants": market.tenants, "bootstrap": 3}
    default, paper, quadratic = (
        hedonic.fit(market.properties, terms, degree=degree, **options) for degree in (None, 1, 2)
    )
    pd.testing.assert_frame_equal(default.implicit_prices, paper.implicit_prices)
    pd.testing.assert_frame_equal(default.attributes[list(paper.attributes)], paper.attributes)
    pd.testing.assert_frame_equal(default.preferences, quadratic.preferences)
    np.testing.assert_array_equal(
        default.preferences["paper_estimate"], paper.preferences["estimate"]
    )
    np.testing.assert_array_equal(default.estimates.values, paper.estimates.values)
    assert "no interval allows" in paper.summary()

    sample = build_model(market.properties, terms).sample
    (coefficients, slopes, residuals), _ = reference.appendix_b(sample, 2.0, pairs=PAIRS)
    found = quadratic.implicit_prices
    np.testing.assert_allclose(found[["log(agglomeration)", "log(size)"]], slopes, rtol=1e-7)
    np.testing.assert_allclose(found["residual"], residuals, atol=1e-5)
    np.testing.assert_allclose(quadratic.estimates.values[2:], coefficients, rtol=1e-6)

    # With the price in levels and the term in logs, the mean slope is the mean alpha.
    row, means = default.estimates.to_frame().iloc[0], default.attributes.iloc[0]
    centre, error = means[["corrected_alpha", "corrected_alpha_std_error"]]
    ends = [centre - 1.959964 * error, centre + 1.959964 * error]
    assert list(row[["lower", "upper", "z"]]) == pytest.approx([*ends, centre / error])
    assert list(means[["alpha_lower", "alpha_upper"]]) == pytest.approx(ends)


@pytest.mark.filterwarnings("ignore:Slopes are noisy", "ignore:At a bandwidth .* singular")
def test_the_bandwidth_and_the_sensitivity_follow_the_degree(market):
    table = market.properties.assign(rent=lambda t: t["rent"] + 2e4 * np.sin(3 * np.log(t["size"])))
    terms = hedonic.Terms("rent", "log(size)")
    fit = hedonic.fit(table, terms, degree=2, choose_bandwidth=True, bandwidths=[1], bootstrap=0)
    logs, rent = np.log(table[["size"]].to_numpy()), table["rent"].to_numpy()

    def error(bandwidth):
        found = reference.local_coefficients(logs, rent, bandwidth, None, True, [(0, 0)])
        return np.mean((rent - found[:, 0]) ** 2)

    assert fit.bandwidths["error"].min() == pytest.approx(error(fit.statistics["bandwidth"]))
    assert fit.sensitivity["leave_one_out_error"][0] == pytest.approx(error(1.0))
    chosen = hedonic.choose_bandwidth(table, terms, degree=2)
    assert chosen.bandwidth == fit.statistics["bandwidth"]


@pytest.mark.filterwarnings("ignore:Slopes are noisy")
def test_correlated_attributes_turn_the_sign_of_the_papers_second_stage_only(data):
    sales = pd.read_csv(data / "king_county" / "sales.csv").iloc[::8]
    living, grade = np.log(sales["sqft_living"] / 2000), sales["grade"] - 7.5
    rent = 30_000 * living + 8_000 * grade + 6_000 * living**2 - 6_500 * living * grade
    rent += 90_000 + 3_000 * grade**2 + np.random.default_rng(0).normal(0, 1_500, len(sales))
    alpha = 30_000 + 12_000 * living - 6_500 * grade
    terms = hedonic.Terms("rent", "log(sqft_living) + grade")
    fit = hedonic.fit(sales.assign(rent=rent), terms, traits="bedrooms", bootstrap=0)
    row, truth = fit.preferences.iloc[1], np.polyfit(sales["bedrooms"], alpha, 1)[0]
    assert row["estimate"] == pytest.approx(truth, rel=0.1)
    assert row["paper_estimate"] * truth < 0


def test_splines_correct_a_mean_that_the_quadratic_misses():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"z": rng.gamma(3, size=2000) - 3})
    table["rent"] = np.tanh(table["z"]) + rng.normal(0, 0.1, 2000)
    truth = np.mean(1 / np.cosh(table["z"]) ** 2)
    means = hedonic.fit(table, hedonic.Terms("rent", "z"), degree=2, bootstrap=0).attributes.iloc[0]
    assert means["corrected_alpha"] == pytest.approx(truth, rel=0.02)
    assert means["alpha"] != pytest.approx(truth, rel=0.05)


def test_many_terms_share_their_curvature_and_keep_a_quadratic_exact():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 8)) + rng.normal(size=(400, 1))
    hessian, names = np.cov(rng.normal(size=(8, 9))), [f"z{k}" for k in range(8)]
    table = pd.DataFrame(values, columns=names).assign(
        shop=np.arange(400) % 2, year=rng.random(400)
    )
    table["rent"] = (values @ hessian * values).sum(axis=1) / 2 + 3 * table["shop"] - table["year"]
    terms = hedonic.Terms("rent", " + ".join([*names, "shop"]), linear="year")
    fit = hedonic.fit(table, terms, degree=2, bandwidth=3, bootstrap=0)
    np.testing.assert_allclose(fit.implicit_prices[names], values @ hessian, atol=1e-7)
    np.testing.assert_allclose(fit.estimates.values[-2:], [3, -1], atol=1e-7)
    assert "one coefficient for all properties" in fit.summary()


def test_dummies_and_products_that_the_formula_has_are_not_multiplied():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    found = find_curvature(np.column_stack([x, y > 0, y]), linear=np.column_stack([x * y]))
    assert found.local == ((0, 0), (2, 2))
    assert find_curvature(np.column_stack([x, x**2]), np.zeros((60, 0))).local == ((0, 1), (1, 1))


def test_too_few_rows_for_a_quadratic_leave_the_papers_slopes(market):
    terms = hedonic.Terms("rent", "log(agglomeration) + log(size)")
    with pytest.warns(JaxcityWarning, match="quadratic is singular at 5 of 5 .* degree=1"):
        fit = hedonic.fit(market.properties[:5], terms, bandwidth=9, bootstrap=0)
    assert fit.attributes["alpha"].notna().all()
    assert fit.attributes["corrected_alpha"].isna().all()

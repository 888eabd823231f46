import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import curve_fit

from jaxcity import JaxcityWarning, housing
from jaxcity.housing.forms import Forms
from jaxcity.housing.substitution import ParcelSmoother, rival_estimates
from jaxcity.inference import regress
from tests.housing.conftest import THIN_GRID, arrays, dense_smoother

pytestmark = THIN_GRID


def sigmas(comparison):
    return comparison.substitution.set_index("method")["sigma"]


def test_pittsburgh_regressions(pittsburgh):
    terms = "C(municipality) + centre_minutes"
    result = housing.compare(pittsburgh, controls=terms, bootstrap=0)
    assert sigmas(result)["traditional"] == pytest.approx(0.947344, abs=1e-6)

    formula = f"np.log(land_price / area) ~ np.log(area) + {terms}"
    peer = smf.ols(formula, pittsburgh).fit(cov_type="HC1")
    ours = result.land_prices.set_index("model").loc["controlled"]
    expected = [peer.params["np.log(area)"], peer.bse["np.log(area)"], peer.rsquared]
    assert list(ours[["estimate", "std_error", "r_squared"]]) == pytest.approx(expected, rel=1e-8)

    # Epple, Gordon and Sieg published four decimals.
    area, price, capital = arrays(pittsburgh)
    value = np.column_stack([np.ones(len(area)), np.log((price + capital) / area)])
    assert regress(np.log(price / area), value).values == pytest.approx([-1.6051, 0.909], abs=5e-5)


@pytest.mark.parametrize(("alpha", "sigma"), [(0.98, 0.6), (0.65, 1.0), (0.26, 1.5)])
def test_ces_data_gives_back_its_parameters(alpha, sigma):
    parcels = housing.simulate_parcels(housing.ces(alpha, sigma), 6000)
    result = housing.compare(parcels, bandwidth=0.5, controls="log(centre_km)", bootstrap=0)
    exact = result.substitution.set_index("method").loc[["traditional", "cost_share"]]
    np.testing.assert_allclose(exact[["alpha", "sigma"]], [[alpha, sigma]] * 2, rtol=1e-6)
    np.testing.assert_allclose(sigmas(result), sigma, rtol=0.03)
    assert result.estimates.parameters["ces:sigma"] == pytest.approx(sigma, rel=1e-6)
    corrected = result.substitution.set_index("method")["corrected_sigma"]
    np.testing.assert_allclose(corrected.filter(regex="^[^e]"), sigma, rtol=1e-6)  # EGS is inexact
    # Returns are constant here, so neither test should say otherwise.
    assert result.forms.query("form == 'constant_returns'")["difference"].abs().max() < 0.01
    assert result.land_prices.set_index("model").loc["controlled", "p_value"] > 0.05
    if sigma == 1:
        np.testing.assert_allclose(result.substitution["sigma_if_cobb_douglas"], sigmas(result))


def test_noisy_land_prices_bias_the_traditional_regression_and_not_ours():
    clean, noisy = (
        housing.simulate_parcels(housing.ces(0.87, 0.8), 6000, noise=n) for n in (0, 0.5)
    )
    result = housing.compare(noisy, bootstrap=0)
    found, corrected = sigmas(result), result.estimates.parameters
    assert [corrected["ces:alpha"], corrected["ces:sigma"]] == pytest.approx([0.87, 0.8], abs=0.02)
    signal = np.log(clean["land_price"] / clean["area"]).var()
    assert found["traditional"] == pytest.approx(0.8 * signal / (signal + 0.25), abs=0.015)
    assert abs(found["nonparametric"] - 0.8) < abs(found["traditional"] - 0.8) / 3


@pytest.mark.parametrize("smooth", ["price", "share"])
def test_the_six_rival_estimators_match_their_definitions(small, smooth):
    parcels, counts = arrays(small), np.random.default_rng(0).poisson(1.0, 400)
    bandwidths = housing.rule_of_thumb(parcels)
    area, price, capital = (np.repeat(column, counts) for column in parcels)
    values = price if smooth == "price" else capital / (capital + price)
    smoothed = dense_smoother(capital, area, values, capital, area, bandwidths)
    smoothed = smoothed if smooth == "price" else capital / smoothed - capital
    smoother = ParcelSmoother(parcels, bandwidths)
    pilot = np.zeros(400)
    ours = smoother.land_prices(parcels.land_price, pilot, counts, smooth)[0]
    np.testing.assert_allclose(np.repeat(ours, counts[counts > 0]), smoothed, rtol=1e-4)

    def traditional(k, r):
        sigma, constant = np.polyfit(np.log(r), np.log(k), 1)
        return sigma, 1 / (1 + np.exp(-constant / sigma))

    def egs(k, r):
        fitted = np.polynomial.Polynomial.fit(k + r, r, 10)(k + r)
        return traditional(k + r - fitted, fitted)

    def cost_share(k, r):
        def share(k, sigma, alpha):
            return alpha / (alpha + (1 - alpha) * k ** (1 / sigma - 1))

        return curve_fit(share, k, k / (k + r), (1, 0.6))[0]

    expected = [
        method(capital / area, each / area)
        for method in (traditional, egs, cost_share)
        for each in (price, smoothed)
    ]
    found = rival_estimates(parcels, smoother, pilot, counts.astype(float), smooth)[0]
    np.testing.assert_allclose(found[:, :2], expected, rtol=1e-4)


def test_a_translog_gives_back_its_coefficients():
    grid = housing.Grid(np.linspace(1, 3, 30), np.linspace(2, 9, 20))
    t = np.log(grid.area / 4)[:, None]

    def log_output(k):
        return (
            0.6 * k + 0.03 * k**2 - 0.02 * k * t + 0.01 * k**3 + 0.004 * k * k * t - k * t * t / 200
        )

    k = np.log(grid.capital / 2)
    share = (log_output(k + 1e-5) - log_output(k - 1e-5)) / 2e-5
    weights = np.random.default_rng(0).random(share.shape)
    fits = Forms(grid, grid, (2, 4)).fit(share, weights)
    expected = {"k": 0.6, "k2": 0.03, "kt": -0.02, "k3": 0.01, "k2t": 0.004, "kt2": -0.005}
    assert fits["translog_3"].parameters == pytest.approx(expected, abs=1e-8)
    assert fits["cobb_douglas"].parameters["alpha"] == pytest.approx(
        np.average(share, None, weights)
    )
    assert fits["translog_3"].error < fits["translog_2"].error < fits["cobb_douglas"].error


def test_prices_that_no_ces_fits_leave_sigma_empty(small):
    perverse = small.assign(land_price=small["area"] ** 2 / small["capital"] * 1e4)
    with pytest.warns(JaxcityWarning, match="no CES function fits"):
        result = housing.compare(perverse, bootstrap=0)
    assert np.isnan(sigmas(result)["traditional"])
    assert np.isnan(result.estimates.parameters["ces:sigma"])

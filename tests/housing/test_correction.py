"""Estimates, tests and intervals that allow for smoothing bias."""

import numpy as np
import pytest
from scipy import special, stats

from jaxcity import housing
from jaxcity.housing import comparer
from jaxcity.housing.demand import FirstStage
from jaxcity.inference.bootstrap import bootstrap_weights
from tests.housing.conftest import FEW_DRAWS, THIN_GRID, arrays, dense_smoother

pytestmark = [FEW_DRAWS, THIN_GRID]
TESTS = ["quadratic", "decile_gap"]


def regressions(shares, grid):
    """The elasticity, and the coefficient on the square, at each decile."""
    x = np.log(grid.capital)
    steps = (shares[:, 1:] + shares[:, :-1]) / 2 * np.diff(x)
    output = np.cumulative_sum(steps, axis=1, include_initial=True).T
    return np.polyfit(x, output, 1)[0], np.polyfit(x, output, 2)[0]


def pooled(shares, grid):
    elasticity, square = regressions(shares, grid)
    mean = elasticity.mean()
    return np.array([mean, mean / (1 - mean), square.mean(), elasticity[-1] - elasticity[0]])


def plain_corrected_shares(parcels, grid, bandwidths, smooth):
    """The correction with a cubic pilot, in plain NumPy."""
    area, price, capital = parcels
    at_capital, at_area = (each.ravel() for each in np.meshgrid(*grid))

    def cubic(capital, area):
        k, t = np.log(capital / 1e5), np.log(area / 1e3)
        return np.column_stack([k**i * t**j for i in range(4) for j in range(4 - i)])

    def smoothed_odds(price):
        values = price if smooth == "price" else capital / (capital + price)
        mean = dense_smoother(capital, area, values, at_capital, at_area, bandwidths)
        return at_capital / mean if smooth == "price" else mean / (1 - mean)

    slopes = np.linalg.lstsq(cubic(capital, area), np.log(capital / price))[0]
    pilot = capital / np.exp(cubic(capital, area) @ slopes)
    odds = smoothed_odds(price) / smoothed_odds(pilot) * np.exp(cubic(at_capital, at_area) @ slopes)
    return (odds / (1 + odds)).reshape(9, -1)


@pytest.mark.parametrize(
    ("smooth", "demand"), [("price", None), ("share", None), ("price", "log(centre_km) + appeal")]
)
def test_every_draw_is_a_resampled_table_with_its_own_correction(small, smooth, demand):
    table = small.assign(town=np.arange(400) // 10, appeal=np.log(small["housing_price"]))
    fit = housing.fit(table, smooth=smooth, demand=demand, bootstrap=3, cluster="town", seed=5)
    assert fit.samples["pilot_degree"][0] == 3
    point = arrays(fit.parcels)
    grid, bandwidths = housing.grid_for(point), housing.rule_of_thumb(point)
    found = []
    for counts in [np.ones(400), *bootstrap_weights(5, 3, 400, table["town"])]:
        parcels = point
        if demand:
            parcels = FirstStage(table, arrays(table), demand, None, False).predict(counts)
        drawn = [np.repeat(column, counts.astype(int)) for column in parcels]
        found.append(pooled(plain_corrected_shares(drawn, grid, bandwidths, smooth), grid))
    np.testing.assert_allclose(fit.estimates.values, found[0], rtol=1e-7)
    errors = np.std(found[1:], axis=0, ddof=1)
    np.testing.assert_allclose(fit.estimates.std_errors[[0, 2, 3]], errors[[0, 2, 3]], rtol=1e-6)


def share_of(truth, capital, area):
    k, t = np.log(capital / 163_500), np.log(area / 15_507)
    return {
        "cobb_douglas": 0.84 + 0 * (k - t),
        "ces": special.expit(special.logit(0.84) + (1 - 1 / 0.9) * (k - t)),
        "translog": 0.84 + 0.02 * k - 0.01 * t,
    }[truth]


@pytest.mark.parametrize("truth", ["cobb_douglas", "ces", "translog"])
def test_pittsburghs_parcels_give_back_a_known_technology(pittsburgh, truth):
    """The paper's estimates miss each of these by several standard errors."""
    area, _, capital = parcels = arrays(pittsburgh)
    grid = housing.grid_for(parcels)
    expected = pooled(share_of(truth, grid.capital, grid.area[:, None]), grid)
    noise = np.random.default_rng(0).lognormal(-(0.37**2) / 2, 0.37, len(area))
    price = capital * (1 / share_of(truth, capital, area) - 1) * noise
    fit = housing.fit(pittsburgh.assign(land_price=price), bootstrap=20)
    table = fit.tables()["estimates"].set_index("parameter")
    assert (np.abs(table["estimate"] - expected) < 3 * table["std_error"]).all()
    assert (np.abs(table["uncorrected"] - expected) > 3 * table["std_error"]).any()
    assert list(table.loc[TESTS, "p_value"] < 0.05) == [truth != "cobb_douglas"] * 2


def test_the_correction_comes_before_a_user_cost():
    parcels = housing.simulate_parcels(housing.ces(0.65, 1), 400)
    fit = housing.fit(parcels, user_cost=housing.UserCost(land_growth=0.02), bootstrap=0)
    expected = 0.05 * 0.65 / (0.05 * 0.65 + 0.02 * 0.35)
    np.testing.assert_allclose(fit.elasticities["corrected_elasticity"], expected, rtol=1e-10)


def test_parcels_on_one_curve_get_the_correction_for_cobb_douglas(small):
    fit = housing.fit(small, demand="log(centre_km)", predict_area=True, bootstrap=0)
    assert fit.samples["pilot_degree"][0] == 0
    assert "their correction is the one for Cobb-Douglas" in fit.summary()


def test_three_sizes_of_lot_are_enough_for_a_ces(small):
    area = np.array([500.0, 900.0, 1400.0])[np.arange(400) % 3]
    table = small.assign(area=area, land_price=small["capital"] ** 1.25 * area**-0.25 / 7)
    fit = housing.fit(table, bootstrap=0)
    grid = housing.grid_for(arrays(table))
    shares = 1 / (1 + (grid.capital / grid.area[:, None]) ** 0.25 / 7)
    found = fit.elasticities[["corrected_elasticity", "corrected_quadratic"]]
    np.testing.assert_allclose(found.T, regressions(shares, grid), atol=1e-8)


def test_a_few_large_clusters_widen_the_interval(small):
    town = np.r_[np.repeat([0, 1], 100), 2 + np.arange(200) // 5]
    row = housing.fit(small.assign(town=town), cluster="town", bootstrap=20).estimates.to_frame()
    effective = round(400**2 / (2 * 100**2 + 40 * 5**2))
    reach = (row["upper"] - row["estimate"]) / row["std_error"]
    np.testing.assert_allclose(reach, stats.t.ppf(0.975, effective - 1))


def test_the_coarse_grid_of_the_draws_gives_the_errors_of_the_fine_one(small, monkeypatch):
    coarse = housing.compare(small, bootstrap=3)
    monkeypatch.setattr(comparer, "DRAW_POINTS", 2)  # too coarse, so the fine grid is used
    fine = housing.compare(small, bootstrap=3)
    assert not np.array_equal(coarse.estimates.std_errors, fine.estimates.std_errors)
    np.testing.assert_allclose(coarse.estimates.std_errors, fine.estimates.std_errors, rtol=0.01)
    errors = (each.land_prices["std_error"] for each in (coarse, fine))
    np.testing.assert_allclose(*errors, rtol=0.02)

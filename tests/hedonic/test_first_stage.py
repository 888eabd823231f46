import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcity import InputError, hedonic
from jaxcity.hedonic.bandwidth import error_and_slope
from jaxcity.hedonic.first_stage import first_stages
from jaxcity.hedonic.terms import build_model
from jaxcity.inference.bootstrap import bootstrap_weights
from tests.hedonic import reference


@pytest.fixture(scope="module")
def sample(market, terms):
    return build_model(market.properties, terms).sample


@given(st.integers(0, 1000), st.floats(0.6, 50), st.floats(-6, 6))
def test_local_slopes_match_a_loop_in_any_units(seed, bandwidth, digits):
    rng = np.random.default_rng(seed)
    terms = rng.uniform(size=(150, 3))
    outcome = np.sin(3 * terms[:, 0]) + terms[:, 1] * terms[:, 2] + rng.normal(0, 0.1, 150)
    expected = reference.local_coefficients(terms, outcome, bandwidth)
    found = hedonic.local_linear((terms + 1000) * 10**digits, outcome + 1e4, bandwidth)
    np.testing.assert_allclose(found.slopes * 10**digits, expected[:, 1:], atol=1e-9)
    np.testing.assert_allclose(found.fitted - 1e4, expected[:, 0], atol=1e-9)


def test_king_county_slopes_match_a_loop(data):
    sales = pd.read_csv(data / "king_county" / "sales.csv").iloc[::20]
    terms = np.column_stack([np.log(sales[["sqft_living", "sqft_lot"]]), sales[["grade", "view"]]])
    expected = reference.local_coefficients(terms, np.log(sales["price"].to_numpy()), 2.0)
    found = hedonic.local_linear(terms, np.log(sales["price"].to_numpy()))
    np.testing.assert_allclose(found.slopes, expected[:, 1:], rtol=1e-7)


@pytest.mark.parametrize("drawn", [False, True])
def test_both_steps_match_appendix_b(sample, drawn):
    weights = bootstrap_weights(0, 1, 300) if drawn else np.ones((1, 300))
    stage = first_stages(weights, sample, np.float64(1.0))
    (coefficients, slopes, residuals), _ = reference.appendix_b(sample, 1.0, weights[0])
    np.testing.assert_allclose(stage.slopes[0], slopes, rtol=1e-7)
    np.testing.assert_allclose(stage.coefficients[0], coefficients, rtol=1e-7)
    np.testing.assert_allclose(stage.residuals[0], residuals, atol=1e-6)
    plain = reference.robinson(sample.local, sample.price, sample.linear, 1.0, weights[0])
    np.testing.assert_allclose(stage.uncorrected_slopes[0], plain[1], rtol=1e-7)


def test_a_draw_without_a_base_level_keeps_its_slopes(market, sample):
    weights = (market.properties["year"] != 2001).to_numpy(float)
    stage = first_stages(weights[None], sample, np.float64(1.0))
    slopes = reference.appendix_b(sample, 1.0, weights)[0][1]
    np.testing.assert_allclose(stage.slopes[0], slopes, rtol=1e-7)
    assert list(np.isnan(stage.coefficients[0])) == [False] * 11 + [True] * 6 + [False] * 5


def test_leave_one_out_error_and_its_gradient(sample):
    def error(bandwidth):
        both = np.column_stack([sample.price, reference.appendix_b(sample, bandwidth)[1]])
        fits = reference.local_coefficients(sample.local, both, bandwidth, leave_out=True)
        left = both - fits[:, 0]
        return np.linalg.lstsq(left[:, 1:], left[:, 0])[1][0] / len(both)

    value, slope = error_and_slope(sample, np.log(0.9))
    assert value == pytest.approx(error(0.9), rel=1e-9)
    difference = (error(0.9 * np.exp(1e-4)) - error(0.9 * np.exp(-1e-4))) / 2e-4
    assert slope == pytest.approx(difference, rel=1e-6)


def test_chosen_bandwidth_is_a_minimum(market, terms, sample):
    bandwidth, trials = hedonic.choose_bandwidth(market.properties, terms)
    least, slope = error_and_slope(sample, np.log(bandwidth))
    assert least == pytest.approx(trials["error"].min())
    assert abs(slope) < 1e-5 * least
    for factor in (0.3, 0.98, 1.02, 3):
        assert error_and_slope(sample, np.log(factor * bandwidth))[0] > least


def test_singular_fits_lose_only_what_is_not_identified():
    terms = np.random.default_rng(0).uniform(size=(150, 3))
    terms[:, 1] = np.arange(150) < 6  # a dummy, which a narrow kernel sees as constant
    terms[-1] = 4, 0, 4  # an isolated point
    found = hedonic.local_linear(terms, terms @ [2.0, 5.0, -1.0], 0.4)
    assert np.isnan(found.slopes[:, 1]).all() and np.isnan(found.slopes[-1]).all()
    np.testing.assert_allclose(found.slopes[:-1, ::2], [[2.0, -1.0]] * 149, atol=1e-8)
    np.testing.assert_allclose(found.fitted, terms @ [2.0, 5.0, -1.0], atol=1e-8)


def test_locally_collinear_terms_both_lose_their_slopes():
    terms = np.random.default_rng(0).uniform(size=(150, 3))
    terms[:20, 0] += 30
    terms[:20, 1] = terms[:20, 0]
    slopes = np.asarray(hedonic.local_linear(terms, terms @ [2.0, 5.0, -1.0], 0.3).slopes)
    assert np.isnan(slopes[:20, :2]).all()
    np.testing.assert_allclose(slopes[20:], [[2.0, 5.0, -1.0]] * 130, atol=1e-8)


def test_smoothing_shrinks_differences_as_the_note_says():
    terms = np.random.default_rng(0).normal(size=(4000, 1))
    slopes = hedonic.local_linear(terms, terms[:, 0] ** 2 / 2, 2.0).slopes
    assert np.polyfit(terms[:, 0], slopes[:, 0], 1)[0] == pytest.approx(1 / 5, rel=0.08)


def test_reverse_mode_is_right_and_stores_no_kernel():
    def mean_slope(bandwidth, terms):
        return hedonic.local_linear(terms, terms[:, 0] ** 3, bandwidth).slopes.mean()

    terms = np.random.default_rng(0).uniform(size=(4000, 1))
    gradient = jax.jit(jax.grad(mean_slope)).lower(1.0, terms).compile()
    difference = (mean_slope(1.0001, terms) - mean_slope(0.9999, terms)) / 2e-4
    assert gradient(1.0, terms) == pytest.approx(float(difference), rel=1e-6)
    assert gradient.memory_analysis().temp_size_in_bytes < 4000**2 * 8 / 4


def test_new_values_do_not_recompile(sample):
    first_stages(np.ones((1, 300)), sample, np.float64(1.0))
    compiled = first_stages._cache_size()
    first_stages(np.full((1, 300), 2.0), jax.tree.map(lambda x: x + 1, sample), np.float64(3.0))
    assert first_stages._cache_size() == compiled


def test_float32_and_a_zero_bandwidth_are_refused():
    with pytest.raises(InputError, match="bandwidth must be"):
        hedonic.local_linear(np.arange(9.0), np.arange(9.0), 0.0)
    with jax.enable_x64(False), pytest.raises(InputError, match="float32"):
        hedonic.local_linear(np.arange(9.0), np.arange(9.0))

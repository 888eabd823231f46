import numpy as np
import pytest
from scipy import stats

from jaxcity.inference.propagation import covariance_root, half_width


def test_the_root_of_a_singular_covariance_in_any_units():
    factors = np.random.default_rng(0).normal(size=(2, 5)) * [1e-9, 1, 1e9, 0, 1]
    covariance = factors.T @ factors
    flagged = covariance.copy()
    flagged[3, :] = flagged[:, 3] = np.nan
    root = covariance_root(flagged)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-9)


def test_two_errors_give_welchs_interval():
    random = np.random.default_rng(0)
    samples = random.normal(0, 3, 4), random.normal(0, 1, 9)
    low, high = stats.ttest_ind(*samples, equal_var=False).confidence_interval()
    parts = [(each.var(ddof=1) / len(each), len(each) - 1) for each in samples]
    assert half_width(parts) == pytest.approx((high - low) / 2)
    assert half_width([(np.array([4.0, 0.0]), None)]) == pytest.approx([2 * 1.959964, 0])

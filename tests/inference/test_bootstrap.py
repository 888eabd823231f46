import numpy as np
import pytest

from jaxcity import InputError
from jaxcity.inference.bootstrap import bootstrap_weights, percentile_interval


def test_a_draw_depends_on_the_seed_and_its_own_index_only():
    weights = bootstrap_weights(7, 10, 50)
    assert (weights.sum(axis=1) == 50).all()
    assert np.array_equal(bootstrap_weights(7, [8, 3], 50), weights[[8, 3]])
    assert not np.array_equal(bootstrap_weights(8, 10, 50), weights)


def test_draws_give_the_standard_error_and_interval_of_a_mean():
    values = np.random.default_rng(0).normal(size=400)
    means = bootstrap_weights(0, 2000, 400) @ values / 400
    low, high = percentile_interval(means)
    assert means.std() == pytest.approx(values.std() / 20, rel=0.05)
    assert high - low == pytest.approx(3.92 * values.std() / 20, rel=0.07)


def test_clusters_are_drawn_whole():
    weights = bootstrap_weights(0, 20, 5, ["b", "a", "b", "c", "a"])
    assert np.array_equal(weights[:, [0, 1]], weights[:, [2, 4]])
    assert (weights[:, [0, 1, 3]].sum(axis=1) == 3).all()
    with pytest.raises(InputError, match="2 clusters"):
        bootstrap_weights(0, 20, 2, ["a", "a"])

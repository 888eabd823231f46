import math
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcity import InputError, JaxcityWarning
from jaxcity.inference import Clustered, Conley, Estimates, covariance, regress
from jaxcity.numerics import Points

KERNELS = {"uniform": lambda u: 1, "bartlett": lambda u: 1 - u, "quadratic": lambda u: (1 - u) ** 2}


def haversine(first, second):
    (lon1, lat1), (lon2, lat2) = np.radians([first, second])
    share = math.sin((lat2 - lat1) / 2) ** 2
    share += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0088 * math.asin(math.sqrt(share))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("sphere", [False, True])
def test_conley_errors_match_a_double_loop(kernel, sphere, monkeypatch):
    monkeypatch.setattr(covariance, "PAIRS_AT_ONCE", 50)
    rng, count = np.random.default_rng(0), 120
    place = rng.uniform([170, 40], [190, 60], (count, 2))  # across the date line
    place[1] = place[0]
    x = np.column_stack([np.ones(count), rng.normal(size=count)])
    y = x[:, 1] + np.sin(place[:, 0] / 2) + rng.normal(size=count)
    distance, cutoff = (haversine, 200.0) if sphere else (math.dist, 2.0)

    residuals, meat = y - x @ np.linalg.lstsq(x, y)[0], np.zeros((2, 2))
    for i in range(count):
        for j in range(count):
            if (km := distance(place[i], place[j])) <= cutoff:
                weight = KERNELS[kernel](km / cutoff)
                meat += weight * residuals[i] * residuals[j] * np.outer(x[i], x[j])
    bread = np.linalg.inv(x.T @ x)

    points = (Points.geographic if sphere else Points.planar)(*place.T)
    fit = regress(y, x, errors=Conley(points, cutoff, kernel=kernel))
    np.testing.assert_allclose(fit.covariance, bread @ meat @ bread * count / (count - 2), 1e-9)


def test_a_negative_conley_variance_is_replaced_and_reported():
    points, scores = Points.planar([0, 1, 2], [0, 0, 0]), np.array([1.0, -1.5, 1.0])
    assert scores @ scores - 4 * 1.5 < 0  # what the uniform kernel gives
    with pytest.warns(JaxcityWarning, match="negative variance"):
        meat = Conley(points, 1.5, kernel="uniform").meat(scores)
    assert meat.item() == pytest.approx(scores @ scores - 4 * 1.5 / 9)


@given(st.integers(0, 1000), st.floats(0.05, 3), st.sampled_from([*KERNELS, "two-way"]))
def test_no_variance_is_ever_negative(seed, km, kind):
    rng = np.random.default_rng(seed)
    if kind == "two-way":
        errors = Clustered(*rng.integers(4, size=(2, 40)))
    else:
        errors = Conley(Points(rng.random((40, 2))), km, kernel=kind)
    with warnings.catch_warnings(action="ignore", category=JaxcityWarning):
        assert np.linalg.eigvalsh(errors.meat(np.eye(40)))[0] > -1e-9


def test_conley_forms_no_matrix_of_all_pairs(monkeypatch):
    monkeypatch.setattr(covariance, "PAIRS_AT_ONCE", 20_000)
    count = 2000
    errors = Conley(Points(np.random.default_rng(0).random((count, 2))), 5.0, kernel="uniform")
    tracemalloc.start()
    meat = errors.meat(np.ones(count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert meat.item() == count**2
    assert peak < 8 * count**2 / 10


def test_impossible_choices_are_refused():
    with pytest.raises(InputError, match="two clusters"):
        Clustered(["a", "a"])
    with pytest.raises(InputError, match="positive number of km"):
        Conley(Points(np.zeros((2, 2))), 0)


def test_the_table_has_normal_intervals_and_no_error_for_doubtful_rows():
    fit = Estimates(
        "abc", [1.0, 2.0, 3.0], np.eye(3) / 4, observations=9, fixed=["b"], flagged={"c": "flat"}
    )
    first = fit.to_frame().iloc[0]
    expected = [1, 0.5, 2, 0.04550026, 0.02001801, 1.97998199]
    assert first["estimate":"upper"].tolist() == pytest.approx(expected)
    assert fit.to_frame()[["std_error", "p_value", "lower"]][1:].isna().all(axis=None)
    assert fit.summary().splitlines()[2].split() == ["b", "2", "fixed"]


def test_names_stay_text_in_latex():
    table = Estimates([r"\input{x}_50%&$"], [1.5e-7], [[0.04]], observations=1200).to_latex()
    row = r"\textbackslash{}input\{x\}\_50\%\&\$ & $1.500 \times 10^{-7}$ & ($0.2000$) \\"
    assert row in table.splitlines()

import numpy as np
import pytest
from scipy import stats

from jaxcity.inference import regress
from jaxcity.inference.weak_instruments import RobustTest, conditional_f, orthonormal

COUNT = 8


def independent(first, second):
    return first.T @ second


def design(seed, strength, rows=400):
    """Two regressors that share the outcome's shock. The first has a coefficient of 1."""
    random = np.random.default_rng(seed)
    z, (shock, *noise) = random.normal(size=(rows, COUNT)), random.normal(size=(3, rows))
    shock *= 0.5 + np.abs(z[:, 0])
    x = strength * z[:, :2] + np.column_stack(noise) / 2 + shock[:, None]
    return z, np.column_stack([x[:, 0] + shock, x])


def robust(z, variables, tested=(1, 2), known=0.0):
    return RobustTest.of(
        z @ orthonormal(z), variables, independent, known * np.eye(COUNT), list(tested)
    )


@pytest.mark.parametrize("tested", [[1], [2], [1, 2]])
def test_the_statistics_match_their_formulas(tested):
    z, variables = design(0, 0.2)
    basis, values = np.linalg.qr(z)[0], np.array([0.0, 1.0, 1.7])
    for b, k, s in zip(values, *robust(z, variables, tested, 0.3).statistics(values), strict=True):
        rows = basis * (variables[:, :1] - b * variables[:, 1:2])
        g, v = rows.sum(axis=0), rows.T @ rows + 0.3 * np.eye(COUNT)
        slopes = [basis * variables[:, [at]] for at in tested]
        d = np.column_stack([x.sum(axis=0) - x.T @ rows @ np.linalg.solve(v, g) for x in slopes])
        assert s == pytest.approx(g @ np.linalg.solve(v, g))
        assert k == pytest.approx(g @ d @ np.linalg.solve(d.T @ v @ d, d.T @ g))


def test_it_holds_its_size_where_the_usual_interval_fails_and_has_power_where_that_works():
    covers, usual, rejects = [], [], []
    for seed in range(400):
        test = robust(*design(seed, 0.02), tested=[1])
        best, error = test.best()
        covers.append(test.accepts(np.array([1.0]))[0])
        usual.append(abs(best - 1) < 1.96 * error)
        rejects.append(not robust(*design(seed, 1.0), tested=[1]).accepts(np.array([0.0]))[0])
    assert 0.925 < np.mean(covers) < 0.985 and np.mean(usual) < 0.5 and np.mean(rejects) > 0.95


def test_the_best_value_is_two_stage_least_squares():
    z, variables = design(1, 1.0)
    fit = regress(variables[:, 0], variables[:, 1], endogenous=["x1"], instruments=z)
    best, error = robust(z, variables).best()
    assert best == pytest.approx(fit.values[0])
    assert error == pytest.approx(fit.std_errors[0] * np.sqrt(399 / 400))


def test_the_conditional_f_sees_regressors_that_the_instruments_move_alike():
    random = np.random.default_rng(2)
    z, noise = random.normal(size=(20_000, COUNT)), random.normal(size=(20_000, 2))
    basis, apart, alike = z @ orthonormal(z), z[:, :2] + noise, z[:, :1] + noise
    # Each has a concentration of N, spread over the instruments that the other leaves.
    np.testing.assert_allclose(conditional_f(basis, apart, independent), 20_000 / 7, rtol=0.06)
    assert conditional_f(basis, alike[:, :1], independent) > 2000
    assert (conditional_f(basis, alike, independent) < stats.chi2.isf(0.01, 7) / 7).all()

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from jaxcity import city
from jaxcity.inference import Conley, Estimates, pseudo_likelihood, regress
from jaxcity.inference.small_samples import jackknife_errors
from jaxcity.numerics.pairwise.geometry import Points


def places(count, seed=0):
    x, y = np.random.default_rng(seed).uniform(-2, 2, (2, count))
    km = np.hypot(x - x[:, None], y - y[:, None])
    return x, y, km, Conley(Points.planar(x, y), 0.5)


@pytest.mark.parametrize("pairs_at_once", [1_000, 1_000_000])
def test_adjusted_conley_errors_match_full_matrices(monkeypatch, pairs_at_once):
    monkeypatch.setattr("jaxcity.inference.covariance.PAIRS_AT_ONCE", pairs_at_once)
    (x, y, km, errors), random = places(300), np.random.default_rng(1)
    terms, group = np.column_stack([np.hypot(x, y) < 1, np.sin(x * y)]), (x // 2).astype(int)
    outcome, weights = (km < 0.25) @ random.normal(size=300), random.uniform(0.5, 2, 300)
    fit = regress(outcome, terms, absorb=group, weights=weights, errors=errors)

    root = np.sqrt(weights)
    full = root[:, None] * np.column_stack([terms, group == -1, group == 0])
    maker = np.eye(300) - full @ np.linalg.pinv(full)
    residuals, table = maker @ (root * outcome), fit.to_frame()
    for own, row in zip(np.linalg.pinv(full), table.itertuples(), strict=False):
        form = np.outer(own, own) * (km <= 0.5)
        error = np.sqrt(residuals @ form @ residuals * (own @ own) / np.trace(form @ maker))
        freedom = np.trace(form) ** 2 / np.trace(form @ form)
        assert (row.adjusted_error, row.degrees_of_freedom) == pytest.approx((error, freedom))
        assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, freedom) * error)
        assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.estimate) / error, freedom))
        assert row.adjusted_error > row.std_error
    again = Estimates.from_json(json.loads(json.dumps(fit.to_json())))
    assert again.to_frame().equals(table) and again.covariance.attrs == fit.covariance.attrs
    assert f"[{table['adjusted_error'][0]:.4g}]" in again.summary() and ") [" in again.to_latex()


def test_a_small_treated_area_is_covered_where_conleys_own_interval_is_not():
    (x, y, km, errors), random = places(400), np.random.default_rng(2)
    tables = [
        regress(shocks, np.hypot(x, y) < 0.7, absorb=0 * x, errors=errors).to_frame().iloc[0]
        for shocks in random.normal(size=(100, 400)) @ (km < 0.25)
    ]
    assert np.mean([row["lower"] < 0 < row["upper"] for row in tables]) > 0.93
    assert np.mean([abs(row["z"]) < 1.96 for row in tables]) < 0.85


def test_the_jackknife_is_hc3_where_an_effect_has_all_the_leverage():
    random = np.random.default_rng(3)
    group, x = np.repeat(np.arange(300), 4), random.normal(size=1200)
    y = random.poisson(np.exp(3 + x))
    fit = pseudo_likelihood(y, x, absorb=group)
    root, full = np.sqrt(fit.fitted), np.column_stack([x, np.eye(300)[group]])
    theirs = sm.OLS((y - fit.fitted) / root, root[:, None] * full).fit(cov_type="HC3")
    ours = jackknife_errors(fit.scores, fit.fitted, [group])[0]
    assert ours == pytest.approx(theirs.bse[0], rel=0.03) and ours > 1.1 * fit.std_errors[0]


def test_gravity_covers_where_a_few_pairs_have_most_commuters():
    random, (home, work) = np.random.default_rng(4), np.indices((25, 25)).reshape(2, -1)
    x, y = random.uniform(0, 100, (2, 25))
    minutes = 10 + np.hypot(x[home] - x[work], y[home] - y[work])
    pairs = pd.DataFrame({"residence": home, "workplace": work, "minutes": minutes})
    rows = []
    for tastes in random.lognormal(0, 0.3, (80, 625)):
        fit = city.fit_gravity(pairs.assign(commuters=1e4 * tastes * np.exp(-0.1 * minutes)))
        rows.append(fit.estimates.to_frame().iloc[0])
    assert np.mean([row["lower"] < -0.1 < row["upper"] for row in rows]) > 0.9
    assert np.mean([abs(row["estimate"] + 0.1) < 1.96 * row["std_error"] for row in rows]) < 0.88
    factor = rows[-1]["adjusted_error"] / rows[-1]["std_error"]
    assert fit.covariance.attrs == {"widening": {"nu": pytest.approx(factor)}}

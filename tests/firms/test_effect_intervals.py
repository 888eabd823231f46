import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxcity import firms
from jaxcity.errors import InputError, JaxcityWarning
from jaxcity.firms.sampling_error import SamplingError
from jaxcity.firms.simulation.draws import parameter_variance
from tests.firms.tools import YEAR, YEARS

PLAN = firms.Scenario(points={"station": pd.DataFrame({"x": [11.0], "y": [11.0]})})
NAME, ERROR = "choice:station_km", 0.03


@pytest.fixture(scope="module")
def doubted(small):
    error = SamplingError(pd.DataFrame([[ERROR**2]], index=[NAME], columns=[NAME]), None, {})
    return small._replace(model=replace(small.model, sampling_error=error, estimated=True))


def in_zone(call, case, **options):
    effects = call(*case, years=YEARS, scenario=PLAN, **options).zone_effects
    return effects.set_index(["year", "zone"]).loc[YEAR + YEARS, "05"]


def test_both_methods_give_the_error_of_the_delta_method(small, doubted):
    def effect(pull):
        fields = (firms.MeanField(*small, years=YEARS, scenario=each) for each in (None, PLAN))
        before, after = (float(f(parameters={NAME: pull}).jobs[-1, 5].sum()) for f in fields)
        return after - before

    pull = small.model.parameters[NAME]
    expected = abs(effect(pull + 1e-4) - effect(pull - 1e-4)) / 2e-4 * ERROR
    field = in_zone(firms.forecast, doubted, draws=200)
    assert field["jobs_effect"] == pytest.approx(effect(pull))
    # The standard deviation of n draws has a relative error of 1 / sqrt(2 n).
    assert field["jobs_parameter_error"] == pytest.approx(expected, rel=0.15)
    reach = stats.t.ppf(0.975, 199) * field["jobs_parameter_error"]
    assert field["jobs_upper"] == pytest.approx(field["jobs_effect"] + reach)

    run, lucky = (in_zone(firms.simulate, doubted, draws=draws) for draws in (50, 0))
    assert run["jobs_parameter_error"] == pytest.approx(expected, rel=0.3)
    assert run["jobs_effect"] == lucky["jobs_effect"] and run["jobs_upper"] > lucky["jobs_upper"]
    variances = run[["jobs_luck_error", "jobs_parameter_error"]] ** 2
    freedom = variances.sum() ** 2 / (variances**2 / [9, 49]).sum()
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())
    assert run["jobs_lower"] == pytest.approx(run["jobs_effect"] - reach)


def test_luck_is_not_taken_for_the_parameters_error():
    random = np.random.default_rng(0)
    draws, shared, own = (random.normal(size=(*n, 5_000)) for n in ((10, 1), (1, 5), (10, 5)))
    assert parameter_variance(2 * draws + 9 * shared + 3 * own).mean() == pytest.approx(4, rel=0.03)


def test_the_sizes_of_new_firms_have_an_error_too(doubted):
    error = doubted.model.sampling_error._replace(birth_sizes={"": 0.1, "b": 0.1})
    model = replace(doubted.model, sampling_error=error).with_parameters({NAME: -0.2})
    found = in_zone(firms.forecast, doubted._replace(model=model))
    assert found["firms_parameter_error"] < 1e-9 and found["jobs_parameter_error"] > 0.1


def test_a_saved_model_keeps_its_error_and_a_released_one_says_that_it_has_none(doubted):
    saved = json.loads(json.dumps(doubted.model.to_json(), allow_nan=False))
    fitted = in_zone(firms.forecast, doubted)
    loaded = doubted._replace(model=firms.Model.from_json(saved))
    pd.testing.assert_series_equal(in_zone(firms.forecast, loaded), fitted)
    with pytest.raises(InputError, match="damaged"):
        firms.Model.from_json(
            saved | {"sampling_error": saved["sampling_error"] | {"covariance": [[-1]]}}
        )

    del saved["sampling_error"], saved["estimated"]
    released = doubted._replace(model=firms.Model.from_json(saved))
    for call in (firms.simulate, firms.forecast):
        with pytest.warns(JaxcityWarning, match="leave out the parameters' error"):
            result = call(*released, years=YEARS, scenario=PLAN)
        assert "because the model has no covariance" in result.summary()
    assert result.zone_effects["jobs_effect"].iloc[-1] == fitted["jobs_effect"]
    assert result.zone_effects["jobs_lower"].isna().all()


def test_draws_that_explode_leave_no_interval(doubted):
    wild = pd.DataFrame([[1e6]], index=["growth:constant"], columns=["growth:constant"])
    model = replace(doubted.model, sampling_error=SamplingError(wild, None, {}))
    with pytest.warns(JaxcityWarning, match="grow without bound"):
        found = in_zone(firms.forecast, doubted._replace(model=model))
    assert np.isfinite(found["jobs_effect"]) and np.isnan(found["jobs_upper"])


def test_one_draw_is_refused(doubted):
    with pytest.raises(InputError, match="draws=1 gives no spread"):
        in_zone(firms.simulate, doubted, draws=1)

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from jaxcity import auction
from jaxcity.auction import simulation
from jaxcity.inference import Estimates
from tests.auction import reference

Z = stats.norm.ppf(0.975)


def delta_error(function, fit):
    """Central differences in each parameter, with none of jaxcity's code."""
    p = fit.parameters
    slopes = np.array(
        [(function(p | {n: p[n] + 1e-6}) - function(p | {n: p[n] - 1e-6})) / 2e-6 for n in p]
    )
    return np.sqrt(np.einsum("a...,ab,b...->...", slopes, fit.covariance.to_numpy(), slopes))


def test_rows_zones_and_changes_match_the_delta_method_in_numpy(town, latent):
    before = town.table.assign(units=1 + town.table.index % 3)
    after, fit = before.assign(floor_area=before["floor_area"] + 10), latent.estimates
    found = auction.predict(latent, after, baseline=before[::-1], by=["zone"], units="units")
    rows, zone = found.dwellings, found.zones.iloc[0]
    mass = before["units"] * (before["zone"] == zone["zone"])

    def price(p):
        return reference.expected_log_rent(p, after)

    def family(p):
        return special.softmax(reference.bids(p, after), axis=1)[:, 1]

    def change(p):
        return np.average(price(p) - reference.expected_log_rent(p, before), weights=mass)

    cases = [
        (rows["price_upper"], price, np.array),
        (rows["price_mean_upper"], lambda p: price(p) + p["sigma"] ** 2 / 2, np.exp),
        (rows["share_upper:family"], lambda p: special.logit(family(p)), special.expit),
        (zone["change_upper:price"], change, np.array),
        (
            zone["households_upper:family"] / mass.sum(),
            lambda p: special.logit(np.average(family(p), weights=mass)),
            special.expit,
        ),
    ]
    for upper, function, back in cases:
        expected = back(function(fit.parameters) + Z * delta_error(function, fit))
        np.testing.assert_allclose(upper, expected, rtol=1e-6)
    np.testing.assert_allclose(rows["price_lower"] + rows["price_upper"], 2 * rows["price"])
    assert "allow for the parameters' error" in found.summary()


def test_a_saved_model_gives_the_same_intervals_and_few_clusters_widen_them(town, latent):
    saved = json.loads(json.dumps(latent.to_json()))
    models = (
        latent,
        *(auction.Model.from_json(saved | {"degrees_of_freedom": n}) for n in (None, 4)),
    )
    totals = [auction.predict(model, town.table).totals.iloc[0] for model in models]
    fitted, loaded, few = (row["price_upper"] - row["price"] for row in totals)
    assert loaded == pytest.approx(fitted, rel=1e-9)
    assert few / fitted == pytest.approx(stats.t.ppf(0.975, 4) / Z)


def test_a_thinned_census_gives_nearly_the_errors_of_the_whole(census, individuals, monkeypatch):
    crowd = census.options["households"].sample(3_000, replace=True, random_state=0)
    crowd = crowd.assign(cars=np.random.default_rng(0).gamma(2, 0.5, len(crowd)))
    widths = []
    for most in (simulation._BIDDERS_FOR_ERRORS, 10_000):
        monkeypatch.setattr(simulation, "_BIDDERS_FOR_ERRORS", most)
        rows = auction.predict(individuals, census.table[:50], households=crowd).dwellings
        widths.append(rows.filter(like="_upper").to_numpy() - rows.filter(like="_lower").to_numpy())
    assert not np.array_equal(*widths)
    np.testing.assert_allclose(*widths, rtol=0.05)


def test_parameters_with_no_error_give_no_interval(town, latent):
    fit = latent.estimates
    held = Estimates(fit.names, fit.values, fit.covariance, observations=1, fixed=fit.names)
    found = auction.predict(replace(latent, estimates=held), town.table)
    assert found.dwellings.filter(like="_lower").isna().all(axis=None)
    assert "interval" not in found.summary()

import numpy as np
import pytest
from scipy import special, stats

from jaxcity import firms
from jaxcity.errors import InputError, JaxcityWarning
from jaxcity.firms.estimation.clusters import choice_jackknife
from tests.firms.tools import panel

TERMS = {"exit": "log(size)", "move": "1", "choice": "sqrt(distance)", "growth": "x"}
pytestmark = pytest.mark.filterwarnings("ignore:The register has no births")


@pytest.mark.parametrize("shock", [0.0, 0.5])
def test_choices_cover_when_destinations_share_a_shock(shock):
    """A zone's attribute, among movers who mostly stay near home. The logit is plain NumPy."""
    random, zones, moves = np.random.default_rng(0), 24, 400
    attribute, covered = random.normal(size=zones), []
    for _ in range(300):
        zone = random.integers(zones, size=(moves, 8))
        terms = np.stack([attribute[zone], random.normal(size=zone.shape)], axis=-1)
        utility = terms @ [0.3, -2.0] + random.normal(0, shock, zones)[zone]
        order = np.argsort(-utility - random.gumbel(size=zone.shape), axis=1)
        zone, terms = (v[np.arange(moves)[:, None], order] for v in (zone, terms))
        values = np.array([0.3, -2.0])
        for _ in range(5):
            chances = special.softmax(terms @ values, axis=1)
            centred = terms - chances[:, None] @ terms
            inverse = np.linalg.inv(np.einsum("ma,mak,mal->kl", chances, centred, centred))
            values += inverse @ centred[:, 0].sum(axis=0)
        shifts = choice_jackknife(centred, chances, zone, zones).shifts.toarray()
        reach = stats.t.ppf(0.975, zones - 1) * np.linalg.norm(shifts[:, 0])
        covered.append(abs(values[0] - 0.3) < [reach, 1.96 * np.sqrt(inverse[0, 0])])
    clustered, independent = np.mean(covered, axis=0)
    assert 0.92 < clustered <= 0.98
    assert (independent < 0.85) == bool(shock)


def test_a_term_of_one_zone_keeps_an_error_and_is_named():
    register, region = panel()
    with pytest.warns(JaxcityWarning, match="'growth:I.zone == 2.' cannot be estimated without"):
        model = firms.fit(register, region, **TERMS | {"growth": "I(zone == 2)"})
    plain = firms.fit(register, region, cluster="none", **TERMS | {"growth": "I(zone == 2)"})
    at = model.estimates.names.index("growth:I(zone == 2)")
    assert model.estimates.std_errors[at] > 0.8 * plain.estimates.std_errors[at]
    assert (model.estimates.degrees_of_freedom, plain.estimates.degrees_of_freedom) == (5, None)


def test_a_term_of_two_clusters_in_many_is_named():
    register, region = panel()
    with pytest.warns(JaxcityWarning, match="'growth:near' lies mostly in fewer than 4 of the 60"):
        near = firms.Region(region.locations.assign(near=np.arange(60) < 2))
        firms.fit(register, near, cluster="location", **TERMS | {"growth": "near"})


def test_one_zone_falls_back_on_independent_firms():
    with pytest.warns(JaxcityWarning, match="All firms are in one zone"):
        model = firms.fit(*panel(zones=1), **TERMS)
    assert model.estimates.notes[-1] == "Standard errors take firms as independent."


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("ward", "a column of neither"),
        ("y", "a column of both"),
        ("sector", "All firms share one 'sector'"),
        ("owner", "'owner' is empty"),
    ],
)
def test_a_bad_cluster_is_named(column, message):
    register, region = panel()
    register = register.assign(y=1, owner=register["firm"].where(register["firm"] != 50))
    with pytest.raises(InputError, match=message):
        firms.fit(register, region, cluster=column, **TERMS)

"""Exposure instruments, the robust intervals, and the variants beside a result."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcity
from jaxcity import IdentificationError, InputError, JaxcityWarning, city, io
from jaxcity.city.model.checks import params_from_names
from jaxcity.city.synthetic.division import UNLIKE_BERLIN
from tests.browser import check_report
from tests.city import estimation_reference as reference
from tests.city.estimation_reference import CENTRE

pytestmark = pytest.mark.filterwarnings(
    "ignore:the locations has .* Residents are scaled", "ignore:The data says little about"
)
TRUTH = params_from_names(UNLIKE_BERLIN)
COMMUTING = {"nu": 0.0987, "epsilon": 6.694}
HELD = COMMUTING | {"delta": 0.3617, "rho": 0.7595}
OUTCOMES = ("jobs", "residents", "floor_price")


@pytest.fixture(scope="module")
def zones(data):
    return [reference.zones(data, year) for year in reference.YEARS]


def on_zones(pairs, **options):
    tables, times = zip(*pairs, strict=True)
    return city.estimate(tables, times=times, **{"fixed": HELD, "own_times": "given"} | options)


def shocked(table, seed, **scenario):
    """The city after shocks of the simulator's default size."""
    shocks = np.random.default_rng(seed).lognormal(0, 0.02, (2, len(table)))
    baseline = city.invert(city.from_frame(table, times=scenario.pop("old", None)), TRUTH)
    change = city.Scenario(productivity=shocks[0], amenity=shocks[1], **scenario)
    solution = jax.device_get(city.solve(baseline, change))
    return table.assign(**{name: getattr(solution, name) for name in OUTCOMES})


@pytest.mark.parametrize("shock", ["division", "reunion", "times"])
def test_exposure_recovers_the_spillovers_from_each_kind_of_shock(shock):
    wall, times = city.simulate_division(params=TRUTH), None
    tables = [wall.before, wall.after]
    if shock == "reunion":
        tables = [city.simulate_division(params=TRUTH, shock=0).after, shocked(wall.before, 1)]
    elif shock == "times":
        x, y, ids = (wall.before[name].to_numpy() for name in ("x", "y", "id"))
        old = 1 + 3 * np.hypot(x - x[:, None], y - y[:, None])
        new = old + 8 * ((x > 0) != (x > 0)[:, None])  # A river loses its bridges.
        tables[1] = shocked(wall.before, 2, old=pd.DataFrame(old, ids, ids), times=new)
        times = [pd.DataFrame(minutes, ids, ids) for minutes in (old, new)]
    held = {name: UNLIKE_BERLIN[name] for name in COMMUTING}
    fit = city.estimate(tables, times=times, fixed=held, instruments="exposure")
    table = fit.to_frame().set_index("parameter").drop(index=list(held))
    truth = pd.Series(UNLIKE_BERLIN)[table.index]
    assert (abs(table["estimate"] - truth) < 3 * table["adjusted_error"]).all()
    assert (table["adjusted_error"] < 0.25 * truth).all() and not fit.cautions
    assert "unrelated to how much spillover" in fit.summary()


@pytest.mark.filterwarnings("ignore:The (J test|test behind|estimate of)")
@pytest.mark.parametrize("first", [0, 2])
def test_exposure_is_two_stage_least_squares_on_the_lost_spillovers(zones, first):
    (before, old), (after, new) = pair = zones[first : first + 2]
    held = HELD | {"eta": 0.05}
    fit = on_zones(pair, fixed=held, instruments="exposure", method="one-step")

    def density(table):
        return (table["jobs"] / table["area"]).set_axis(table["id"])

    def log_spillover(minutes, densities, rate):
        return np.log(np.exp(-rate * minutes) @ densities)

    unmoved = density(before).reindex(after["id"]).fillna(density(after))
    z = [
        (log_spillover(new, unmoved, rate) - log_spillover(old, density(before), rate)).dropna()
        for rate in (0.1, 0.2, 0.4, 0.8)
    ]
    found = fit.locations.set_index("id")["production_exposure"]
    np.testing.assert_allclose(found, z[1][found.index], atol=1e-9)
    assert fit.locations["distance_km"].isna().all()
    assert fit.cells.query("fundamental == 'production'")["mean_exposure"].is_monotonic_increasing
    level, slope = linear_residual(pair, held)
    z = np.column_stack([each[level.index] - each.mean() for each in z])
    fitted = z @ np.linalg.lstsq(z, slope, rcond=None)[0]
    assert fit.params.lambda_ == pytest.approx(max(fitted @ level / (fitted @ slope), 0), abs=1e-5)


def linear_residual(pair, held):
    """The production residual is ``level - lambda * slope``."""
    level, moved = (
        reference.cell_rows(*pair, held | {"lambda": value}, 5)[1]["production"].dropna()
        for value in (0, 1)
    )
    return level, level - moved


def test_the_interval_is_what_a_plain_test_accepts_on_a_fine_grid():
    wall, held, pair = city.simulate_division(150), HELD | {"eta": 0.1553}, []
    for table in (wall.before, wall.after):
        minutes = city.from_frame(table).travel_times().block(np.arange(len(table)))
        moved = table.assign(x=table["x"] + CENTRE[0], y=table["y"] + CENTRE[1])
        pair.append((moved, pd.DataFrame(np.asarray(minutes), table["id"], table["id"])))
    fit = on_zones(pair, fixed=held, centre=CENTRE, cells=5)

    level, slope = linear_residual(pair, held)
    x, y = wall.after.set_index("id").loc[level.index, ["x", "y"]].to_numpy().T
    near = np.maximum(1 - np.hypot(x - x[:, None], y - y[:, None]) / 0.5, 0)
    cell = (stats.rankdata(np.hypot(x, y)) - 1) // 20
    z = np.linalg.qr(np.eye(5)[cell.astype(int), 1:] - 0.2)[0]
    along, passed = z * slope.to_numpy()[:, None], []
    for value in np.append(np.linspace(0, 0.2, 4001), np.linspace(0.2, 1, 200)):
        rows = z * (level - value * slope).to_numpy()[:, None]
        g, v = rows.sum(axis=0), rows.T @ near @ rows + 1e-6 * np.eye(4)
        d = along.sum(axis=0) - along.T @ near @ rows @ np.linalg.solve(v, g)
        k, s = (d @ g) ** 2 / (d @ v @ d), g @ np.linalg.solve(v, g)
        passed += [value] * bool(k < stats.chi2.isf(0.04, 1) and s < stats.chi2.isf(0.01, 4))
    row = fit.to_frame().set_index("parameter").loc["lambda"]
    usual = stats.t.ppf(0.975, row["degrees_of_freedom"]) * row["adjusted_error"]
    reach = np.array([row["estimate"] - min(passed), max(passed) - row["estimate"]])
    assert min(passed) > 0 and max(passed) < 1 and reach.max() > 1.1 * usual
    found = [row["estimate"] - row["lower"], row["upper"] - row["estimate"]]
    np.testing.assert_allclose(found, np.maximum(reach, usual), rtol=0.03)


@pytest.mark.filterwarnings("ignore:The estimate of", "ignore:The data does not identify")
def test_the_real_zones_are_weak_and_hang_on_their_own_times(zones, tmp_path):
    with pytest.warns(JaxcityWarning, match="holding them moves lambda from 0.0487 to 0.0848"):
        fit = on_zones(zones[:2], fixed=COMMUTING, centre=CENTRE, own_times=None)
    assert fit.record().facts["cells"] == 11  # 55 zones, at 5 to a cell
    assert set(fit.estimates.weak) == {"lambda", "delta", "eta", "rho"}
    assert fit.estimates.statistics["first_stage_f:lambda"] < 1
    table = fit.to_frame().set_index("parameter")
    assert list(table.loc["lambda", ["lower", "upper"]]) == [0, 1]
    assert table["p_value"].isna().all() and fit.estimates.to_frame(level=0.9)["lower"].isna().all()
    assert r"95\% set $0.000$ to $1.000$" in fit.estimates.to_latex()

    variants = fit.variants.set_index(["variant", "parameter"])["estimate"]
    for name, options in {
        "own times kept": {"own_times": "keep"},
        "exposure instruments": {"instruments": "exposure"},
    }.items():
        alone = on_zones(zones[:2], fixed=COMMUTING, centre=CENTRE, **options)
        assert variants[name, "lambda"] == pytest.approx(alone.params.lambda_, rel=1e-6)
        assert f"With {name}" in fit.summary()
    jaxcity.save(fit, tmp_path)
    assert "own times kept" in check_report(tmp_path / "report.html", charts=9)
    assert io.read_estimates(tmp_path).to_frame().equals(fit.estimates.to_frame())
    assert io.read_run(tmp_path).covariance.attrs == fit.estimates.covariance.attrs


def test_an_elasticity_of_0_still_has_an_interval():
    wall = city.simulate_division(150, params=city.Params(eta=0), seed=0)
    held = COMMUTING | {"lambda": 0.071, "delta": 0.3617}
    with (
        pytest.warns(JaxcityWarning, match="'eta' is on its bound"),
        pytest.warns(JaxcityWarning, match="does not identify 'rho'"),
    ):
        fit = city.estimate([wall.before, wall.after], fixed=held, instruments="exposure")
    eta = fit.to_frame().set_index("parameter").loc["eta"]
    assert eta["estimate"] == eta["lower"] == 0 and eta["upper"] > 0
    assert fit.estimates.intervals["rho"] == (0.01, 5) and len(fit.profiles())


@pytest.mark.filterwarnings("ignore:The (J test|estimate of|data does not)")
def test_a_model_that_fits_nowhere_says_so(zones):
    with pytest.warns(JaxcityWarning, match="rejects every value of eta and rho"):
        fit = on_zones(zones, fixed=COMMUTING, instruments="exposure")
    assert fit.cautions["eta"] == "the model fits at no value"


def test_instruments_that_cannot_be_made_are_refused(zones):
    with pytest.raises(InputError, match="Give centre=, or use instruments='exposure'"):
        on_zones(zones[:2])
    with pytest.raises(InputError, match="No instruments are named 'rings'"):
        on_zones(zones[:2], instruments="rings")
    with pytest.raises(IdentificationError, match="no location is more exposed than another"):
        on_zones([zones[1], zones[1]], instruments="exposure")

"""The production function for housing from a table of parcels, with bootstrap errors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcity import _tables
from jaxcity._results import entry_point
from jaxcity.errors import InputError, warn
from jaxcity.housing.draws import (
    Batch,
    Progress,
    as_cobb_douglas,
    batches,
    check_draws,
    covariance,
    degrees_of_freedom,
    produce,
    spread,
)
from jaxcity.housing.equations import (
    Production,
    Smoothed,
    UserCost,
    from_shares,
    polynomial,
    supply_elasticity,
)
from jaxcity.housing.pilot import Pilot, polynomial_for
from jaxcity.housing.results import Fit
from jaxcity.housing.sample import DECILES, Design, Sample, samples_from
from jaxcity.housing.tables import (
    THIN,
    describe,
    grid_frame,
    notes_on_correction,
    options_of,
    stacked,
    warn_of_thin_grids,
)
from jaxcity.inference.estimates import Estimates
from jaxcity.numerics.precision import in_float64


class _Slopes(NamedTuple):
    """The regressions on log capital, by draw and decile."""

    elasticity: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray


class _Drawn(NamedTuple):
    """One group's results. Row 0 is the estimate, and the rest are its bootstrap draws."""

    curves: Production
    paper: _Slopes
    corrected: _Slopes  # for smoothing bias
    bias: np.ndarray  # under Cobb-Douglas, by decile: in the elasticity, and in the square's term
    pilot_degree: int


@entry_point
@in_float64
def fit(
    parcels: pd.DataFrame,
    *,
    year: str | None = None,
    by: str | None = None,
    demand: str | None = None,
    supply: str | None = None,
    predict_area: bool = False,
    smooth: Smoothed = "price",
    bandwidth: float = 1.0,
    user_cost: UserCost | None = None,
    value_to_rent: str | None = None,
    bootstrap: int = 100,
    cluster: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Fit:
    """Estimate output and its elasticity in capital at each decile of area.

    ``estimates`` are corrected for smoothing bias. The paper's values are in ``uncorrected``, and
    in the column ``elasticity`` of ``elasticities``.

    Args:
        parcels: A row for each new house: ``area``, ``land_price`` (of the whole parcel), and
            ``capital`` or ``value``. Unusable rows are dropped and listed.
        year: A column whose effects are taken out of land prices and capital.
        by: A column whose groups are each estimated on their own.
        demand: Terms from which to predict capital and land prices (12).
        supply: Terms to hold at their means in that prediction.
        predict_area: Whether to predict area too (13).
        smooth: Whether to smooth the land ``"price"`` or the cost ``"share"``.
        bandwidth: A multiple of the rule of thumb.
        user_cost: The rates with which to correct cost shares for user costs (Appendix C).
        value_to_rent: A column whose median in each group is that correction's ratio of a
            house's value to a year's rent.
        bootstrap: The number of draws for the standard errors, or 0 for none.
        cluster: A column whose groups are drawn whole.
        seed: The same seed gives the same draws.
        progress: Called with a line of text as the draws go on.

    Returns:
        The result of ``jaxcity housing fit``.

    Examples:
        >>> from jaxcity import housing
        >>> parcels = housing.simulate_parcels(housing.ces(alpha=0.65, sigma=1), 6_000)
        >>> fit = housing.fit(parcels, bootstrap=0)
        >>> round(fit.estimates.parameters["capital_elasticity"], 2)
        0.65
    """
    check_draws(bootstrap)
    design = Design(year, by, cluster, demand, supply, predict_area, bandwidth)
    needed = [] if value_to_rent is None else [value_to_rent]
    samples, dropped = samples_from(parcels, design, positive=needed)

    drawn, facts = [], []
    for number, sample in enumerate(samples):
        cost = _user_cost(sample, user_cost, value_to_rent)
        every = batches(
            sample, bootstrap, seed, first=number * bootstrap, most=20, progress=progress
        )
        drawn.append(_estimate(sample, every, smooth, cost))
        facts.append(
            describe(sample, drawn[-1].curves.nearby_parcels[0], drawn[-1].pilot_degree, cost)
        )
    warn_of_thin_grids(samples, [each.curves.nearby_parcels[0] for each in drawn])
    if value_to_rent is not None:
        user_cost = user_cost or UserCost()
    settings = {"bandwidth": bandwidth} | (user_cost._asdict() if user_cost else {})
    paper = _columns(samples, [each.paper for each in drawn])
    described = stacked(samples, facts)
    return Fit(
        _estimates(samples, [each.corrected for each in drawn], notes_on_correction(described)),
        stacked(samples, list(map(_elasticities, samples, drawn))),
        stacked(samples, list(map(_production, samples, drawn))),
        described,
        dropped,
        stacked(samples, [pd.DataFrame(each.parcels._asdict(), copy=False) for each in samples]),
        options_of(design, bootstrap, smooth) | {"value_to_rent": value_to_rent},
        {name: float(value) for name, value in settings.items() if value is not None},
        uncorrected={name: float(values[0]) for name, values in paper.items()},
    )


def _estimate(
    sample: Sample, every: Iterator[Batch], smooth: Smoothed, cost: UserCost | None
) -> _Drawn:
    grid, widths, terms = sample.grid, sample.bandwidths, polynomial_for(sample)

    def curves_of(share: np.ndarray, nearby: np.ndarray) -> Production:
        return Production(*map(np.asarray, from_shares(share, nearby, grid, cost)))

    def slopes(curves: Production) -> _Slopes:
        square = np.asarray(polynomial(curves.log_output, grid.capital, 2))
        return _Slopes(curves.elasticity, square[..., 0], square[..., 1])

    paper: list[Production] = []
    corrected: list[_Slopes] = []
    for batch in every:
        share, _, _, nearby = produce(batch, grid, widths, smooth)
        paper.append(curves_of(share, nearby))
        if not corrected:
            _check_shares(paper[0], sample)
        share = Pilot(terms, batch).corrected(share, nearby, grid, widths, smooth)
        corrected.append(slopes(curves_of(share, nearby)))
    _check_elasticity(corrected[0].elasticity.mean(), sample)

    batch, truth = as_cobb_douglas(sample)
    share, _, _, nearby = produce(batch, grid, widths, smooth)
    placebo = slopes(curves_of(share, nearby))
    truth = truth if cost is None else cost.correct(truth)
    curves = Production(*map(np.concatenate, zip(*paper, strict=True)))
    return _Drawn(
        curves,
        slopes(curves),
        _Slopes(*map(np.concatenate, zip(*corrected, strict=True))),
        np.column_stack([placebo.elasticity[0] - truth, placebo.quadratic[0]]),
        terms.degree,
    )


def _user_cost(sample: Sample, given: UserCost | None, column: str | None) -> UserCost | None:
    cost = given
    if column is not None:
        if given is not None and given.value_to_rent is not None:
            raise InputError("value_to_rent is given both as a number and as a column. Keep one.")
        median = float(np.median(_tables.numbers(sample.frame, column)))
        cost = (given or UserCost())._replace(value_to_rent=median)
    if cost is None:
        return None
    rules = {
        "interest_rate is a fraction between -1 and 1": -1 < cost.interest_rate < 1,
        "depreciation is a fraction from 0 to 1": 0 <= cost.depreciation < 1,
        "interest_rate + depreciation is positive": cost.interest_rate + cost.depreciation > 0,
        "value_to_rent is positive": cost.value_to_rent is None or cost.value_to_rent > 0,
        "land_growth is below interest_rate": (
            cost.land_growth is None or -1 < cost.land_growth < cost.interest_rate
        ),
    }
    if broken := [rule for rule, holds in rules.items() if not holds]:
        raise InputError(f"A user cost needs that {broken[0]}. Rates are yearly: 0.04 is 4%.")
    return cost


def _check_shares(curves: Production, sample: Sample) -> None:
    if not np.isfinite(curves.log_output).all():
        raise InputError(f"{sample.where}: the values overflow. Give them in ordinary units.")
    _check_elasticity(curves.elasticity, sample)
    if above := np.sum(curves.cost_share >= 1):
        warn(
            f"{sample.where}: the corrected cost share is 1 or more at {above:,} grid points, "
            "which the model rules out. Check value_to_rent and the rates."
        )


def _check_elasticity(elasticity: np.ndarray, sample: Sample) -> None:
    if (largest := elasticity.max()) >= 1:
        raise InputError(
            f"{sample.where}: the elasticity reaches {largest:.3f}, but builders have a best "
            "amount of capital only below 1. Check the land prices and any user cost: "
            "value_to_rent is a house's value over a year's rent."
        )


def _elasticities(sample: Sample, drawn: _Drawn) -> pd.DataFrame:
    (elasticity, linear, quadratic), output = drawn.paper, drawn.curves.log_output[0]
    return pd.DataFrame(
        {
            "decile": DECILES,
            "area": sample.grid.area,
            "elasticity": elasticity[0],
            "std_error": spread(elasticity),
            "r_squared": elasticity[0] ** 2 * np.log(sample.grid.capital).var() / output.var(1),
            "linear": linear[0],
            "linear_std_error": spread(linear),
            "quadratic": quadratic[0],
            "quadratic_std_error": spread(quadratic),
            "long_run_supply_elasticity": supply_elasticity(elasticity[0]),
            "smoothing_bias": drawn.bias[:, 0],
            "quadratic_smoothing_bias": drawn.bias[:, 1],
            "thin_share": np.mean(drawn.curves.nearby_parcels[0] < THIN, axis=1),
            "corrected_elasticity": drawn.corrected.elasticity[0],
            "corrected_std_error": spread(drawn.corrected.elasticity),
            "corrected_quadratic": drawn.corrected.quadratic[0],
            "corrected_quadratic_std_error": spread(drawn.corrected.quadratic),
        }
    )


def _production(sample: Sample, drawn: _Drawn) -> pd.DataFrame:
    curves = drawn.curves
    return grid_frame(
        sample.grid.area,
        sample.grid.capital,
        cost_share=curves.cost_share[0],
        log_output=curves.log_output[0],
        cost_share_std_error=spread(curves.cost_share),
        log_output_std_error=spread(curves.log_output),
        nearby_parcels=curves.nearby_parcels[0],
        thin=curves.nearby_parcels[0] < THIN,
    )


def _estimates(samples: Sequence[Sample], slopes: Sequence[_Slopes], notes: list[str]) -> Estimates:
    columns = _columns(samples, slopes)
    values = np.column_stack(list(columns.values()))
    return Estimates(
        list(columns),
        values[0],
        covariance(values),
        observations=sum(len(sample.frame) for sample in samples),
        statistics={"bootstrap_draws": len(values) - 1},
        notes=notes,
        degrees_of_freedom=degrees_of_freedom(samples, len(values) - 1),
    )


def _columns(samples: Sequence[Sample], slopes: Sequence[_Slopes]) -> dict[str, np.ndarray]:
    """All deciles pooled, by draw, for the whole table and each group.

    The deciles share one grid, so a regression with an effect for each gives their mean.
    """
    sizes = [len(sample.frame) for sample in samples]
    by_decile = [np.stack([each.elasticity, each.quadratic]) for each in slopes]
    columns = _pooled(*np.average(by_decile, axis=0, weights=sizes))
    for sample, own in zip(samples, by_decile, strict=True):
        if sample.group is not None:
            columns |= {f"{sample.group}:{name}": each for name, each in _pooled(*own).items()}
    return columns


def _pooled(elasticity: np.ndarray, quadratic: np.ndarray) -> dict[str, np.ndarray]:
    share = elasticity.mean(axis=1)
    # Linear in the draws, so that one draw near a share of 1 cannot swamp the error.
    supply = supply_elasticity(share[0]) + (share - share[0]) / (1 - share[0]) ** 2
    return {
        "capital_elasticity": share,
        "long_run_supply_elasticity": supply,
        "quadratic": quadratic.mean(axis=1),
        "decile_gap": elasticity[:, -1] - elasticity[:, 0],
    }

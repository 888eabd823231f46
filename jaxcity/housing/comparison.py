"""Parametric forms, rival estimators and constant returns, against the nonparametric result."""

import numpy as np
import pandas as pd

from jaxcity._results import entry_point
from jaxcity.housing import land_prices
from jaxcity.housing.comparer import Comparer, Drawn
from jaxcity.housing.draws import (
    Progress,
    batches,
    check_draws,
    covariance,
    degrees_of_freedom,
)
from jaxcity.housing.equations import Smoothed
from jaxcity.housing.results import Comparison
from jaxcity.housing.sample import Design, samples_from
from jaxcity.housing.tables import (
    notes_on_correction,
    options_of,
    stacked,
    warn_of_thin_grids,
)
from jaxcity.inference.estimates import Estimates
from jaxcity.numerics.precision import in_float64


@entry_point
@in_float64
def compare(
    parcels: pd.DataFrame,
    *,
    year: str | None = None,
    by: str | None = None,
    demand: str | None = None,
    supply: str | None = None,
    predict_area: bool = False,
    smooth: Smoothed = "price",
    bandwidth: float = 1.0,
    controls: str | None = None,
    bootstrap: int = 100,
    cluster: str | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Comparison:
    """Fit Cobb-Douglas, CES and two translogs, and test constant returns.

    ``estimates`` are corrected for smoothing bias. The other tables have the paper's values, and
    columns ``corrected_…`` beside them.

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
        controls: Terms that hold location fixed in the test on land prices.
        bootstrap: The number of draws for the standard errors, or 0 for none.
        cluster: A column whose groups are drawn whole.
        seed: The same seed gives the same draws.
        progress: Called with a line of text as the draws go on.

    Returns:
        The result of ``jaxcity housing compare``.

    Examples:
        >>> from jaxcity import housing
        >>> parcels = housing.simulate_parcels(housing.ces(alpha=0.87, sigma=0.8), 6_000)
        >>> forms = housing.compare(parcels, controls="log(centre_km)", bootstrap=0)
        >>> round(forms.estimates.parameters["ces:sigma"], 1)
        0.8
    """
    check_draws(bootstrap)
    design = Design(year, by, cluster, demand, supply, predict_area, bandwidth)
    samples, dropped = samples_from(parcels, design, controls=controls)
    tables, nearby = [], []
    columns: dict[str, np.ndarray] = {}
    uncorrected: dict[str, float] = {}
    for number, sample in enumerate(samples):
        observed = land_prices.observed_regressions(sample, year, controls)
        comparer = Comparer(sample, smooth)
        every = batches(
            sample, bootstrap, seed, first=number * bootstrap, most=10, progress=progress
        )
        draws = comparer.run(next(every), comparer.fine)
        draws += [draw for batch in every for draw in comparer.run(batch, comparer.coarse)]
        paper, corrected = (
            Drawn(*map(np.stack, zip(*each, strict=True))) for each in zip(*draws, strict=True)
        )
        tables.append(comparer.tables(paper, corrected, observed))
        nearby.append(comparer.nearby)
        prefix = "" if sample.group is None else f"{sample.group}:"
        names = [prefix + name for name in comparer.names]
        columns |= dict(zip(names, corrected.parameters.T, strict=True))
        uncorrected |= dict(zip(names, paper.parameters[0].tolist(), strict=True))
    warn_of_thin_grids(samples, nearby)

    forms, rivals, prices, returns, facts = (
        stacked(samples, each) for each in zip(*tables, strict=True)
    )
    values = np.column_stack(list(columns.values()))
    no_ces = [name for name, each in columns.items() if name.endswith(":sigma") and each[0] <= 0]
    estimates = Estimates(
        list(columns),
        np.where(np.isin(list(columns), no_ces), np.nan, values[0]),
        covariance(values),
        observations=sum(len(sample.frame) for sample in samples),
        statistics={"bootstrap_draws": bootstrap},
        flagged=dict.fromkeys(no_ces, "no CES fits"),
        notes=notes_on_correction(facts),
        degrees_of_freedom=degrees_of_freedom(samples, bootstrap),
    )
    for name, value in uncorrected.items():
        if name.endswith(":sigma") and value <= 0:
            uncorrected[name] = np.nan
    options = options_of(design, bootstrap, smooth) | {"controls": controls}
    settings = {"bandwidth": float(bandwidth)}
    return Comparison(
        estimates,
        forms,
        rivals,
        prices,
        returns,
        facts,
        dropped,
        options,
        settings,
        uncorrected=uncorrected,
    )

"""Both stages of the hedonic estimator, from a table to tables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcity._results import SavedRun, entry_point
from jaxcity._tables import all_faults, labels
from jaxcity.errors import InputError, option, warn
from jaxcity.hedonic import robustness, tables
from jaxcity.hedonic.attributes import find_attributes
from jaxcity.hedonic.bandwidth import least_error
from jaxcity.hedonic.curvature import require_degree
from jaxcity.hedonic.diagnostics import check_first_stage, check_means, check_quadratic, linear_fits
from jaxcity.hedonic.first_stage import FirstStage
from jaxcity.hedonic.jobs import decay_in_use, with_new_jobs
from jaxcity.hedonic.notes import notes_on_errors, notes_on_smoothing
from jaxcity.hedonic.outcomes import Stages
from jaxcity.hedonic.parameters import BANDWIDTH, require_positive, stated
from jaxcity.hedonic.places import potential
from jaxcity.hedonic.results import AGGLOMERATION, Fit
from jaxcity.hedonic.second_stage import match_tenants
from jaxcity.hedonic.terms import Model, Terms, build_model
from jaxcity.inference.estimates import Estimates
from jaxcity.numerics.precision import in_float64

DRAWS = 100
# A draw's cost grows with the square of the rows, so a large table gets draws only on request.
MOST_ROWS_FOR_DEFAULT_DRAWS = 5_000


@entry_point
@in_float64
def fit(
    table: pd.DataFrame,
    terms: Terms,
    *,
    jobs: pd.DataFrame | None = None,
    bandwidth: float = BANDWIDTH,
    decay: float | None = None,
    params: SavedRun | None = None,
    choose_bandwidth: bool = False,
    degree: int | None = None,
    traits: str | None = None,
    tenants: pd.DataFrame | None = None,
    changes: Mapping[str, float] | None = None,
    new_jobs: Sequence[float] | None = None,
    trim: float | None = None,
    bootstrap: int | None = None,
    cluster: str | None = None,
    sensitivity: bool = False,
    bandwidths: Sequence[float] | None = None,
    decays: Sequence[float] | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Each property's implicit prices and, with ``traits``, which tenants value what.

    Args:
        table: A row for each property.
        terms: The price function.
        jobs: A table with ``jobs`` and coordinates, from which to compute ``agglomeration``.
        bandwidth: In standard deviations. By default that of ``params``, or else 2.
        decay: The potential's rate per km. By default that of ``params``, or else 1.
        params: An earlier run, from ``result.as_run()`` or `io.read_run`.
        choose_bandwidth: Whether to take the bandwidth with the least leave-one-out error.
        degree: 1 for the paper's local linear regression throughout, or 2 for a local quadratic.
            By default each property's slopes are the paper's, while the second stage and the
            intervals come from the quadratic, which has far less smoothing bias.
        traits: The terms of the second stage.
        tenants: The traits, and each tenant's ``property``, which is an ``id`` of the table.
            Without it the traits are columns of the table.
        changes: By attribute, the change to value. By default a standard deviation, or 1 for a
            dummy.
        new_jobs: A number of jobs and their distance in km, to value as the change in
            ``agglomeration``.
        trim: Keep parameters more than this many standard deviations from their mean out of the
            second stage.
        bootstrap: The number of draws. By default 100, or none above 5,000 rows.
        cluster: A column whose groups are drawn whole, and cluster the errors of OLS and IV.
        sensitivity: Whether to repeat the first stage at other bandwidths and, with ``jobs``,
            other decays. Giving either list asks for it too.
        bandwidths: Those bandwidths. By default 3/4, 1 and 5/4 of the fit's.
        decays: Those decays. By default 0.5, 1, 2.5, 5 and 10.
        seed: The same seed gives the same draws.
        progress: Called with a line of text as the work goes on.

    Returns:
        The result of ``jaxcity hedonic fit``.

    Examples:
        >>> from jaxcity import hedonic
        >>> market = hedonic.simulate_market(properties=300)
        >>> terms = hedonic.Terms("rent", "log(agglomeration) + log(size)")
        >>> fit = hedonic.fit(market.properties, terms, decay=1, new_jobs=(250, 0.1), bootstrap=0)
        >>> round(fit.attributes.set_index("attribute").loc["agglomeration", "change"])
        226
    """
    given = None if bandwidth is BANDWIDTH else bandwidth
    parameters = stated(params, bandwidth=given, decay=decay)
    if choose_bandwidth and given is not None:
        raise InputError(
            f"{option('choose_bandwidth', True)} would replace the bandwidth you set. Keep one."
        )
    if not traits and (tenants is not None or trim is not None):
        raise InputError("Tenants and trimming belong to the second stage. Give the traits too.")
    if trim is not None:
        require_positive("trim", trim)
    shown_degree = 1 if degree is None else degree
    require_degree(shown_degree)
    robustness.check_trials(bandwidths, jobs, decays)
    decay = decay_in_use(terms, jobs, new_jobs, given=decay, known=parameters.get("decay"))
    changes = with_new_jobs(changes or {}, new_jobs, decay)

    with all_faults() as attempt:
        if jobs is not None:
            measured = attempt(potential, table, jobs, decay=decay)
            table = _with_any_potential(table) if measured is None else measured
        model = attempt(build_model, table, terms)
        matched = attempt(match_tenants, table, traits, tenants) if traits else None
        clusters = attempt(labels, table, cluster) if cluster else None
    attributes = find_attributes(table, model, changes)
    count = _draws(bootstrap, len(table), clusters)
    linear = linear_fits(model, clusters)
    needed = {shown_degree, degree or 2} | ({1} if matched else set())
    samples = {each: model.sample.of_degree(each) for each in sorted(needed)}
    bandwidth, trials = parameters.get("bandwidth", float(BANDWIDTH)), None
    if choose_bandwidth:
        bandwidth, trials = least_error(samples[shown_degree], progress)

    stages = {
        each: Stages(sample, bandwidth, attributes, matched, trim)
        for each, sample in samples.items()
    }
    first = {each: stages[each].first() for each in stages}
    singular = check_first_stage(table, model, stages[shown_degree], first[shown_degree])
    check_means(table, stages[shown_degree], first[shown_degree])
    if degree is None:
        check_quadratic(table, first[1], first[2])
    # One seed gives both degrees the same draws.
    solved = {
        each: stages[each].solve(first[each], count, seed, clusters, progress) for each in stages
    }
    shown, quadratic = solved[shown_degree], solved.get(2)

    repeated = None
    if sensitivity or bandwidths is not None or decays is not None:
        if bandwidths is None:
            bandwidths = [share * bandwidth for share in (0.75, 1.0, 1.25)]
        repeated = robustness.sensitivity(
            table,
            terms,
            bandwidths=bandwidths,
            degree=shown_degree,
            jobs=jobs,
            decays=decays,
            progress=progress,
        )
    notes = notes_on_errors(terms, count, cluster)
    notes += notes_on_smoothing(stages[degree or 2], degree)
    statistics = {
        "bandwidth": bandwidth,
        "degree": shown_degree,
        "bootstrap": count,
        "singular_by_term": singular,
    }
    preferences = None
    if matched:
        statistics["second_stage_degree"] = degree or 2
        preferences = tables.preference_table(matched, quadratic or shown, solved[1])
    return Fit(
        terms,
        tables.estimates_of(model, shown, quadratic, count > 0, notes),
        tables.property_table(table, model, shown),
        tables.attribute_table(shown, quadratic),
        tables.comparison_table(model, linear, shown),
        preferences,
        statistics | _statistics(model, shown.stage, linear),
        properties=table.copy(deep=False),
        decay=decay,
        bandwidths=trials,
        sensitivity=repeated,
    )


def _with_any_potential(table: pd.DataFrame) -> pd.DataFrame:
    """A stand-in for a potential that failed, so that the other columns can be checked."""
    return table.assign(**{AGGLOMERATION: np.random.default_rng(0).lognormal(size=len(table))})


def _draws(asked: int | None, rows: int, clusters: np.ndarray | None) -> int:
    if asked is not None and (asked < 0 or asked == 1):
        raise InputError(f"A bootstrap takes 2 draws or more, or 0 for none, not {asked}.")
    if clusters is not None and 1 < (groups := len(set(clusters))) < 20:
        warn(f"With only {groups} clusters, the standard errors may be too small.")
    if asked is None and rows > MOST_ROWS_FOR_DEFAULT_DRAWS:
        warn(
            "The local estimates have no standard errors: above "
            f"{MOST_ROWS_FOR_DEFAULT_DRAWS:,} rows the bootstrap runs only on request, since each "
            f"draw repeats the fit. Ask for it with {option('bootstrap', DRAWS)}."
        )
        return 0
    return DRAWS if asked is None else asked


def _statistics(model: Model, stage: FirstStage, linear: dict[str, Estimates]) -> dict[str, Any]:
    price = model.sample.price
    statistics = {
        "observations": len(price),
        "singular_regressions": int(np.isnan(stage.slopes).any(axis=1).sum()),
        "r_squared": float(1 - np.mean(np.square(stage.residuals)) / np.var(price)),
        "ols_r_squared": linear["ols"].statistics["r_squared"],
    }
    if model.sample.endogenous is not None:
        found, name = linear["iv"].statistics, model.local.names[model.sample.endogenous]
        statistics["first_stage_f"] = found[f"first_stage_f:{name}"]
        statistics |= {key: found[key] for key in ("j_statistic", "j_p_value") if key in found}
    return statistics

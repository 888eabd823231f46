"""The gravity equation (23): how fast commuting falls with the cost of the trip."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcity._results import entry_point
from jaxcity._tables import require_columns, source
from jaxcity.city.regressions.commuting_times import compare_commuting_times, compare_on_own_totals
from jaxcity.city.regressions.gravity_result import METHODS, Gravity
from jaxcity.city.regressions.pair_costs import (
    NoRoute,
    all_are_real,
    cost_unit,
    counts_where,
    is_empty,
    labels_where,
    pair_costs,
    place_codes,
)
from jaxcity.city.regressions.pair_costs import is_not_minutes as is_not_minutes
from jaxcity.city.regressions.pair_table import Geography, with_minutes, with_totals
from jaxcity.city.tables.groups import GroupTable
from jaxcity.city.tables.observed_flows import is_lodes, is_matrix
from jaxcity.city.tables.own_times import OwnTimes
from jaxcity.errors import InputError, name_some, option, warn, worded
from jaxcity.inference import Clustered, Estimates, Robust, pseudo_likelihood, regress
from jaxcity.inference.absorb import Effects
from jaxcity.inference.formula import build_design
from jaxcity.inference.regression import Regression
from jaxcity.inference.small_samples import NOTE, jackknife_errors
from jaxcity.numerics.pairwise.geometry import Speeds
from jaxcity.numerics.precision import in_float64


class _Model(NamedTuple):
    cost: str
    method: str
    controls: str
    groupings: list[str]
    min_commuters: float
    own_pairs: bool
    no_route: NoRoute
    times_scale: float | None


@entry_point
@in_float64
def fit_gravity(
    flows: pd.DataFrame,
    *,
    cost: str = "minutes",
    method: str = "poisson",
    controls: str = "",
    cluster: str | Sequence[str] = (),
    min_commuters: float = 0,
    own_pairs: bool = True,
    no_route: NoRoute = None,
    times_scale: float | None = None,
    locations: pd.DataFrame | None = None,
    times: pd.DataFrame | None = None,
    speeds: Speeds | None = None,
    own_times: OwnTimes | None = None,
    groups: pd.DataFrame | None = None,
    absent_as_zero: bool = False,
) -> Gravity:
    """Regress ``commuters`` on ``cost``, with effects for each ``residence`` and ``workplace``.

    Args:
        flows: A row for each pair, with ``residence``, ``workplace``, ``commuters`` and a cost.
            With no cost, or as a matrix or a LODES table, it takes minutes from ``times``, or else
            from the coordinates of ``locations``.
        cost: The column of costs. An empty or infinite one is no route, and its pair is left out.
        method: ``poisson``, or ``ols`` or ``gamma``, which leave out the zeros.
        controls: Further terms, as a formula's right side.
        cluster: One or two columns to cluster the errors on. By default they are robust.
        min_commuters: Leave out smaller flows.
        own_pairs: Whether to use the pairs of a place with itself.
        no_route: The costs that mean no route, or ``"none"`` if all are real.
        times_scale: The minutes in one unit of the cost, which makes ``nu`` per minute.
        locations: A city whose commuting times at this ``nu`` are compared with the observed ones.
        times: Its minutes. By default they come from coordinates, or else from the cost.
        speeds: How its times follow from coordinates.
        own_times: Its times within locations, as for `from_frame`.
        groups: Kinds of worker, as for `from_frame`. Each then gets a ``nu`` of its own too.
        absent_as_zero: Count the pairs that the flows leave out as having no commuters.

    Returns:
        The fit, whose ``nu`` is the negative of the coefficient on the cost.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from jaxcity import city
        >>> rng, (home, work) = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1)
        >>> flows = pd.DataFrame({"residence": home, "workplace": work})
        >>> flows["minutes"] = 5 + 3 * abs(home - work)
        >>> flows["commuters"] = rng.poisson(500 * np.exp(-0.08 * flows["minutes"]))
        >>> round(city.fit_gravity(flows).nu, 2)
        0.08
    """
    if method not in METHODS:
        raise InputError(f"No method is named {method!r}. Use {name_some(METHODS)}.")
    geography = Geography(locations, times, speeds, own_times)
    lacks_cost = cost == "minutes" and (cost not in flows or is_lodes(flows) or is_matrix(flows))
    derives = absent_as_zero or (lacks_cost and geography.has_minutes)
    if (absent_as_zero or is_lodes(flows) or is_matrix(flows)) and not (
        geography.has_minutes and cost == "minutes"
    ):
        raise InputError(
            f"{source(flows, 'The table of flows')} has no cost for each pair. Give "
            f"{option('times')}, or {option('locations')} with coordinates, and no other "
            f"{option('cost')}."
        )
    if not derives and locations is None and (times is not None or speeds or own_times):
        raise InputError(
            f"{option('times')}, {option('own_times')} and {option('speeds', flag='--set')} "
            f"describe {option('locations')}. Add that, or leave them out."
        )
    groupings = [cluster] if isinstance(cluster, str) else list(cluster)
    if len(groupings) > 2 or cost in ("commuters", "residence", "workplace"):
        raise InputError("Cluster on at most two columns, and give a cost column of its own.")
    if not 0 <= min_commuters < np.inf:
        raise InputError(f"The least number of commuters must be 0 or more, not {min_commuters}.")
    doubts_zeros = not all_are_real(no_route) and not (derives and own_times == "given")
    kinds = None if groups is None else GroupTable.checked(groups, needs_wages=False)
    if derives:
        pairs = with_minutes(flows, geography, kinds, absent_as_zero)
        no_route, times_scale = "none", None
    else:
        pairs = with_totals(flows, kinds)
    model = _Model(
        cost, method, controls, groupings, min_commuters, own_pairs, no_route, times_scale
    )
    result, scores = _fit_pairs(pairs, model)
    _warn_of_doubts(result, pairs, model, doubts_zeros)
    if kinds:
        result = _with_groups(result, scores, pairs, model, kinds)
    if locations is None:
        return result
    if derives:
        return replace(result, commuting_times=compare_on_own_totals(pairs, geography, result.nu))
    compared = compare_commuting_times(
        pairs,
        locations,
        result.nu,
        cost=cost,
        times=times,
        speeds=speeds,
        no_route=no_route,
        times_scale=times_scale,
        own_times=own_times,
    )
    return replace(result, commuting_times=compared)


def _fit_pairs(flows: pd.DataFrame, model: _Model) -> tuple[Gravity, np.ndarray]:
    """With each row's scores."""
    cost, method, controls, groupings, min_commuters, own_pairs, no_route, times_scale = model
    require_columns(flows, ["residence", "workplace", "commuters"])
    # A cell need only be valid in the rows that no other cell leaves out.
    home, work, _ = place_codes(flows, np.zeros(len(flows), bool))
    commuters = pd.to_numeric(flows["commuters"], errors="coerce").to_numpy(float, na_value=np.nan)
    reasons = {
        "own_pairs": (home == work) & (home >= 0) & (not own_pairs),
        "zeros": (commuters == 0) & (method != "poisson"),
        "too_few_commuters": (commuters >= 0) & (commuters < min_commuters),
    }
    needed = ~np.any(list(reasons.values()), axis=0)
    costs = pair_costs(flows, cost, no_route=no_route, times_scale=times_scale, needed=needed)
    reasons = {"no_route": np.isinf(costs)} | reasons
    kept, counts = np.ones(len(flows), bool), {"pairs": len(flows)}
    for reason, rows in reasons.items():
        counts[reason], kept = int((kept & rows).sum()), kept & ~rows
    if (home[kept] < 0).any():
        place_codes(flows, kept)  # raises, and names the rows
    checked = kept | (np.isfinite(commuters) & (commuters >= 0))
    commuters = counts_where(flows, checked)
    if not commuters[kept].any():
        raise InputError(
            f"{source(flows)} has no pair left with both commuters and a finite {cost!r}. Check "
            "those columns."
        )

    unit = cost_unit(flows, cost, costs[kept & (commuters > 0)], times_scale)
    terms, names = (
        np.empty((len(flows), 0)),
        [cost if times_scale in (None, 1) else f"{cost} as minutes"],
    )
    if controls.strip():
        design = build_design(controls, flows[kept])
        terms, names = np.zeros((len(flows), len(design.names))), [*names, *design.names]
        terms[kept] = design.matrix
    matrix, ends = np.column_stack([costs, terms])[kept], [home[kept], work[kept]]
    used = kept.copy()
    if any(column in flows and is_empty(flows[column])[kept].any() for column in groupings):
        # Separated rows and singletons need no cluster, and only a fit tells which they are.
        used[kept] = _fit(method, commuters[kept], matrix, names, ends, []).used
    clusters = [labels_where(flows, column, used)[kept] for column in groupings]
    fit = _fit(method, commuters[kept], matrix, names, ends, clusters)
    fitted = np.full(len(flows), np.nan)
    fitted[kept] = np.where(fit.used, np.exp(fit.fitted) if method == "ols" else fit.fitted, np.nan)
    counts["separated"] = fit.statistics.get("separated", 0)
    if "singletons" in fit.statistics:
        counts["singletons"] = fit.statistics["singletons"]
    counts["used"] = fit.observations
    effects = Effects([home, work])
    result = Gravity(
        fit, method, counts, costs, commuters, fitted, effects, terms, unit, None, cost
    )
    scores = np.zeros((len(flows), len(names)))
    scores[kept] = fit.scores
    return result, scores


def _with_groups(
    pooled: Gravity, scores: np.ndarray, pairs: pd.DataFrame, model: _Model, kinds: GroupTable
) -> Gravity:
    """Each group is fitted alone. They share their pairs, so their errors are correlated."""
    fits, columns, whole = {}, [scores], pooled.estimates
    for name, column in zip(kinds.names, kinds.columns, strict=True):
        fits[name], own = _fit_pairs(pairs.assign(commuters=pairs[column]), model)
        columns.append(own[:, :1])
    used = np.any([np.isfinite(fit.fitted) for fit in (pooled, *fits.values())], axis=0)
    clusters = [labels_where(pairs, column, used)[used] for column in model.groupings]
    meat = (Clustered(*clusters) if clusters else Robust()).meat(np.hstack(columns)[used])
    errors = [*whole.std_errors, *(fit.estimates.std_errors[0] for fit in fits.values())]
    # Each fit has its own small-sample factor, which its standard error keeps.
    factors = np.array(errors) / np.sqrt(np.diag(meat))
    estimates = Estimates(
        [*whole.names, *(f"{pooled.cost}:{name}" for name in fits)],
        [*whole.values, *(-fit.nu for fit in fits.values())],
        meat * np.outer(factors, factors),
        observations=whole.observations,
        statistics=whole.statistics,
        notes=whole.notes,
        degrees_of_freedom=whole.degrees_of_freedom,
        adjusted=whole.adjusted
        | {
            f"{pooled.cost}:{name}": fit.estimates.adjusted[pooled.cost]
            for name, fit in fits.items()
            if fit.estimates.adjusted
        },
    )
    return replace(pooled, estimates=estimates, groups=fits)


def _fit(
    method: str,
    commuters: np.ndarray,
    matrix: np.ndarray,
    names: list[str],
    places: list[np.ndarray],
    clusters: list[np.ndarray],
) -> Regression:
    errors = Clustered(*clusters) if clusters else Robust()
    shared: dict[str, Any] = {"names": names, "absorb": places, "errors": errors}
    if method == "ols":
        fit = regress(np.log(commuters), matrix, **shared)
    else:
        fit = pseudo_likelihood(commuters, matrix, family=method, **shared)
    if not clusters:
        # Short trips make up most of their places' commuters, so the effects hide their errors.
        weights = np.where(fit.used, fit.fitted if method == "poisson" else 1.0, 0.0)
        spread = np.maximum(jackknife_errors(fit.scores, weights, places), fit.std_errors)
        fit.adjust({name: (error, np.inf) for name, error in zip(names, spread, strict=True)})
        fit.notes += (NOTE,)
    return fit


def _warn_of_doubts(fit: Gravity, pairs: pd.DataFrame, model: _Model, doubts_zeros: bool) -> None:
    where, (home, work, places) = source(pairs), place_codes(pairs, np.zeros(len(pairs), bool))
    absent = len(places) ** 2 > len(pairs)
    stranded = fit.commuters[np.isinf(fit.costs)]
    if stranded.any():
        warn(
            f"{where}: {np.count_nonzero(stranded):,} pairs have commuters but no {fit.cost!r}, "
            f"and were left out. They hold {stranded.sum() / fit.commuters.sum():.2%} of commuters."
        )
    if fit.method == "poisson" and absent and fit.commuters.all():
        warn(
            f"{where} lists no pair with 0 commuters, and some pairs are absent. If nobody makes "
            "those trips, add them with 0 commuters, or nu may be too small. "
            f"{option('absent_as_zero', True)} does that, with costs from {option('times')} or "
            f"{option('locations')}."
        )
    own = fit.costs[np.isfinite(fit.fitted) & (home == work)]
    if len(own) > 1 and not own.any() and doubts_zeros:
        warn(
            f"{where}: {model.cost!r} is 0 within every place, as routers give, which biases nu. "
            "Give those trips their real cost, or use "
            f"{worded(python='own_pairs=False', command='--no-own-pairs')}, or "
            f"{option('no_route', 'none')} if the zeros are real."
        )
    if fit.nu <= 0:
        warn(
            f"Commuting does not fall with {fit.cost!r}, so nu is not positive and the city model "
            "cannot use it. Check that the column is a cost."
        )

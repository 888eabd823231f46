"""The gravity equation (23): how fast commuting falls with the cost of the trip."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcity._tables import labels, name_rows, numbers, require_columns, source
from jaxcity.errors import InputError, name_some, warn
from jaxcity.inference import Clustered, Estimates, Robust, pseudo_likelihood, regress
from jaxcity.inference.absorb import Effects
from jaxcity.inference.formula import build_design
from jaxcity.inference.regression import Regression
from jaxcity.numerics.precision import in_float64

METHODS = {"ols": "OLS", "poisson": "Poisson", "gamma": "Gamma"}
_OTHER_UNITS = re.compile(r"(?<![a-z])(km|kilomet|met(er|re)|mile|dist(ance|\b|_)|hour|sec|log)")


@dataclass(frozen=True)
class Gravity:
    """A fitted gravity equation. The arrays have a row for each pair given.

    Attributes:
        estimates: The coefficient on the cost, then any controls.
        counts: The number of pairs given, used, and left out for each reason.
        costs: Each pair's cost, infinite where there is no route.
        fitted: Predicted commuters, NaN for the pairs left out. OLS gives the geometric mean.
    """

    estimates: Estimates
    method: str
    counts: dict[str, int]
    costs: np.ndarray
    commuters: np.ndarray
    fitted: np.ndarray
    _effects: Effects
    _controls: np.ndarray

    @property
    def cost(self) -> str:
        return self.estimates.names[0]

    @property
    def nu(self) -> float:
        return -float(self.estimates.values[0])

    @property
    def covariance(self) -> pd.DataFrame:
        """The variance of ``nu``, labelled for use with the city's parameters."""
        return pd.DataFrame(self.estimates.covariance.to_numpy()[:1, :1], ["nu"], ["nu"])

    def residual_scatter(self) -> pd.DataFrame:
        """Cost and log commuters of the positive pairs, net of the effects and the controls."""
        rows = (self.fitted > 0) & (self.commuters > 0)
        both = np.column_stack([self.costs[rows], np.log(self.commuters[rows])])
        within = self._effects.take(rows).demean(
            np.column_stack([both, self._controls[rows]]), np.ones(len(both))
        )
        both, controls = within[:, :2], within[:, 2:]
        if controls.size:
            both = both - controls @ np.linalg.lstsq(controls, both)[0]
        return pd.DataFrame(both, columns=["cost", "log_commuters"])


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
) -> Gravity:
    """Regress ``commuters`` on ``cost``, with effects for each ``residence`` and ``workplace``.

    An empty or infinite cost means no route, and the pair is left out. OLS and Gamma leave out
    the zeros too. ``controls`` are formula terms, and ``cluster`` names one or two columns.
    """
    if method not in METHODS:
        raise InputError(f"No method is named {method!r}. Use {name_some(METHODS)}.")
    groupings = [cluster] if isinstance(cluster, str) else list(cluster)
    if len(groupings) > 2 or cost in ("commuters", "residence", "workplace"):
        raise InputError("Cluster on at most two columns, and give a cost column of its own.")
    if not 0 <= min_commuters < np.inf:
        raise InputError(f"The least number of commuters must be 0 or more, not {min_commuters}.")
    require_columns(flows, ["residence", "workplace", "commuters"])
    commuters, costs = numbers(flows, "commuters", "non-negative"), pair_costs(flows, cost)
    home, work, places = place_codes(flows)
    reasons = {
        "no_route": np.isinf(costs),
        "own_pairs": (home == work) & (not own_pairs),
        "zeros": (commuters == 0) & (method != "poisson"),
        "too_few_commuters": commuters < min_commuters,
    }
    kept, counts = np.ones(len(flows), bool), {"pairs": len(flows)}
    for reason, rows in reasons.items():
        counts[reason], kept = int((kept & rows).sum()), kept & ~rows
    if not commuters[kept].any():
        raise InputError(
            f"{source(flows)} has no pair left with both commuters and a finite {cost!r}. Check "
            "those columns."
        )

    terms, names = np.empty((len(flows), 0)), [cost]
    if controls.strip():
        design = build_design(controls, flows[kept])
        terms, names = np.zeros((len(flows), len(design.names))), [cost, *design.names]
        terms[kept] = design.matrix
    clusters = [labels(flows, column)[kept] for column in groupings]
    matrix = np.column_stack([costs, terms])[kept]
    fit = _fit(method, commuters[kept], matrix, names, [home[kept], work[kept]], clusters)
    fitted = np.full(len(flows), np.nan)
    fitted[kept] = np.exp(fit.fitted) if method == "ols" else np.where(fit.used, fit.fitted, np.nan)
    counts |= {"separated": int((~fit.used).sum()), "used": fit.observations}
    result = Gravity(fit, method, counts, costs, commuters, fitted, Effects([home, work]), terms)
    _warn_of_doubts(result, source(flows), absent=len(places) ** 2 > len(flows))
    return result


def _fit(
    method: str,
    commuters: np.ndarray,
    matrix: np.ndarray,
    names: list[str],
    places: list[np.ndarray],
    clusters: list[np.ndarray],
) -> Regression:
    errors = Clustered(*clusters) if clusters else Robust()
    if method == "ols":
        return regress(np.log(commuters), matrix, names=names, absorb=places, errors=errors)
    return pseudo_likelihood(
        commuters, matrix, family=method, names=names, absorb=places, errors=errors
    )


def place_codes(flows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each pair's residence and workplace, as positions among the ids."""
    ends = [pd.factorize(flows[column]) for column in ("residence", "workplace")]
    texts = [pd.Index(found.astype(str), dtype=object) for _, found in ends]
    for column, (codes, _), text in zip(("residence", "workplace"), ends, texts, strict=True):
        if (codes < 0).any() or (text.str.strip() == "").any():
            labels(flows, column)  # raises, and names the rows
    places = texts[0].append(texts[1]).unique()
    home, work = (places.get_indexer(text)[end[0]] for end, text in zip(ends, texts, strict=True))
    pairs = pd.Index(home * len(places) + work)
    if pairs.has_duplicates:
        again = pairs.duplicated()
        named = dict.fromkeys(map("{} to {}".format, places[home[again]], places[work[again]]))
        raise InputError(
            f"{source(flows)} repeats the pairs {name_some(named)}. Sum their commuters, so that "
            "each pair has one row."
        )
    return home, work, places


def pair_costs(flows: pd.DataFrame, cost: str) -> np.ndarray:
    """A cost for each pair, infinite where it is empty."""
    if cost not in flows.columns:
        raise InputError(
            f"{source(flows)} has no column {cost!r}. Name the cost with --cost COLUMN, one of "
            f"{name_some(flows.columns, 15)}."
        )
    endless = (pd.to_numeric(flows[cost], errors="coerce") == np.inf).fillna(False)
    column = flows[[cost]].assign(**{cost: flows[cost].mask(endless)})
    costs = numbers(column, cost, "non-negative", allow_missing=True)
    largest = np.nanmax(costs, initial=0)
    runner_up = np.max(costs, where=costs < largest, initial=0)
    if largest >= 999 and largest > 10 * runner_up > 0:
        raise InputError(
            f"{source(flows)}: column {cost!r} is {largest:.10g} at "
            f"{name_rows(column, costs == largest)}, and otherwise at most {runner_up:.4g}. If "
            f"that means no route, leave those cells empty or add --missing {largest:.10g}."
        )
    return np.where(np.isnan(costs), np.inf, costs)


def is_not_minutes(cost: str) -> bool:
    """Whether a column's name suggests another unit."""
    return bool(_OTHER_UNITS.search(cost.lower())) and "min" not in cost.lower()


def _warn_of_doubts(fit: Gravity, where: str, absent: bool) -> None:
    stranded = fit.commuters[np.isinf(fit.costs)]
    if stranded.any():
        warn(
            f"{where}: {np.count_nonzero(stranded):,} pairs have commuters but no {fit.cost!r}, "
            f"and were left out. They hold {stranded.sum() / fit.commuters.sum():.2%} of commuters."
        )
    if fit.method == "poisson" and absent and fit.commuters.all():
        warn(
            f"{where} lists no pair with 0 commuters, and some pairs are absent. If nobody makes "
            "those trips, add them with 0 commuters, or nu may be too small."
        )
    if fit.nu <= 0:
        warn(
            f"Commuting does not fall with {fit.cost!r}, so nu is not positive and the city model "
            "cannot use it. Check that the column is a cost."
        )
    elif is_not_minutes(fit.cost):
        warn(
            f"nu is per unit of {fit.cost!r}. The city model reads it as per minute, so pass it "
            "on with --params only if its times are in that same unit."
        )

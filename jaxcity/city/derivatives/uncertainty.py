"""Error bars on a scenario's outcomes, from the covariance of estimated parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxcity._covariance import NORMAL_95, weak_names, weak_sets, widened
from jaxcity.city.derivatives.parameters import Setting, respond
from jaxcity.city.derivatives.weak_ranges import around_the_sets, outcomes_at
from jaxcity.city.model import berlin, groups
from jaxcity.city.model.outcomes import change_names, changes
from jaxcity.city.model.types import Baseline, Equilibrium, Scenario
from jaxcity.city.solver.equilibrium import require_solved
from jaxcity.errors import (
    ConvergenceError,
    InputError,
    and_list,
    name_some,
    option,
    warn,
    worded,
)
from jaxcity.numerics.precision import in_float64
from jaxcity.numerics.solvers.fixed_point import Solver

# A slope below this is the solver's noise, as for an outcome that the scenario holds.
NO_SLOPE = 1e-9


@dataclass(frozen=True)
class ErrorBars:
    """Errors of ``utility_change`` and the three other totals.

    They are the delta method's, but weakly identified parameters range over their confidence sets.
    A standard error is then what a normal interval would need to hold the outcome's interval. It
    is infinite where the city has no stable solution somewhere in a set.

    Attributes:
        std_errors: By outcome, and for groups by names such as ``utility_change:low``.
        drivers: A row for each ``outcome`` and ``parameter``: the ``slope``, the error that the
            parameter would cause ``alone``, and its ``variance_share``. Shares add up to 1, and are
            negative where a correlation cancels another parameter's error.
        solution: The equilibrium at the estimates.
        known: The parameters that the errors take as known.
        borrowed: Those of them that are Berlin's, and have a published standard error.
        with_published: ``std_errors`` with those published errors added, as if independent.
        intervals: Each outcome's 95 percent interval, which may be unbounded.
        weak: The weakly identified parameters.
        weak_points: Their values around their sets, and the outcomes there. None if there are none.
    """

    std_errors: dict[str, float]
    drivers: pd.DataFrame
    solution: Equilibrium
    known: tuple[str, ...] = ()
    borrowed: tuple[str, ...] = ()
    with_published: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict, kw_only=True)
    weak: tuple[str, ...] = field(default=(), kw_only=True)
    weak_points: pd.DataFrame | None = field(default=None, kw_only=True)

    def driver(self, outcome: str) -> str | None:
        """The parameter with the largest share of that outcome's variance, if it has any.

        Args:
            outcome: Such as ``utility_change``.

        Returns:
            Its name, or None.
        """
        rows = self.drivers[self.drivers["outcome"] == outcome].dropna(subset="variance_share")
        return None if rows.empty else rows["parameter"][rows["variance_share"].idxmax()]

    def describe_known(self, outcome: str) -> str:
        """What an outcome's standard error leaves out.

        Args:
            outcome: Such as ``utility_change``.

        Returns:
            One or two sentences.
        """
        text = f"It takes {and_list(self.known) if self.known else 'no parameter'} as known."
        if not self.borrowed or np.isinf(self.std_errors[outcome]):
            return text
        return (
            f"{text} With the published errors of Berlin's {and_list(self.borrowed)}, it would be "
            f"{100 * self.with_published[outcome]:.3g} points."
        )

    def describe_weak(self, outcome: str) -> str:
        """What weakly identified parameters leave open.

        Args:
            outcome: Such as ``utility_change``.

        Returns:
            One or two sentences, or none if no parameter is weak.
        """
        if self.weak_points is None:
            return ""
        found, words = self.weak_points[outcome], outcome.replace("_change", "", 1)
        opening = f"The data says little about {and_list(self.weak)}, so"
        if np.isfinite(self.std_errors[outcome]):
            return (
                f"{opening} the 95% interval of {words}, {_span(self.intervals[outcome])}, comes "
                "from solving again around their confidence set."
            )
        others = f" The others give {_span((found.min(), found.max()))}." * bool(found.count())
        return (
            f"{opening} the change in {words} has no 95% interval: the city has no stable solution "
            f"at {found.isna().sum()} of {len(found)} points around their confidence set.{others}"
        )


def _span(ratios: tuple[float, float]) -> str:
    return " to ".join(f"{100 * (ratio - 1):+.3g}%" for ratio in ratios)


@in_float64
def error_bars(
    baseline: Baseline,
    scenario: Scenario | None,
    covariance: pd.DataFrame,
    *,
    solution: Equilibrium | None = None,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> ErrorBars:
    """Carry the parameters' covariance through the inversion and the equilibrium.

    Args:
        baseline: The city, inverted at the estimates.
        scenario: What changes.
        covariance: Labelled by parameter on both sides, as `Estimates.covariance` is. That one
            carries the confidence sets of any weakly identified parameters in its ``attrs``.
        solution: The scenario's equilibrium, if it is at hand, which saves solving again.
        solver: Settings for each solve.
        progress: Called with a line of text at each point of a confidence set.

    Returns:
        The standard errors of the four totals, each parameter's part in them, and what the
        published errors would add for parameters that are left at Berlin's values.
    """
    setting = Setting.of(baseline, scenario)
    values, matrix = _uncertain(setting, covariance)
    start = solution.state if solution else None
    every, sets = setting.values(), weak_sets(covariance)
    weak = {name: every[name] for name in weak_names(covariance)}
    known = tuple(name for name in berlin.in_effect(every) if name not in values | weak)
    borrowed = {
        name: every[name]
        for name in berlin.left_at_berlin(every)
        if name in known and name in berlin.STD_ERRORS
    }
    solved, slopes = respond(setting, values | weak | borrowed, solver or Solver(), start)
    require_solved(solved)
    outcomes = list(changes(solved, setting.scenario.open))
    gradient = np.array([slopes[name] for name in outcomes])
    if not np.isfinite(gradient).all():
        given = worded(python="as a mapping in params=", command="with --set")
        raise ConvergenceError(
            "The derivatives in the parameters did not converge, so there are no error bars. The "
            f"city may be at a tipping point. Give the parameters {given} to solve without them."
        )
    gradient = np.where(np.abs(gradient) > NO_SLOPE, gradient, 0.0)
    gradient, local, others = np.split(gradient, np.cumsum([len(values), len(weak)]), axis=1)
    added = ((others * [berlin.STD_ERRORS[name] for name in borrowed]) ** 2).sum(axis=1)
    parts = gradient * (gradient @ matrix)
    normal = NORMAL_95 * np.sqrt(np.maximum(parts.sum(axis=1), 0))
    alone = np.abs(gradient) * np.sqrt(np.diag(matrix))
    centre = np.array([float(ratio) for ratio in changes(solved, setting.scenario.open).values()])
    points, reach = None, np.zeros((2, len(outcomes)))
    if sets:
        points = around_the_sets(setting, sets, outcomes, solver, progress or (lambda _: None))
        reach = _reach(points[outcomes], centre)
        for each in sets:
            gaps = _reach(points.loc[points["varied"] == and_list(each), outcomes], centre)
            part = np.tile(gaps.max(axis=0)[:, None] / NORMAL_95, len(each))
            # A set's parameters move together, so they share its part equally.
            alone, parts = np.hstack([alone, part]), np.hstack([parts, part**2 / len(each)])
    # Beside an unbounded part, no bounded one has a share.
    parts = np.where(np.isinf(parts).any(axis=1, keepdims=True), np.isinf(parts), parts)
    totals = parts.sum(axis=1, keepdims=True)
    drivers = pd.DataFrame(
        {
            "outcome": np.repeat(outcomes, parts.shape[1]),
            "parameter": np.tile([*values, *weak], len(outcomes)),
            "slope": np.hstack([gradient, local]).ravel(),
            "alone": alone.ravel(),
            "variance_share": (parts / np.where(totals > 0, totals, np.nan)).ravel(),
        }
    )
    errors = (reach.max(axis=0) + normal) / NORMAL_95
    ends = zip(centre - reach[0] - normal, centre + reach[1] + normal, strict=True)
    own, wider = (
        dict(zip(outcomes, each.tolist(), strict=True))
        for each in (errors, np.sqrt(errors**2 + added))
    )
    return ErrorBars(
        own,
        drivers,
        solved,
        known,
        tuple(borrowed),
        wider,
        intervals={name: (float(a), float(b)) for name, (a, b) in zip(outcomes, ends, strict=True)},
        weak=tuple(weak),
        weak_points=points,
    )


def _reach(found: pd.DataFrame, centre: np.ndarray) -> np.ndarray:
    """How far below and above the centre each outcome goes, with no limit where a point failed."""
    gaps = np.array([centre - found.min(), found.max() - centre], float)
    gaps = np.where(gaps > NO_SLOPE, gaps, 0.0)
    # An outcome that the scenario holds is 1 wherever it exists.
    is_held = (np.abs(centre - 1) < NO_SLOPE) & ~gaps.any(axis=0)
    return np.where(found.isna().any() & ~is_held, np.inf, gaps)


@in_float64
def draw_outcomes(
    baseline: Baseline,
    scenario: Scenario | None,
    covariance: pd.DataFrame,
    draws: int,
    *,
    seed: int = 0,
    solver: Solver | None = None,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """Invert and solve again at normal draws of the parameters: the check on `error_bars`.

    Weakly identified parameters are drawn from the points around their confidence sets.

    Args:
        baseline: The city, inverted at the estimates.
        scenario: What changes.
        covariance: Labelled by parameter on both sides.
        draws: How many, at least 2.
        seed: Of the draws.
        solver: Settings for each solve.
        progress: Called with a line of text after each draw.

    Returns:
        A row for each draw, with the parameters and the four totals. The totals are empty, with a
        warning, where the parameters are impossible or the city has no stable solution.
    """
    require_draws(draws)
    setting = Setting.of(baseline, scenario)
    values, matrix = _uncertain(setting, covariance)
    random, drawn = np.random.default_rng(seed), pd.DataFrame(index=range(draws))
    if values:
        drawn[list(values)] = random.multivariate_normal(
            list(values.values()), matrix, draws, check_valid="ignore", method="eigh"
        )
    for points in map(pd.DataFrame, weak_sets(covariance)):
        drawn[list(points)] = random.choice(points.to_numpy(), draws)
    rows = []
    for count, point in enumerate(drawn.to_dict("records"), 1):
        rows.append(outcomes_at(setting, {str(k): each for k, each in point.items()}, solver))
        if progress:
            progress(f"draw {count} of {draws}")
    names = change_names(baseline.groups.names, setting.scenario.open)
    outcomes = pd.DataFrame(rows, columns=names, dtype=float)
    if failed := int(outcomes[names[0]].isna().sum()):
        warn(
            f"{failed:,} of {draws:,} draws have impossible parameters or no stable solution. The "
            "spread of the others understates the uncertainty."
        )
    return drawn.join(outcomes)


def require_draws(draws: int) -> None:
    if draws < 2:
        raise InputError(f"{option('draws')} must be at least 2, not {draws}.")


def _uncertain(setting: Setting, covariance: pd.DataFrame) -> tuple[dict[str, float], np.ndarray]:
    """The values of the parameters that are normal and have a variance, and their covariance."""
    known = groups.with_own(setting.values(), groups.names_of(setting.city))
    if list(covariance.index) != list(covariance.columns) or covariance.index.has_duplicates:
        raise InputError("The covariance needs the same parameter names on its rows and columns.")
    if unknown := [name for name in covariance.index if name not in known]:
        raise InputError(
            f"The covariance names {name_some(unknown)}. The parameters are {name_some(known, 20)}."
        )
    weak = list(weak_names(covariance))
    variances = pd.Series(np.diag(covariance), covariance.index).drop(weak)
    if missing := list(variances.index[variances.isna()]):
        warn(f"{name_some(missing)} has no standard error, so the error bars leave it out.")
    names = [name for name in known if name in variances.dropna() and variances[name] != 0]
    if not names and not weak:
        raise InputError("No parameter of the covariance has a variance, so there is no error bar.")
    matrix = widened(covariance).loc[names, names].to_numpy(float)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    correlation = matrix / np.outer(scale, scale)
    if not (
        np.isfinite(correlation).all()
        and np.allclose(correlation, correlation.T, atol=1e-6)
        and np.linalg.eigvalsh(correlation).min(initial=0) > -1e-6
    ):
        raise InputError(
            "The parameters' covariance is not symmetric and positive semi-definite. Run the "
            "estimation again, or correct the matrix."
        )
    return {name: known[name] for name in names}, matrix

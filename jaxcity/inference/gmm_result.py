"""From a GMM minimum to its covariance, its J test and its checks of identification."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxcity.errors import IdentificationError, InputError, name_some, warn
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.identification import Identification, fixing, identify
from jaxcity.inference.moments import MomentProblem
from jaxcity.inference.weighting import Weighting, efficient_root
from jaxcity.numerics.optimisers.newton import Optimum, Progress
from jaxcity.numerics.precision import in_float64

CHI_SQUARED_95 = 3.841458820694124


@dataclass(frozen=True)
class Search:
    """A moment problem with its bounds and its optimiser."""

    problem: MomentProblem
    lower: np.ndarray
    upper: np.ndarray
    optimiser: Callable[..., Optimum]
    progress: Progress | None

    def run(self, root: np.ndarray, start: np.ndarray, label: str) -> Optimum:
        show = self.progress
        return self.optimiser(
            lambda x: root @ self.problem.means(x),
            start,
            jacobian=lambda x: root @ self.problem.jacobian(x),
            lower=self.lower,
            upper=self.upper,
            check=False,
            progress=show and (lambda text: show(f"{label}, {text}")),
        )


class _Doubt(NamedTuple):
    """The cause is a note under the table. A warning adds the remedy, which names an option."""

    cause: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


class GMMEstimates(Estimates):
    """Estimates, with what is needed to look at the fit.

    ``moments`` holds the mean moments at the estimates, external ones last; ``moment_covariance``
    their sampling variance; ``jacobian`` their slopes in the free parameters; and ``weight`` the
    last step's matrix. ``evaluations`` and ``jacobians`` count the work done.
    """

    def __init__(
        self, *args: Any, search: Search, root: np.ndarray, variance: np.ndarray, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        problem, self._search, self._root = search.problem, search, root
        self._x = np.array([self.parameters[name] for name in problem.free])
        self.moments, self.moment_covariance = problem.means(self._x), variance
        self.jacobian = pd.DataFrame(problem.jacobian(self._x), columns=list(problem.free))
        self.weight, self.state = root.T @ root, problem.state
        self.evaluations, self.jacobians = problem.evaluations, problem.jacobians

    @property
    def influence(self) -> np.ndarray:
        """How each free parameter (rows) falls with each moment, to first order."""
        return identify(self._root @ self.jacobian.to_numpy(), self._x).inverse @ self._root

    @in_float64
    def objective(self, changes: Mapping[str, float] | None = None) -> float:
        """The objective at the last step's weight.

        Args:
            changes: Values for some free parameters. The rest stay at their estimates.

        Returns:
            g'Wg, where g is the mean moments.
        """
        x = self._x.copy()
        for name, value in (changes or {}).items():
            x[self._position(name)] = value
        return float(np.sum((self._root @ self._search.problem.means(x)) ** 2))

    @in_float64
    def profile(self, name: str, values: ArrayLike) -> np.ndarray:
        """The objective along one parameter, minimised over the others.

        Args:
            name: A free parameter.
            values: Where to hold it.

        Returns:
            The objective at each value, or NaN where the search found no minimum.
        """
        own, grid = self._position(name), np.array(values, float, ndmin=1)
        others, base = np.arange(len(self._x)) != own, self._search
        heights = np.full(len(grid), np.nan)
        # Walking outwards from the estimate lets each search start from its neighbour's answer.
        for side in (grid >= self._x[own], grid < self._x[own]):
            start = self._x[others]
            for index in sorted(np.flatnonzero(side), key=lambda at: abs(grid[at] - self._x[own])):
                held = base.problem.holding(name, grid[index])
                search = replace(
                    base, problem=held, lower=base.lower[others], upper=base.upper[others]
                )
                found = search.run(self._root, start, f"profile of {name}")
                if found.converged:
                    heights[index], start = 2 * found.value, found.x
        return heights

    def _position(self, name: str) -> int:
        free = self._search.problem.free
        if name not in free:
            raise InputError(f"{name!r} is not among the free parameters, {name_some(free, 20)}.")
        return free.index(name)


def require_identified(names: Sequence[str], slopes: np.ndarray, values: np.ndarray) -> None:
    check = identify(slopes, values)
    if check.flat.any():
        raise IdentificationError(str(_flat(names, check)))


def _flat(names: Sequence[str], check: Identification) -> _Doubt:
    flat = np.array(names)[check.flat].tolist()
    them = "it" if len(flat) == 1 else "them"
    if check.missing >= len(flat):
        cause, held = "do not change with", them
    else:
        cause, held = "stay the same along a combination of", f"{check.missing} of them"
    return _Doubt(
        f"The data does not identify {name_some(flat, 10)}: the moments {cause} {them}.",
        f"Hold {held} with {fixing(flat[-1])}, or add moments.",
    )


def conclude(
    search: Search,
    scheme: Weighting,
    root: np.ndarray,
    minima: list[Optimum],
    names: list[str],
    method: str,
    allow_flat: bool,
    exact_fit: bool,
) -> GMMEstimates:
    problem, best = search.problem, minima[0]
    rows, slopes = problem.rows(best.x), problem.jacobian(best.x)
    if not allow_flat:
        require_identified(problem.free, root @ slopes, best.x)
    check, own = identify(root @ slopes, best.x), scheme.variance(rows)
    # Parameters on a bound count as free here: holding them would flatter the others' errors.
    influence = check.inverse @ root
    covariance = influence @ scheme.full(own) @ influence.T
    flagged, doubts = _doubts(search, check, minima, np.sqrt(np.abs(np.diag(covariance))))
    for doubt in doubts:
        warn(str(doubt))

    statistics: dict[str, Any] = {"method": method, "errors": str(scheme.errors)}
    statistics |= {"moments": len(slopes), "objective": 2 * best.value}
    efficient, j = root, 2 * best.value
    if method == "one-step" and not exact_fit:
        inner = efficient_root(own, slopes[: len(own)])
        exact_fit = inner is None
        if inner is not None:
            efficient = scheme.with_external(inner, slopes)
            j = _linearised_j(efficient @ problem.means(best.x), efficient @ slopes, best)
    if not exact_fit:
        statistics |= _j_test(j, len(efficient) - check.rank, len(slopes) - len(efficient))

    values = dict(zip(problem.free, best.x, strict=True)) | problem.fixed
    labelled = pd.DataFrame(covariance, index=list(problem.free), columns=list(problem.free))
    return GMMEstimates(
        names,
        [values[name] for name in names],
        labelled.reindex(index=names, columns=names, fill_value=0.0),
        observations=len(rows),
        statistics=statistics,
        fixed=list(problem.fixed),
        flagged=flagged,
        notes=[doubt.cause for doubt in doubts],
        degrees_of_freedom=scheme.errors.degrees_of_freedom,
        search=search,
        root=root,
        variance=scheme.full(own),
    )


def _linearised_j(moments: np.ndarray, slopes: np.ndarray, best: Optimum) -> float:
    """The efficient objective after one Gauss-Newton step, which is chi-squared for any weight."""
    movable = slopes[:, ~best.on_bound]
    step = identify(movable, best.x[~best.on_bound]).inverse @ moments
    return float(np.sum((moments - movable @ step) ** 2))


def _j_test(j: float, freedom: int, redundant: int) -> dict[str, float]:
    counts = {"redundant_moments": redundant, "j_degrees_of_freedom": freedom}
    if freedom < 1:
        return dict(counts)
    return counts | {"j_statistic": j, "j_p_value": float(special.chdtrc(freedom, j))}


def _doubts(
    search: Search, check: Identification, minima: list[Optimum], spread: np.ndarray
) -> tuple[dict[str, str], list[_Doubt]]:
    """The parameters that get no standard error, and the warnings to give."""
    names, best = np.array(search.problem.free, object), minima[0]
    flagged = dict.fromkeys(names[check.flat], "not identified")
    doubts = [_flat(search.problem.free, check)] if flagged else []
    for index in np.flatnonzero(~check.flat):
        name, lower, upper = names[index], search.lower[index], search.upper[index]
        if best.on_bound[index]:
            flagged[name] = "on a bound"
            cause = (
                f"The estimate of {name!r} is on its bound, {best.x[index]:g}, so it has no "
                "standard error."
            )
            doubts.append(_Doubt(cause, f"Hold it at a value you trust with {fixing(name)}."))
        elif 2 * np.sqrt(CHI_SQUARED_95) * spread[index] > upper - lower:
            cause = (
                f"The data says little about {name!r}: its 95 percent interval is wider than its "
                f"whole range, {lower:g} to {upper:g}."
            )
            doubts.append(_Doubt(cause, f"Consider {fixing(name)}."))
    for rival in minima[1:]:
        apart = (np.abs(rival.x - best.x) > 2 * spread) & ~check.flat
        if apart.any() and 2 * (rival.value - best.value) < CHI_SQUARED_95:
            where = ", ".join(map("{} = {:.4g}".format, names[apart], rival.x[apart]))
            cause = (
                f"Another minimum fits almost as well, at {where}. The standard errors describe "
                "the best one alone."
            )
            doubts.append(_Doubt(cause))
    return flagged, doubts

"""GMM (34), (35) for the six parameters of commuting and agglomeration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcity import _tables
from jaxcity._results import entry_point
from jaxcity.city.estimation.curves import commuting_curve, spillover_curve
from jaxcity.city.estimation.data import Survey, Times, city_maker, gather, require_cells
from jaxcity.city.estimation.moment_model import (
    NAMES,
    SPILLOVERS,
    MomentModel,
    Values,
)
from jaxcity.city.estimation.result import CityEstimates
from jaxcity.city.estimation.sample import Experiments
from jaxcity.city.estimation.search import Search
from jaxcity.city.estimation.variants import (
    EXPOSURE,
    OWN_TIMES_KEPT,
    compare_variants,
    own_times_differ,
)
from jaxcity.city.model import checks
from jaxcity.city.model.types import City, Params
from jaxcity.city.regressions.did import CONLEY_KM
from jaxcity.city.tables.own_times import OwnTimes, describe_own_times
from jaxcity.city.tables.settings import ParamsLike, resolve
from jaxcity.errors import InputError, name_some, option, warn, worded
from jaxcity.inference.identification import fixing
from jaxcity.numerics.pairwise.geometry import Speeds
from jaxcity.numerics.precision import in_float64
from jaxcity.numerics.solvers.fixed_point import Solver

METHODS = ("liml", "one-step", "two-step", "iterated")
INSTRUMENTS = ("cells", "exposure")


@entry_point
@in_float64
def estimate(
    tables: Sequence[pd.DataFrame],
    *,
    centre: tuple[float, float] | None = None,
    survey: Survey | None = None,
    times: Times = None,
    params: ParamsLike = None,
    fixed: Mapping[str, float] | None = None,
    cells: int | None = None,
    conley: float = CONLEY_KM,
    method: str = "liml",
    speeds: Speeds | None = None,
    solver: Solver | None = None,
    memory_gb: float | None = None,
    progress: Callable[[str], None] | None = None,
    own_times: OwnTimes | None = None,
    instruments: str = "cells",
) -> CityEstimates:
    """Estimate nu, epsilon, lambda, delta, eta and rho from a shock to part of a city.

    At the true parameters, changes in fundamentals are unrelated to the instruments.

    Args:
        tables: Locations before and after the shock, or two such pairs to pool.
        centre: Where the shock is strongest, in the tables' coordinates. Exposure needs none.
        survey: The figures that pin ``nu`` and ``epsilon``. Only a fixed one can do without.
        times: Minutes for each table, as for `from_frame`. By default they follow from coordinates.
        params: ``alpha``, ``beta``, speeds and the starting values: `Params`, a mapping by name, an
            earlier result or saved run, or a list in which later entries override earlier ones.
        fixed: Parameters to hold, by their names in the results, such as ``{"lambda": 0}``.
        cells: The number of cells, of equal count: by default 50, or as many as have 5 locations
            each. With exposure they only group the residuals.
        conley: The cutoff of the standard errors, in km.
        method: ``liml`` weights each equation by its residuals' variance, which moves with the
            parameters. ``one-step`` holds that variance. ``two-step`` and ``iterated`` go on to
            Conley's full weights, which need many locations in each cell.
        speeds: How times follow from coordinates, in place of any speeds in ``params``.
        solver: The settings of the wage inversions.
        memory_gb: A limit on the whole process.
        progress: Called with a line of text at each stage.
        own_times: As for `from_frame`. With ``keep``, each table after a shock has the times within
            locations of the table before it.
        instruments: ``cells`` are the paper's rings around the centre. ``exposure`` is the change
            in each location's log spillovers that the new geography would cause at the old
            densities. It is far stronger, and assumes that shocks are unrelated to it.

    Returns:
        The estimates with their fit, which a later call takes as ``params``.

    Examples:
        >>> from jaxcity import city
        >>> wall = city.simulate_division(150, params=city.Params(eta=0.1))
        >>> held = {"nu": 0.0987, "epsilon": 6.694, "delta": 0.3617, "rho": 0.7595}
        >>> fit = city.estimate([wall.before, wall.after], instruments="exposure", fixed=held)
        >>> round(fit.params.eta, 1)
        0.1
    """
    if method not in METHODS:
        raise InputError(f"No method is named {method!r}. Use {name_some(METHODS)}.")
    _require_instruments(instruments, centre)
    show, survey, fixed = progress or (lambda _: None), survey or Survey(), fixed or {}
    from_files = times is not None and any(minutes is not None for minutes in times)
    uses_speeds = times is None or any(minutes is None for minutes in times) or own_times == "area"
    settings = resolve(params, speeds=uses_speeds, fixed=fixed)
    speeds = speeds or settings.speeds
    params, held = _held(settings.params, fixed)
    free = [name for name in NAMES if name not in held]
    search = Search(params, held, conley, method, instruments, progress)

    def build(own_times: OwnTimes | None) -> tuple[MomentModel, Experiments]:
        minutes, make_city = city_maker(tables, times, survey, speeds, memory_gb, own_times)
        return build_model(
            tables, minutes, centre, cells, survey, params, free, make_city, solver or Solver()
        )

    model, experiments = build(own_times)
    result, variants = search.run(model, experiments), {}
    if result.estimates.weak and instruments == "cells":
        exposed = replace(search, instruments="exposure")
        variants[EXPOSURE] = lambda: exposed.run(model, experiments).estimates
    if from_files and own_times is None and own_times_differ(model):
        variants[OWN_TIMES_KEPT] = lambda: search.run(*build("keep")).estimates
    return replace(
        result,
        variants=compare_variants(result.estimates, variants, show),
        _times=_describe_times(times if from_files else None, own_times, speeds),
        _speeds=speeds._asdict() if uses_speeds else {},
        _choices={
            "centre": None if centre is None else [*map(float, centre)],
            "cells": int(experiments.cells["cell"].max()),
            "times_from": "file" if from_files else "coordinates",
            "own_times": own_times or "given",
        },
    )


def _require_instruments(instruments: str, centre: tuple[float, float] | None) -> None:
    if instruments not in INSTRUMENTS:
        raise InputError(f"No instruments are named {instruments!r}. Use {name_some(INSTRUMENTS)}.")
    if instruments == "cells" and centre is None:
        raise InputError(
            f"The cells are rings around a centre. Give {option('centre')}, or use "
            f"{option('instruments', 'exposure')}, which needs none."
        )


def _describe_times(times: Times, own_times: OwnTimes | None, speeds: Speeds) -> str:
    if times is None:
        return "Travel times come from coordinates."
    origins = (
        "coordinates" if each is None else _tables.source(each, "the matrices given")
        for each in times
    )
    own = describe_own_times(own_times, speeds)
    return f"Travel times come from {', '.join(dict.fromkeys(origins))}.{own}"


def _held(params: Params, fixed: Values) -> tuple[Params, dict[str, float]]:
    if unknown := [name for name in fixed if name not in (*NAMES, "alpha", "beta")]:
        raise InputError(
            f"There is no parameter {name_some(unknown)} to fix. Use {name_some(NAMES, 6)}."
        )
    params = checks.params_from_names(fixed, params)
    checks.enforce(checks.parameter_rules, params)
    values = checks.params_by_name(params)
    held = {name: values[name] for name in NAMES if name in fixed}
    for elasticity, rate in SPILLOVERS:
        if held.get(rate) == 0:
            raise InputError(
                f"At {rate} = 0 a spillover is the same everywhere. Hold {elasticity} at 0, "
                f"with {fixing(elasticity)}."
            )
        if held.get(elasticity) == 0 and rate not in held:
            held[rate] = values[rate]
            warn(f"With {elasticity} at 0, {rate} has no effect. It is held at {held[rate]:g}.")
    if len(held) == len(NAMES):
        raise InputError("Every parameter is fixed, which leaves nothing to estimate. Free one.")
    return params, held


def build_model(
    tables: Sequence[pd.DataFrame],
    times: Times,
    centre: tuple[float, float] | None,
    cells: int | None,
    survey: Survey,
    params: Params,
    free: Sequence[str],
    make_city: Callable[..., City],
    solver: Solver,
) -> tuple[MomentModel, Experiments]:
    # Demeaning costs each experiment one of its cells.
    unknowns = max(len({*pair} & {*free}) for pair in SPILLOVERS)
    require_cells(cells, 1 + unknowns / (len(tables) // 2))
    _require_figures(survey, free)
    data, experiments = gather(tables, times, centre, cells, survey, make_city)
    model = MomentModel(
        [
            commuting_curve(city, solver, surveyed=at == data.surveyed)
            for at, city in enumerate(data.cities)
        ],
        [spillover_curve(city) for city in data.cities],
        data.sample,
        {"alpha": np.float64(params.alpha), "beta": np.float64(params.beta)},
        data.surveyed,
        {name: figure for name, figure in data.figures.items() if name in free},
        data.workplaces,
        cities=data.cities,
    )
    return model, experiments


def _require_figures(survey: Survey, free: Sequence[str]) -> None:
    wages = option("wages", worded(python="TABLE", command="FILE"))
    figures = {
        "nu": (survey.short_commute_share is not None, option("short_commute_share", "P")),
        "epsilon": (survey.has_wages, f"{option('wage_variance', 'V')} or {wages}"),
    }
    needs = [
        f"For {name}, give {worded(python='a Survey with ', command='')}{remedy}, or hold it with "
        f"{fixing(name)}."
        for name, (given, remedy) in figures.items()
        if name in free and not given
    ]
    if needs:
        raise InputError(f"A survey figure is missing. {' '.join(needs)}")
    for name, (given, _) in figures.items():
        if given and name not in free:
            warn(f"{name} is fixed, so the survey's figure for it is not used.")

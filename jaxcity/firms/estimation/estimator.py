"""Fitting every event of the firm-demography model to a register."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxcity._results import entry_point
from jaxcity.errors import InputError, name_some, warn
from jaxcity.firms.data.faults import naming_all_faults
from jaxcity.firms.data.geography import Geography
from jaxcity.firms.data.region import Region, Settings
from jaxcity.firms.data.register import Register, require_variables
from jaxcity.firms.estimation.clusters import (
    Clusters,
    Equation,
    joint_covariance,
    read_clusters,
    warn_of_few_clusters,
)
from jaxcity.firms.estimation.growth import fit_growth
from jaxcity.firms.estimation.logits import LEAST_FIRM_YEARS, fit_choice, fit_event
from jaxcity.firms.estimation.pooling import EventFit, Options, own_sectors, sample_table
from jaxcity.firms.estimation.samples import Observer, sample_rivals
from jaxcity.firms.estimation.terms import NO_TERMS, Terms, known_defaults
from jaxcity.firms.model import POOLED, Model, parameter_name
from jaxcity.firms.sampling_error import SamplingError
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.formula import variables_in
from jaxcity.numerics.precision import in_float64

_LEAST_BIRTHS = 20
_MOST_SIZES = 200


@entry_point
@in_float64
def fit(
    firms: pd.DataFrame,
    region: Region,
    *,
    exit: str | None = None,
    move: str | None = None,
    choice: str | None = None,
    growth: str | None = None,
    settings: Settings | None = None,
    pooled: bool = False,
    fixed: Mapping[str, float] | None = None,
    cluster: str | None = "zone",
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Model:
    """Estimate exit, moving, the choice of a location, growth and formation.

    Args:
        firms: A row for each ``firm`` and ``year``, with ``sector``, ``size``, ``location`` and
            perhaps ``founded``.
        region: The locations, travel times and points.
        exit: The terms of the exit logit. A formula that is not given is the paper's.
        move: The terms of the move logit.
        choice: The terms of the choice of a location.
        growth: The terms of growth, beside its lags.
        settings: How surroundings are measured.
        pooled: Give all sectors one choice and one growth equation.
        fixed: Parameters to hold. A name without a sector holds the term in every sector.
        cluster: The column of the locations or of the register by which to cluster the standard
            errors. None or ``"none"`` takes firms as independent.
        seed: Draws the movers' rival locations.
        progress: Is told the name of each event in turn.

    Returns:
        The model, with its estimates.

    Examples:
        >>> from jaxcity import firms
        >>> register, region, _ = firms.simulate_register(firms=900, locations=300, years=4)
        >>> terms = {"exit": "log(size)", "move": "1", "choice": "sqrt(distance)", "growth": "1"}
        >>> model = firms.fit(register, region, pooled=True, **terms)
        >>> model.parameters["choice:sqrt(distance)"] < 0
        True
        >>> list(model.tables())
        ['estimates', 'samples']
    """
    given = {"exit": exit, "move": move, "choice": choice, "growth": growth}
    with naming_all_faults(firms, region, given.values()):
        geography = Geography(region, settings or Settings())
        register = Register(firms, geography)
        register.require_consecutive_years()
        clusters = read_clusters(cluster, register, geography)
        options = Options(register.sectors, fixed or {}, pooled, clusters)
        return _fit(register, geography, given, options, seed, progress)


def _fit(
    register: Register,
    geography: Geography,
    given: Mapping[str, str | None],
    options: Options,
    seed: int,
    progress: Callable[[str], None] | None,
) -> Model:
    register.check_exits(estimating=True)
    terms = _terms(given, geography, register.years[:-1])
    wanted = {name for each in terms.values() for name in variables_in(each.text)}
    require_variables(wanted, register, geography)
    observer = Observer(register, geography, wanted)
    at_risk = np.flatnonzero(register.year < register.years[-1])
    seen = np.flatnonzero(register.following >= 0)
    moved = register.place[register.following[seen]] != register.place[seen]
    steps: dict[str, Callable[[], EventFit]] = {
        "growth": lambda: fit_growth(terms["growth"], observer, options),
        "exit": lambda: fit_event(
            terms["exit"], observer, at_risk, register.last[at_risk], options
        ),
        "move": lambda: fit_event(terms["move"], observer, seen, moved, options),
        "choice": lambda: fit_choice(
            terms["choice"], observer, sample_rivals(register, geography, seed), options
        ),
        "formation": lambda: _fit_formation(register, at_risk, options),
    }
    found = {}
    for event, step in steps.items():
        (progress or str)(event)
        found[event] = step()
    fits = {event: found[event] for event in (*terms, "formation")}
    samples = pd.concat([each.samples for each in fits.values()], ignore_index=True)
    estimates = _join(fits, samples, len(register.frame), options.clusters)
    _require_used(options.fixed, estimates)
    _report_tiny_sectors(register, at_risk)
    births = _sizes_at_birth(register)
    errors = {label: float(v.std() / v.mean() / np.sqrt(len(v))) for label, v in births.items()}
    return Model(
        parameters=estimates.parameters,
        formulas={event: fits[event].spec for event in terms},
        sectors=list(register.sectors),
        birth_sizes={label: _distribution(values) for label, values in births.items()},
        settings=geography.settings,
        times_given=geography.region.times is not None,
        estimates=estimates,
        samples=samples,
        sampling_error=SamplingError(estimates.covariance, estimates.degrees_of_freedom, errors),
        estimated=True,
    )


def _terms(
    given: Mapping[str, str | None], geography: Geography, years: np.ndarray
) -> dict[str, Terms]:
    events = [event for event, text in given.items() if text is None]
    defaults = known_defaults(events, geography, years)
    terms = {
        event: Terms(event, defaults[event] if text is None else text, text is None)
        for event, text in given.items()
    }
    for event, each in terms.items():
        if event != "choice" and "distance" in variables_in(each.text):
            raise InputError(
                f"The {event} formula reads 'distance', which only a destination has. Use it in "
                "the choice formula."
            )
    return terms


def _fit_formation(register: Register, at_risk: np.ndarray, options: Options) -> EventFit:
    """Births over the firms of the year before. They belong to no zone, so errors are Poisson."""
    count = len(options.sectors)
    firms = np.bincount(register.sector[at_risk], minlength=count)
    births = np.bincount(register.sector[register.born], minlength=count)
    if not births.any():
        warn("The register has no births to estimate from, so the model will have none.")
    own = sorted(
        own_sectors(lambda s: firms[s].sum() >= LEAST_FIRM_YEARS and births[s].any(), firms)
    )
    groups = {options.sectors[s]: np.arange(count) == s for s in own}
    groups |= {POOLED: ~np.isin(np.arange(count), own)} if len(own) < count else {}
    fits = []
    for label, members in groups.items():
        name, exposure = parameter_name("formation", "rate", label), firms[members].sum()
        held = options.held("formation", ["rate"], label)
        rate = held.get("rate", births[members].sum() / exposure)
        fixed = [name] if held else []
        found = Estimates([name], rate, rate / exposure, observations=exposure, fixed=fixed)
        fits.append(Equation(found))
    return EventFit(NO_TERMS, fits, sample_table("formation", options.sectors, firms, births, own))


def _sizes_at_birth(register: Register) -> dict[str, np.ndarray]:
    known = register.born & np.isfinite(register.size)
    everyone = register.jobs[register.born] if register.born.any() else register.jobs
    sizes = {POOLED: register.size[known] if known.any() else everyone}
    for position, label in enumerate(register.sectors):
        own = register.size[known & (register.sector == position)]
        if len(own) >= _LEAST_BIRTHS:
            sizes[label] = own
    return sizes


def _distribution(sizes: np.ndarray) -> tuple[list[float], list[float]]:
    """The distinct sizes and their shares. Many are grouped by rank, which keeps the mean."""
    values, counts = np.unique(sizes, return_counts=True)
    if len(values) > _MOST_SIZES:
        groups = np.array_split(np.sort(sizes), _MOST_SIZES)
        values, counts = np.array([(group.mean(), len(group)) for group in groups]).T
    return values.tolist(), (counts / counts.sum()).tolist()


def _join(
    fits: Mapping[str, EventFit], samples: pd.DataFrame, rows: int, clusters: Clusters | None
) -> Estimates:
    """One table. Events and groups of sectors have separate likelihoods, but share clusters."""
    equations = [equation for each in fits.values() for equation in each.equations]
    parts = [equation.estimates for equation in equations]
    statistics: dict[str, float] = {
        f"log_likelihood:{event}": sum(
            each.estimates.statistics["log_likelihood"] for each in fits[event].equations
        )
        for event in ("exit", "move", "choice")
        if fits[event].equations
    }
    notes = []
    for event, table in samples.groupby("event", sort=False):
        shared = table["sector"][table["coefficients"] == "pooled"]
        what = {"exit": "constant", "move": "constant", "formation": "rate"}.get(event, "equation")
        if len(shared) == len(table):
            notes.append(f"{event}: all sectors share one {what}.")
        elif len(shared):
            notes.append(f"{event}: {name_some(shared, 8)} share one {what}; the rest have theirs.")
        else:
            notes.append(f"{event}: each sector has its own {what}.")
    if clusters:
        warn_of_few_clusters(equations, clusters)
        statistics["clusters"] = count = clusters.occupied
        notes.append(
            f"Standard errors: jackknife over {count:,} clusters of {clusters.column!r}, with "
            "Student's t. Those of formation are Poisson."
        )
    else:
        notes.append("Standard errors take firms as independent.")
    return Estimates(
        [name for part in parts for name in part.names],
        np.concatenate([part.values for part in parts]),
        joint_covariance(equations),
        observations=rows,
        statistics=statistics,
        fixed=[name for part in parts for name in part.fixed],
        notes=notes,
        degrees_of_freedom=clusters.occupied - 1 if clusters else None,
    )


def _require_used(fixed: Mapping[str, float], estimates: Estimates) -> None:
    held = estimates.fixed
    unused = [n for n in fixed if not any(h == n or h.startswith(f"{n}[") for h in held)]
    if unused:
        raise InputError(
            f"The model has no parameter {name_some(unused)} to fix. It has "
            f"{name_some(estimates.names, 30)}."
        )


def _report_tiny_sectors(register: Register, at_risk: np.ndarray) -> None:
    rows = np.bincount(register.sector[at_risk], minlength=len(register.sectors))
    if len(rows) > 1 and len(tiny := register.sectors[rows < LEAST_FIRM_YEARS]):
        warn(
            f"The sectors {name_some(tiny, 8)} have fewer than {LEAST_FIRM_YEARS} firm-years to "
            "estimate from, and use pooled coefficients throughout."
        )

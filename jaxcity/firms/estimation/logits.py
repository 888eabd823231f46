"""Estimators of the three logits: exit (11), the move (4) and the choice of a location (5)."""

import functools

import numpy as np
from scipy import special

from jaxcity.errors import InputError, name_some, warn
from jaxcity.firms.equations import choice_log_likelihood, event_log_likelihood
from jaxcity.firms.estimation.clusters import Equation, choice_jackknife, jackknife
from jaxcity.firms.estimation.pooling import (
    EventFit,
    Options,
    fit_by_sector,
    own_sectors,
    sample_table,
)
from jaxcity.firms.estimation.samples import ChoiceSets, Observer
from jaxcity.firms.estimation.terms import (
    NO_TERMS,
    Terms,
    design,
    fit_what_is_carried,
    lacking,
    unknown_at_events,
    usable,
)
from jaxcity.firms.model import POOLED, parameter_name
from jaxcity.inference.covariance import Classical
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.formula import Spec, variables_in
from jaxcity.inference.likelihood import maximum_likelihood

LEAST_FIRM_YEARS = 30
LEAST_MOVES = 50
_MOVES_PER_TERM = 10


def fit_event(
    terms: Terms, observer: Observer, rows: np.ndarray, happened: np.ndarray, options: Options
) -> EventFit:
    """A binary logit with common slopes, and a constant for each sector that has both outcomes."""
    event, absent, count = terms.event, lacking(observer.register), len(options.sectors)
    frame = observer.describe(rows, variables_in(terms.text))
    absent = unknown_at_events(terms, frame, happened) | absent
    kept = usable(frame, event, absent)
    if happened.any() and not happened[kept].any():
        empty = frame.columns[frame[happened].isna().any()].difference(list(absent))
        raise InputError(
            f"The {event} formula reads {name_some(empty)}, which is unknown at every one of the "
            f"{happened.sum():,} {event}s. Leave it out, or fill it in."
        )
    rows, happened = rows[kept], happened[kept]
    sector = observer.register.sector[rows]
    at_risk, events = np.bincount(sector, minlength=count), np.bincount(sector, happened, count)
    if not happened.any():
        warn(f"The register has no {event}s to estimate from, so the model will have none.")
        return EventFit(NO_TERMS, [], sample_table(event, options.sectors, at_risk, events, ()))
    spec, matrix = design(terms, frame[kept], absent, int(happened.sum()))

    def enough(chosen: np.ndarray) -> bool:
        size = at_risk[chosen].sum()
        return size >= LEAST_FIRM_YEARS and 0 < events[chosen].sum() < size

    own = sorted(own_sectors(enough, at_risk))
    groups = {options.sectors[s]: sector == s for s in own}
    groups |= {POOLED: ~np.isin(sector, own)} if len(own) < count else {}
    start, fixed = {}, {}
    for label, members in groups.items():
        name, share = parameter_name(event, "constant", label), happened[members].mean()
        start[name] = float(np.log(share / (1 - share))) if share < 1 else 0.0
        if held := options.held(event, ["constant"], label):
            fixed[name] = held["constant"]
    samples = sample_table(event, options.sectors, at_risk, events, own)

    def fit(spec: Spec, matrix: np.ndarray) -> EventFit:
        first = start | {parameter_name(event, name): 0.0 for name in spec.names}
        held = fixed | {name: value for name, value in options.fixed.items() if name in first}
        columns = np.column_stack([*groups.values(), matrix])
        spare = _round_up(len(rows)) - len(rows)
        estimates = maximum_likelihood(
            event_log_likelihood,
            first,
            (np.pad(columns, ((0, spare), (0, 0))), np.pad(happened, (0, spare))),
            weights=np.arange(len(rows) + spare) < len(rows),
            errors=Classical(),
            fixed=held,
        )
        if not (clusters := options.clusters):
            return EventFit(spec, [Equation(estimates)], samples)
        chance, free = special.expit(columns @ estimates.values)[:, None], _free(estimates)
        found = jackknife(
            np.sqrt(chance * (1 - chance)) * columns @ free,
            (happened[:, None] - chance) * columns @ free,
            clusters.at(rows, observer.register.place[rows]),
            clusters.total,
        )
        return EventFit(spec, [Equation(estimates, found.mapped(free))], samples)

    return fit_what_is_carried(terms, spec, matrix, fit)


def fit_choice(terms: Terms, observer: Observer, sets: ChoiceSets, options: Options) -> EventFit:
    """The competing-destinations logit on the sampled choice sets, by sector."""
    absent, variables = lacking(observer.register), variables_in(terms.text)
    kept = usable(observer.describe(sets.rows, variables, sets.places[:, 0]), "choice", absent)
    kept &= sets.places[:, 1] >= 0
    rows, places = sets.rows[kept], sets.places[kept]
    sector, available = observer.register.sector[rows], places >= 0
    spec, matrix = NO_TERMS, np.zeros((available.sum(), 0))
    if len(rows):
        sizes = available.sum(axis=1)
        frame = observer.describe(rows.repeat(sizes), variables, places[available])
        spec, matrix = design(
            terms, frame, absent, len(rows), (sizes.cumsum() - sizes).repeat(sizes)
        )
    elif len(sets.rows):
        warn("No mover had a choice to estimate from, so simulated movers will choose at random.")
    movers = np.broadcast_to(rows[:, None], places.shape)
    codes = options.clusters.at(movers, places) if options.clusters else places
    fit = functools.partial(_fit_choice_sets, sector, available, codes, options)
    return fit_what_is_carried(terms, spec, matrix, fit)


def _fit_choice_sets(
    sector: np.ndarray,
    available: np.ndarray,
    codes: np.ndarray,
    options: Options,
    spec: Spec,
    matrix: np.ndarray,
) -> EventFit:
    moves = np.bincount(sector, minlength=len(options.sectors))
    if not spec.names:
        return EventFit(spec, [], sample_table("choice", options.sectors, moves, moves, ()))
    attributes = np.zeros((*available.shape, len(spec.names)))
    attributes[available] = matrix

    def fit(chosen: np.ndarray, label: str) -> Equation:
        # Moves with no rival add nothing, and give every sector one shape to compile.
        spare = _round_up(max(moves.max(), chosen.sum())) - chosen.sum()
        offered = np.pad(available[chosen], ((0, spare), (0, 0)))
        offered[:, 0] = True
        data = np.pad(attributes[chosen], ((0, spare), (0, 0), (0, 0))), offered
        start = {parameter_name("choice", name, label): 0.0 for name in spec.names}
        held = options.held("choice", spec.names, label)
        fixed = {parameter_name("choice", name, label): value for name, value in held.items()}
        estimates = maximum_likelihood(choice_log_likelihood, start, data, fixed=fixed)
        if not options.clusters:
            return Equation(estimates)
        own, free = attributes[chosen], _free(estimates)
        utility = np.where(available[chosen], own @ estimates.values, -np.inf)
        chances = special.softmax(utility, axis=1)
        centred = (own - chances[:, None] @ own) @ free
        found = choice_jackknife(centred, chances, codes[chosen], options.clusters.total)
        return Equation(estimates, found.mapped(free))

    least = max(LEAST_MOVES, _MOVES_PER_TERM * len(spec.names))
    fits, own = fit_by_sector(fit, sector, least, options)
    return EventFit(spec, fits, sample_table("choice", options.sectors, moves, moves, own))


def _free(estimates: Estimates) -> np.ndarray:
    """A column for each parameter that is not held, with a 1 in its row."""
    return np.eye(len(estimates.names))[:, ~np.isin(estimates.names, estimates.fixed)]


def _round_up(rows: int) -> int:
    """Samples of about one size share a shape, and so what was compiled for it."""
    step = 2 ** max(int(rows).bit_length() - 4, 6)
    return -(-rows // step) * step

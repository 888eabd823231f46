"""How much a scenario's effects vary over parameters drawn from their estimated distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcity.errors import InputError, option, warn
from jaxcity.firms.model import POOLED, Model, coefficients_from, parameter_vector
from jaxcity.firms.simulation.cycle import World
from jaxcity.firms.simulation.start import Start
from jaxcity.inference.propagation import covariance_root


class Drawn(NamedTuple):
    """Effects by measure (firms, jobs), draw, replication, year, zone and sector."""

    effects: np.ndarray
    degrees_of_freedom: float


def require_draws(draws: int, seed: int) -> None:
    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    if draws < 0 or draws == 1:
        raise InputError(
            f"{option('draws', draws)} gives no spread. Use 2 or more, or 0 to take the "
            "parameters as known."
        )


def drawn_effects(
    start: Start,
    worlds: list[World],
    outcome: Callable[[World], np.ndarray],
    draws: int,
    seed: int,
    progress: Callable[[str], Any],
) -> Drawn | None:
    """Scenario less baseline in each draw. ``outcome`` must meet the same luck in every call."""
    model, error = start.model, start.model.sampling_error
    if draws and error is None and model.estimated:
        warn(
            "The model has no covariance, because it was calibrated, or saved by an earlier "
            "version. The effects' intervals therefore leave out the parameters' error. A new fit "
            "has what they need."
        )
    if not draws or error is None:
        return None
    root, effects = covariance_root(error.among(list(model.parameters))), []
    tables = [sector if sector in model.birth_sizes else POOLED for sector in start.sectors]
    for number in range(draws):
        progress(f"the parameters' error, {number} of {draws} draws")
        random, vector = np.random.default_rng([seed, number]), parameter_vector(model)
        vector[: root.shape[1]] += random.normal(size=len(root)) @ root
        drawn = coefficients_from(vector, start.positions)
        drawn = drawn._replace(sigma=drawn.sigma.clip(0), formation=drawn.formation.clip(0))
        scale = {name: random.lognormal(0, each) for name, each in error.birth_sizes.items()}
        sizes = worlds[0].birth_sizes * np.array([[scale.get(name, 1.0)] for name in tables])
        before, after = (outcome(w._replace(coefficients=drawn, birth_sizes=sizes)) for w in worlds)
        if not (np.abs([before, after]) < 1e100).all():
            warn(
                "Within the estimates' error, sizes can grow without bound, so the effects have "
                f"no intervals. Fit fewer terms, or with {option('pooled', True)}."
            )
            return Drawn(np.full((2, 2, *before.shape[1:]), np.nan), 1)
        effects.append(after - before)
    # The spread is uncertain for two reasons: few draws, and few clusters behind the covariance.
    doubt = 1 / (draws - 1) + 1 / (error.degrees_of_freedom or np.inf)
    return Drawn(np.stack(effects, axis=1), 1 / doubt)


def parameter_variance(effects: np.ndarray) -> np.ndarray:
    """The variance of the expected effect over draws (axis 0), free of luck (axis 1).

    Draws share their luck, but a changed parameter still changes who is lucky. That part is the
    interaction in a two-way analysis of variance, and is taken out.
    """
    draws, runs = effects.shape[:2]
    centred = effects - effects.mean(axis=0)
    means = centred.mean(axis=1)
    luck = ((centred - means[:, None]) ** 2).sum(axis=(0, 1)) / max(runs - 1, 1) / runs
    return np.maximum((means**2).sum(axis=0) - luck, 0.0) / (draws - 1)


def interval_note(model: Model | None, draws: int, *, luck: bool) -> str:
    """What the effects' intervals allow for. ``draws`` is 0 where none were made."""
    if draws:
        also = " and the luck of the replications" if luck else ""
        return f"Intervals allow for the parameters' error ({draws} draws){also}."
    known = "They take the parameters as known" if luck else "The parameters are taken as known"
    reason = "." if model and model.sampling_error else ", because the model has no covariance."
    lead = "Intervals show only the luck of the replications." if luck else "No intervals."
    return f"{lead} {known}{reason}"

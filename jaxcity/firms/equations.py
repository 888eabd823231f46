"""The events of a firm's year, in the numbering of de Bok's paper."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcity.inference.formula import Spec

EVENTS = ("exit", "move", "choice", "growth")
OWN_TRAITS = ("sector", "size", "growth", "age")


class Coefficients(NamedTuple):
    """A row for each sector. Exit, move and growth have their constant first."""

    exit: jax.Array
    move: jax.Array
    choice: jax.Array
    growth: jax.Array
    beta: jax.Array
    rho: jax.Array
    sigma: jax.Array
    formation: jax.Array


@dataclass(frozen=True)
class Formulas:
    """The terms of each event. This is static under ``jit``: coefficients and data are not."""

    exit: Spec
    move: Spec
    choice: Spec
    growth: Spec
    levels: tuple[tuple[str, tuple[str, ...]], ...]  # the labels behind coded columns
    firm_columns: tuple[str, ...]  # the user's own columns of the register
    types: int

    @property
    def variables(self) -> set[str]:
        return {name for event in EVENTS for name in getattr(self, event).variables}

    def index(
        self, event: str, coefficients: Coefficients, sector: Any, values: Mapping[str, Any]
    ) -> jax.Array:
        """The linear index of the move (4), of growth's location terms (9) or of exit (11)."""
        rows = [column[sector] for column in getattr(coefficients, event).T]
        spec = getattr(self, event)
        return rows[0] + spec.combine(values, rows[1:], levels=dict(self.levels))

    def choice_parts(self) -> dict[str, list[int]]:
        """The choice's columns by what they read: a location, the distance, or a mix with firms."""
        own = {"distance", *OWN_TRAITS, *self.firm_columns}
        parts: dict[str, list[int]] = {"location": [], "distance": [], "mixed": []}
        for position, column in enumerate(self.choice.columns):
            read = set(replace(self.choice, columns=(column,)).variables)
            part = "distance" if read == {"distance"} else "mixed" if read & own else "location"
            parts[part].append(position)
        return parts

    def utility(
        self, part: str, coefficients: Coefficients, sector: Any, values: Mapping[str, Any]
    ) -> jax.Array:
        """One part of the utility in (5) and (6). Attributes are those of the destination."""
        chosen = self.choice_parts()[part]
        spec = replace(self.choice, columns=tuple(self.choice.columns[i] for i in chosen))
        rows: Any = [coefficients.choice[sector, position] for position in chosen]
        return spec.combine(values, rows, levels=dict(self.levels))


def lag_weights(coefficients: Coefficients) -> tuple[jax.Array, jax.Array]:
    """(9): the weights on the deviations of one and of two years ago."""
    return coefficients.beta + coefficients.rho, -coefficients.beta * coefficients.rho


def balancing_factor(total: jax.Array, tentative: jax.Array) -> jax.Array:
    """(10), by sector. It is 1 where no total is given (NaN) and where a sector has no jobs."""
    usable = ~jnp.isnan(total) & (tentative > 0)
    return jnp.where(usable, total, 1.0) / jnp.where(usable, tentative, 1.0)


def event_log_likelihood(parameters: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
    """(4) and (11), for each firm-year."""
    design, happened = data
    index = jnp.matmul(design, parameters, precision="highest")
    return jax.nn.log_sigmoid(jnp.where(happened, index, -index))


def choice_log_likelihood(parameters: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
    """(5), for each move. The first alternative is the chosen one."""
    design, available = data
    utility = jnp.matmul(design, parameters, precision="highest")
    return utility[:, 0] - jax.nn.logsumexp(utility, axis=1, where=available)

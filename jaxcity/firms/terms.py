"""Each event's design matrix: the paper's terms or the user's, less what the data lacks."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcity.errors import InputError, name_some, warn
from jaxcity.firms.register import Register
from jaxcity.inference.formula import Column, Spec, build_design, require_full_rank

_EVENTS_PER_DEFAULT_TERM = 5
NO_TERMS = Spec("", (), ())


class Terms(NamedTuple):
    event: str
    text: str
    default: bool


def default_terms(points: Iterable[str]) -> dict[str, str]:
    """The variables of the paper's tables. Near a point means within 1 km."""
    columns = [f"{name}_km" if name.isidentifier() else f"`{name}_km`" for name in points]
    place = [*(f"I({name} < 1)" for name in columns), "accessibility"]
    place += ["specialisation_1", "diversity_1"]
    return {
        "exit": " + ".join(["log(size)", "growth", "I(1 / age)", *place]),
        "move": " + ".join(["log(size)", "growth", *place]),
        "choice": " + ".join(["sqrt(distance)", *place, "log(centrality)"]),
        "growth": " + ".join(place),
    }


def lacking(register: Register) -> dict[str, str]:
    """The variables that the register cannot supply, with the reason."""
    reasons = {}
    if len(register.years) < 3:
        reasons["growth"] = "growth before an event needs three years of data"
    if np.isnan(register.age).mean() > 0.5:
        reasons["age"] = "age needs 'founded' for most firms"
    return reasons


def usable(frame: pd.DataFrame, event: str, absent: Collection[str]) -> np.ndarray:
    """The rows with a value for every variable. Growth is never known in the first year."""
    empty = frame.drop(columns=list(absent), errors="ignore").isna()
    faulty = empty.drop(columns="growth", errors="ignore")
    if count := int(faulty.any(axis=1).sum()):
        columns = name_some(faulty.columns[faulty.any()])
        warn(f"{event}: {count:,} rows with no {columns} are left out of the estimates.")
    return ~empty.any(axis=1).to_numpy()


def design(
    terms: Terms, frame: pd.DataFrame, absent: dict[str, str], events: int
) -> tuple[Spec, np.ndarray]:
    """The terms that can be estimated, and their columns. A user's collinear term is an error."""
    stand_ins = {name: 1.0 + np.arange(len(frame)) % 7 for name in absent if name in frame}
    matrix, _, spec = build_design(terms.text, frame.assign(**stand_ins), check_rank=False)
    kept: list[int] = []
    dropped: dict[str, list[str]] = {}
    for position, column in enumerate(spec.columns):
        reason = next((absent[name] for name in _reads(spec, column) if name in absent), None)
        if not reason and terms.default:
            reason = _obstacle(matrix[:, [*kept, position]], events)
        if reason:
            dropped.setdefault(reason, []).append(column.name)
        else:
            kept.append(position)
    for reason, names in dropped.items():
        warn(f"{terms.event}: {name_some(names, 8)} is left out, because {reason}.")
    columns = tuple(spec.columns[position] for position in kept)
    used = {expression for column in columns for expression, _ in column.factors}
    spec = Spec(
        " + ".join(dict.fromkeys(column.term for column in columns)) if dropped else spec.terms,
        columns,
        tuple(entry for entry in spec.levels if entry[0] in used),
    )
    require_full_rank(matrix[:, kept], spec.names, where=f"The {terms.event} formula")
    return spec, matrix[:, kept]


def _reads(spec: Spec, column: Column) -> list[str]:
    return replace(spec, columns=(column,)).variables


def _obstacle(matrix: np.ndarray, events: int) -> str | None:
    """Why the last column cannot join the others."""
    if events < _EVENTS_PER_DEFAULT_TERM * matrix.shape[1]:
        return f"{events:,} events are too few for more terms"
    # Full rank in a sample of the rows spares the test on all of them.
    for rows in (matrix[:: max(len(matrix) // 20_000, 1)], matrix):
        try:
            require_full_rank(rows, [""] * matrix.shape[1])
        except InputError:
            continue
        return None
    return "it does not vary apart from the other terms"

"""Who takes part in every auction, and how many of them there are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcity._gaps import without, zeros
from jaxcity._tables import (
    all_faults,
    labels,
    locate,
    numbers,
    require_columns,
    require_values,
    source,
)
from jaxcity.auction.terms import Terms
from jaxcity.errors import InputError, name_some

Counts: TypeAlias = Mapping[str, float] | pd.DataFrame


@dataclass(frozen=True)
class Bidders:
    """A row of ``table`` for each distinct type and set of traits, standing for ``counts`` bidders.

    Households with the same traits bid alike, so a census shrinks to its distinct rows exactly.
    """

    table: pd.DataFrame
    kinds: np.ndarray
    counts: np.ndarray

    def totals(self, types: int) -> np.ndarray:
        return np.bincount(self.kinds, self.counts, types)

    def scaled_to(self, totals: np.ndarray, types: Sequence[str]) -> "Bidders":
        """The same mix within each type, with these numbers of bidders."""
        now = self.totals(len(types))
        if (absent := (now == 0) & (totals > 0)).any():
            raise InputError(
                f"The type {name_some(np.array(types)[absent])} has a count but no households. "
                "Add some, or set its count to 0."
            )
        factors = totals / np.where(now > 0, now, 1.0)
        return replace(self, counts=self.counts * factors[self.kinds])

    def thinned(self, terms: Terms, most: int) -> "Bidders":
        """A systematic sample of at most ``most`` bidders of each type, who stand for them all.

        Half of it goes to households with extreme traits, which are rare but win often.
        """
        counts, traits = self.counts.astype(float), terms.traits(self.table, self.kinds)
        for kind in np.unique(self.kinds):
            members = np.flatnonzero((self.kinds == kind) & (counts > 0))
            if len(members) <= most:
                continue
            own, mass = traits[members], counts[members]
            gaps = (own - own.mean(axis=0)) ** 2 / np.maximum(own.var(axis=0), 1e-300)
            extreme = mass * (1 + gaps.sum(axis=1)) ** 2
            chance = np.minimum(most * (mass / mass.sum() + extreme / extreme.sum()) / 2, 1.0)
            weights = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) * mass / chance
            counts[members] = weights * mass.sum() / weights.sum()
        kept = counts > 0
        return Bidders(self.table[kept], self.kinds[kept], counts[kept])


def one_of_each(column: str, types: Sequence[str]) -> Bidders:
    return Bidders(pd.DataFrame({column: list(types)}), np.arange(len(types)), np.ones(len(types)))


def distinct_households(
    frame: pd.DataFrame, column: str, traits: Sequence[str], kinds: np.ndarray, counts: np.ndarray
) -> Bidders:
    """The table's distinct bidders, in an order that does not depend on the table's."""
    require_columns(frame, traits)
    values = {name: trait_values(frame, name) for name in traits}
    codes = [pd.factorize(found, sort=True)[0] for found in values.values()]
    keys = pd.DataFrame(dict(enumerate([kinds, *codes])))
    profile = keys.groupby(list(keys.columns)).ngroup().to_numpy()
    first = np.unique(profile, return_index=True)[1]
    table = {column: labels(frame, column)[first]}
    table |= {name: found[first] for name, found in values.items()}
    return Bidders(pd.DataFrame(table), kinds[first], np.bincount(profile, counts))


def read_households(
    households: pd.DataFrame, column: str, traits: Sequence[str], terms: Terms, *, fitting: bool
) -> Bidders:
    """The distinct bidders of a table of households. A row with a count of 0 is left out."""
    households = without(households, zeros(households, "count"))
    with all_faults() as attempt:
        kinds = attempt(type_codes, households, column, terms.types, fitting=fitting)
        mass = attempt(household_counts, households)
        for name in traits:
            attempt(trait_values, households, name)
        # Here a term's fault is named by the file's own rows.
        attempt(terms.traits, households, np.zeros(len(households), int))
    return distinct_households(households, column, traits, kinds, mass)


def household_counts(households: pd.DataFrame) -> np.ndarray:
    """How many households each row stands for: its ``count``, or 1."""
    has_count = "count" in households.columns
    counts = numbers(households, "count", "non-negative") if has_count else np.ones(len(households))
    if not counts.any():
        raise InputError(f"{source(households)} has no households. Check its rows and counts.")
    return counts


def type_codes(
    frame: pd.DataFrame, column: str, types: Sequence[str], *, fitting: bool
) -> np.ndarray:
    """Each row's position among the types that won in fitting."""
    found = labels(frame, column)
    codes = locate(found, types, f"{source(frame)} has types that the model lacks")
    if (codes < 0).any():
        raise unknown_types(pd.unique(found[codes < 0]), types, source(frame), fitting=fitting)
    return codes


def read_counts(counts: Counts, column: str, types: Sequence[str], *, fitting: bool) -> np.ndarray:
    """The number of bidders of each type, from a mapping or from a table with ``count``."""
    if not isinstance(counts, pd.DataFrame):
        counts = pd.DataFrame({column: list(counts.keys()), "count": [*dict(counts).values()]})
        counts.attrs["source"] = "counts"
    column = "type" if column not in counts.columns and "type" in counts.columns else column
    require_values(counts, {column: "id", "count": "positive" if fitting else "non-negative"})
    codes = type_codes(counts, column, types, fitting=fitting)
    if missing := [kind for code, kind in enumerate(types) if code not in codes]:
        raise InputError(
            f"{source(counts)} has no count for the type {name_some(missing)}. Add it."
        )
    given = numbers(counts, "count")
    if not given.any():
        raise InputError(f"{source(counts)}: every count is 0. An auction needs a bidder.")
    return given[np.argsort(codes)]


def unknown_types(
    found: Sequence[str] | np.ndarray, types: Sequence[str], where: str, *, fitting: bool
) -> InputError:
    fault = "never wins a dwelling, so its bid cannot be estimated"
    return InputError(
        f"{where}: the type {name_some(found)} {fault if fitting else 'was not seen in fitting'}. "
        f"The types that won are {name_some(types, 10)}. Merge it with one, or leave it out."
    )


def trait_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    require_columns(frame, [name])
    if pd.api.types.is_bool_dtype(frame[name]):
        return numbers(frame, name).astype(bool)
    is_number = pd.api.types.is_numeric_dtype(frame[name])
    return numbers(frame, name) if is_number else labels(frame, name)

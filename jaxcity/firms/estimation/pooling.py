"""Which sectors get their own coefficients, and which share one pooled set."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcity.errors import JaxcityError
from jaxcity.firms.estimation.clusters import Clusters, Equation
from jaxcity.firms.model import POOLED, parameter_name
from jaxcity.inference.formula import Spec


class Options(NamedTuple):
    """What all events share. ``pooled`` forces one set of slopes on all sectors."""

    sectors: np.ndarray
    fixed: Mapping[str, float]
    pooled: bool
    clusters: Clusters | None

    def held(self, event: str, terms: Sequence[str], sector: str) -> dict[str, float]:
        """The fixed values by term. A name without a sector holds the term in every sector."""
        found = {
            term: self.fixed.get(
                parameter_name(event, term, sector), self.fixed.get(parameter_name(event, term))
            )
            for term in terms
        }
        return {term: value for term, value in found.items() if value is not None}


class EventFit(NamedTuple):
    spec: Spec
    equations: list[Equation]
    samples: pd.DataFrame


def own_sectors(enough: Callable[[np.ndarray], bool], rows: np.ndarray) -> list[int]:
    """The sectors with enough data, largest first. ``enough`` judges a mask over sectors.

    If the others together have too little, the smallest of these join them.
    """
    every = np.arange(len(rows))
    own = [int(s) for s in np.argsort(-rows, kind="stable") if enough(every == s)]
    while own and len(own) < len(rows) and not enough(~np.isin(every, own)):
        own.pop()
    return own if len(rows) > 1 else []


def fit_by_sector(
    fit: Callable[[np.ndarray, str], Equation], sector: np.ndarray, least: int, options: Options
) -> tuple[list[Equation], list[int]]:
    """``fit(rows, label)`` for each sector that allows it, and once for all the others."""
    rows = np.bincount(sector, minlength=len(options.sectors))
    fits: dict[int, Equation] = {}
    for own in [] if options.pooled else own_sectors(lambda s: rows[s].sum() >= least, rows):
        with contextlib.suppress(JaxcityError):
            fits[own] = fit(sector == own, options.sectors[own])
    pooled: list[Equation] = []
    while not pooled and len(fits) < len(rows):
        try:
            pooled = [fit(~np.isin(sector, list(fits)), POOLED)]
        except JaxcityError:
            if not fits:
                raise
            fits.popitem()
    return [*(fits[own] for own in sorted(fits)), *pooled], list(fits)


def sample_table(
    event: str, sectors: np.ndarray, rows: np.ndarray, events: np.ndarray, own: Collection[int]
) -> pd.DataFrame:
    kinds = ["own" if position in own else "pooled" for position in range(len(sectors))]
    columns = {"observations": rows.astype(int), "events": events.astype(int)}
    return pd.DataFrame({"event": event, "sector": sectors, **columns, "coefficients": kinds})

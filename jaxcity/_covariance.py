"""What a covariance of estimates carries in its ``attrs``, for the error bars made from it.

The matrix itself stays the usual sandwich, which is what other programs report.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

NORMAL_95 = 1.959963984540054  # standard errors either side
# For each set of weakly identified parameters: by name, their values at points around it.
WEAK_SETS = "weak_sets"
# By name, the factor on a standard error at which a normal interval is the adjusted one.
WIDENING = "widening"


def weak_sets(covariance: pd.DataFrame | None) -> list[dict[str, list[float]]]:
    return [] if covariance is None else caveats(covariance).get(WEAK_SETS, [])


def weak_names(covariance: pd.DataFrame) -> tuple[str, ...]:
    return tuple(name for each in weak_sets(covariance) for name in each)


def caveats(covariance: pd.DataFrame) -> dict[str, Any]:
    """Its ``attrs`` as plain data, less any parameter that it no longer has."""

    def kept(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in by_name.items() if name in covariance.index}

    sets = list(filter(None, map(kept, covariance.attrs.get(WEAK_SETS, ()))))
    found = {WEAK_SETS: sets, WIDENING: kept(covariance.attrs.get(WIDENING, {}))}
    return {key: each for key, each in found.items() if each}


def with_caveats(covariance: pd.DataFrame, saved: Mapping[str, Any]) -> pd.DataFrame:
    """Give it those among ``saved``. Damaged ones raise what `float` does."""
    covariance.attrs = {
        WEAK_SETS: [pd.DataFrame(s, dtype=float).to_dict("list") for s in saved.get(WEAK_SETS, ())],
        WIDENING: {name: float(factor) for name, factor in saved.get(WIDENING, {}).items()},
    }
    covariance.attrs = caveats(covariance)
    return covariance


def covariance_of(covariance: pd.DataFrame, names: list[str]) -> pd.DataFrame | None:
    """The part that concerns some parameters."""
    return with_caveats(covariance.loc[names, names], covariance.attrs) if names else None


def widened(covariance: pd.DataFrame) -> pd.DataFrame:
    """With the adjusted errors in place of the usual ones, and the same correlations."""
    by_name = covariance.attrs.get(WIDENING, {})
    factors = np.array([by_name.get(name, 1.0) for name in covariance.index])
    return with_caveats(covariance * np.outer(factors, factors), {WEAK_SETS: weak_sets(covariance)})


def has_doubt(covariance: pd.DataFrame | None) -> bool:
    """Whether it gives any parameter an error, and so gives a result error bars."""
    if covariance is None:
        return False
    return bool(weak_sets(covariance)) or any(abs(np.diag(covariance)) > 0)

"""Means and intervals over replications, and the long tables that show them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcity.firms.simulation.draws import Drawn, parameter_variance
from jaxcity.inference.propagation import half_width


def long_table(axes: Mapping[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of the axes' labels, and a column for each array."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return index.to_frame(index=False).assign(**{k: np.ravel(v) for k, v in values.items()})


def interval(
    draws: np.ndarray, level: float, *, prediction: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval for the mean of the replications (12), or for one more replication."""
    count, mean = len(draws), draws.mean(axis=0)
    if count < 2:
        return mean * np.nan, mean * np.nan
    spread = draws.std(axis=0, ddof=1) * np.sqrt(prediction + 1 / count)
    reach = special.stdtrit(count - 1, (1 + level) / 2) * spread
    return mean - reach, mean + reach


def effect_tables(
    axes: Mapping[str, Any],
    before: np.ndarray,
    after: np.ndarray,
    drawn: Drawn | None,
    *,
    luck: bool,
) -> dict[str, Any]:
    """Scenario less baseline, with 95% intervals: ``effects``, and ``zone_effects`` over sectors.

    The outcomes are by measure, replication, year, zone and sector. The mean field has no ``luck``.
    """
    by_zone = {name: axes[name] for name in ("year", "zone")}
    summed = drawn and drawn._replace(effects=drawn.effects.sum(axis=-1))
    zones = _effect_columns(before.sum(axis=-1), after.sum(axis=-1), summed, luck)
    return {
        "effects": long_table(axes, _effect_columns(before, after, drawn, luck)),
        "zone_effects": long_table(by_zone, zones),
    }


def _effect_columns(
    before: np.ndarray, after: np.ndarray, drawn: Drawn | None, luck: bool
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    errors: dict[str, np.ndarray] = {}
    for position, name in enumerate(("firms", "jobs")):
        effects, parts = after[position] - before[position], {}
        mean, count = effects.mean(axis=0), len(effects)
        if luck:
            spread = effects.var(axis=0, ddof=1) if count > 1 else mean * np.nan
            parts["luck"] = spread / count, count - 1.0
        if drawn:
            variance = parameter_variance(drawn.effects[position])
            parts["parameter"] = variance, drawn.degrees_of_freedom
        reach = half_width(list(parts.values())) if parts else np.nan
        columns |= {
            f"{name}_baseline": before[position].mean(axis=0),
            f"{name}_effect": mean,
            f"{name}_lower": mean - reach,
            f"{name}_upper": mean + reach,
        }
        errors |= {f"{name}_{kind}_error": np.sqrt(part[0]) for kind, part in parts.items()}
    return columns | errors

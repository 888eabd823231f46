"""A fitted gravity equation."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxcity._covariance import WIDENING, with_caveats
from jaxcity._results import Record, Result
from jaxcity.city.regressions.counts import describe_left_out
from jaxcity.city.tables.cost_units import Unit
from jaxcity.inference import Estimates
from jaxcity.inference.absorb import Effects

METHODS = {"ols": "OLS", "poisson": "Poisson", "gamma": "Gamma"}


@dataclass(frozen=True)
class Gravity(Result):
    """A fitted gravity equation. The arrays have a row for each pair given.

    Attributes:
        estimates: The coefficient on the cost, then any controls, then each group's own
            coefficient on the cost, as ``COST:GROUP``.
        counts: The number of pairs given, used, and left out for each reason.
        costs: Each pair's cost, infinite where there is no route.
        fitted: Predicted commuters, NaN for the pairs left out. OLS gives the geometric mean.
        unit: Whether the costs are ``minutes``, in some ``other`` unit, or ``unknown``.
        commuting_times: With ``locations``, the table of `compare_commuting_times`.
        groups: Each group's own fit, by name.
    """

    command = "city gravity"

    estimates: Estimates
    method: str
    counts: dict[str, int]
    costs: np.ndarray
    commuters: np.ndarray
    fitted: np.ndarray
    _effects: Effects
    _controls: np.ndarray
    unit: Unit = "minutes"
    commuting_times: pd.DataFrame | None = None
    _column: str | None = None
    groups: dict[str, "Gravity"] = field(default_factory=dict)

    @property
    def cost(self) -> str:
        return self.estimates.names[0]

    @property
    def nu(self) -> float:
        return -float(self.estimates.values[0])

    @property
    def covariance(self) -> pd.DataFrame:
        """Of ``nu`` and any ``nu:GROUP``, labelled for use with the city's parameters."""
        rows, names = [self.cost, *(f"{self.cost}:{k}" for k in self.groups)], list(self.parameters)
        whole = self.estimates.covariance
        factors = whole.attrs.get(WIDENING, {})
        widening = {
            new: factors[old] for old, new in zip(rows, names, strict=True) if old in factors
        }
        renamed = pd.DataFrame(whole.loc[rows, rows].to_numpy(), names, names)
        return with_caveats(renamed, {WIDENING: widening})

    @property
    def parameters(self) -> dict[str, float]:
        """``nu`` for all commuters together, and any ``nu:GROUP``."""
        return {"nu": self.nu} | {f"nu:{name}": fit.nu for name, fit in self.groups.items()}

    def summary(self) -> str:
        per = {
            "minutes": "minute.",
            "unknown": f"unit of {self.cost}. The city needs it per minute.",
            "other": f"unit of {self.cost}. To pass it on, convert that to minutes.",
        }
        lines = [
            f"Gravity by {METHODS[self.method]}, with residence and workplace effects\n",
            self.estimates.summary() + describe_left_out(self.counts, "pairs"),
            f"\nnu = {self.nu:.6g} per {per[self.unit]}",
            *(f"nu:{name} = {fit.nu:.6g}" for name, fit in self.groups.items()),
        ]
        if self.commuting_times is not None:
            means = "{unit}: {model_mean:.1f} in the model, {observed_mean:.1f} observed."
            lines.append(f"Mean commute in {means.format(**self.commuting_times.attrs)}")
        return "\n".join(lines)

    def tables(self) -> dict[str, pd.DataFrame]:
        times = {} if self.commuting_times is None else {"commuting_times": self.commuting_times}
        return self.estimates.tables() | times

    def record(self) -> Record:
        record = self.estimates.record()
        facts: dict = {
            "method": self.method,
            "cost": self._column or self.cost,
            "nu_unit": self.unit,
        }
        facts |= {**record.facts, "counts": self.counts}
        if self.commuting_times is not None:
            facts["commuting_times"] = self.commuting_times.attrs
        return replace(record, facts=facts, parameters=self.parameters, covariance=self.covariance)

    def residual_scatter(self) -> pd.DataFrame:
        """Cost and log commuters of the positive pairs, net of the effects and the controls."""
        rows = (self.fitted > 0) & (self.commuters > 0)
        both = np.column_stack([self.costs[rows], np.log(self.commuters[rows])])
        within = self._effects.take(rows).demean(
            np.column_stack([both, self._controls[rows]]), np.ones(len(both))
        )
        both, controls = within[:, :2], within[:, 2:]
        if controls.size:
            both = both - controls @ np.linalg.lstsq(controls, both)[0]
        return pd.DataFrame(both, columns=["cost", "log_commuters"])

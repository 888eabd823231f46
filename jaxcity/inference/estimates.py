"""The result of every estimator: values, their covariance, and ways to show them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxcity._covariance import NORMAL_95, WEAK_SETS, WIDENING, weak_names, weak_sets, with_caveats
from jaxcity._results import Record, Result
from jaxcity.errors import InputError, name_some
from jaxcity.inference import _wording

WEAK = "weakly identified"
_SAVED = (
    "names",
    "values",
    "covariance",
    "observations",
    "statistics",
    "fixed",
    "flagged",
    "notes",
    "degrees_of_freedom",
)
_SAVED_IF_ANY = ("intervals", "adjusted")


class Estimates(Result):
    """Named estimates with their covariance.

    Args:
        names: The parameters.
        values: An estimate of each.
        covariance: A row and a column for each.
        observations: The size of the sample.
        statistics: Tests and measures of fit, by name.
        fixed: The parameters that were held. Their covariance is 0.
        flagged: Why a parameter has no standard error, such as "on a bound". Its covariance is NaN.
        notes: Sentences to show under the table.
        degrees_of_freedom: Those of Student's t. Without them, intervals and p-values are normal.
        intervals: As for `adjust`.
        adjusted: Its ``errors``.
        corrected: The same parameters less their estimated bias, for the tests and intervals.
    """

    command = "estimates"

    def __init__(
        self,
        names: Sequence[str],
        values: ArrayLike,
        covariance: ArrayLike,
        *,
        observations: int,
        statistics: Mapping[str, Any] | None = None,
        fixed: Sequence[str] = (),
        flagged: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        degrees_of_freedom: int | None = None,
        intervals: Mapping[str, Sequence[float]] | None = None,
        adjusted: Mapping[str, Sequence[float]] | None = None,
        corrected: "Estimates | None" = None,
    ) -> None:
        self.names = tuple(names)
        self.values = np.array(values, float, ndmin=1)
        self.observations = int(observations)
        self.statistics = dict(statistics or {})
        self.fixed, self.flagged, self.notes = tuple(fixed), dict(flagged or {}), tuple(notes)
        self.degrees_of_freedom = degrees_of_freedom
        self.adjusted: dict[str, tuple[float, float]] = {}
        self.intervals: dict[str, tuple[float, float]] = {}
        self.corrected = corrected
        index, matrix = pd.Index(self.names, dtype=object), np.array(covariance, float, ndmin=2)
        if index.has_duplicates:
            repeated = name_some(index[index.duplicated()])
            raise InputError(f"Two parameters are named {repeated}. Rename one.")
        if self.values.shape != index.shape or matrix.shape != index.shape * 2:
            raise InputError("Give one value, and one row and column of covariance, for each name.")
        for chosen, entry in ((self.flagged, np.nan), (self.fixed, 0.0)):
            rows = index.isin(list(chosen))
            matrix[rows, :] = matrix[:, rows] = entry
        self.covariance = pd.DataFrame(matrix, index=index, columns=index)
        self.adjust(adjusted, intervals)

    def adjust(
        self,
        errors: Mapping[str, Sequence[float]] | None = None,
        intervals: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        """Base intervals, and later error bars, on more than the covariance.

        Args:
            errors: By name, a standard error and its degrees of freedom, which may be infinite.
                P-values follow them too.
            intervals: By name, 95 percent intervals that come from inverting a test.
        """
        for own, given in ((self.adjusted, errors), (self.intervals, intervals)):
            own |= {name: (float(a), float(b)) for name, (a, b) in (given or {}).items()}
        reach = {k: _quantile(df, 0.975) * error for k, (error, df) in self.adjusted.items()}
        for name, ends in self.intervals.items():
            reach[name] = np.abs(np.subtract(ends, self.parameters[name])).max()
        widening = {
            name: reach[name] / (NORMAL_95 * usual)
            for name, usual in zip(self.names, self.std_errors, strict=True)
            if name in reach and usual > 0
        }
        with_caveats(self.covariance, {**self.covariance.attrs, WIDENING: widening})

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    @property
    def weak(self) -> tuple[str, ...]:
        """The weakly identified parameters, whose intervals count and whose errors do not."""
        return weak_names(self.covariance)

    @property
    def std_errors(self) -> np.ndarray:
        """NaN for the parameters that are fixed or flagged."""
        variances = np.diag(self.covariance)
        known = ~self.covariance.index.isin(self.fixed) & (variances >= 0)
        return np.sqrt(np.where(known, variances, np.nan))

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """The table of estimates.

        Args:
            level: The coverage of the intervals.

        Returns:
            A row for each parameter, with its interval from ``lower`` to ``upper``. A weakly
            identified one has no ``z``, no ``p_value``, and an interval at 0.95 only. With
            adjusted errors, it also has ``adjusted_error`` and ``degrees_of_freedom``.
        """
        if not 0 < level < 1:
            raise InputError(f"The level of an interval is between 0 and 1, not {level}.")
        errors, index = self.std_errors, self.covariance.index
        usual = np.where(index.isin(self.weak), np.nan, errors)
        pairs = (
            self.adjusted.get(name, (error, self.degrees_of_freedom or np.inf))
            for name, error in zip(self.names, usual, strict=True)
        )
        spread, freedom = np.reshape(list(pairs), (-1, 2)).T
        spread = np.where(np.isnan(usual), np.nan, spread)
        t = np.abs(self.values) / np.where(spread > 0, spread, np.nan)
        tail = np.where(np.isinf(freedom), special.ndtr(-t), special.stdtr(freedom, -t))
        reach = _quantile(freedom, (1 + level) / 2)
        ends = np.column_stack([self.values - reach * spread, self.values + reach * spread])
        for name, interval in self.intervals.items() if level == 0.95 else ():
            ends[self.names.index(name)] = interval
        reasons = dict.fromkeys(self.weak, WEAK) | self.flagged | dict.fromkeys(self.fixed, "fixed")
        table = pd.DataFrame(
            {
                "parameter": self.names,
                "estimate": self.values,
                "std_error": errors,
                "z": self.values / np.where(usual > 0, usual, np.nan),
                "p_value": 2 * tail,
                "lower": ends[:, 0],
                "upper": ends[:, 1],
                "note": [reasons.get(name, "") for name in self.names],
            }
        )
        if self.corrected is not None:
            other = self.corrected.to_frame(level=level)
            table[["z", "p_value", "lower", "upper"]] = other[["z", "p_value", "lower", "upper"]]
            table[["corrected_estimate", "corrected_std_error"]] = other[["estimate", "std_error"]]
        if not self.adjusted:
            return table
        freedom = np.where(np.isnan(spread), np.nan, freedom)
        return table.assign(adjusted_error=spread, degrees_of_freedom=freedom)

    def summary(self) -> str:
        """A plain-text table, then the statistics and the notes."""
        lines = _wording.as_text(self.to_frame(), self.weak)
        facts = [f"{label}: {value}" for label, value in self.facts()]
        return "\n".join([*lines, "", *facts, *self.notes])

    def to_latex(self, *, digits: int = 4) -> str:
        """The table of estimates, for a paper.

        Args:
            digits: The number of significant digits.

        Returns:
            A ``tabular`` that needs no package.
        """
        return _wording.as_latex(self.to_frame(), self.weak, self.facts(), digits)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.to_frame()}

    def record(self) -> Record:
        return Record(
            facts={"observations": self.observations, **self.statistics},
            parameters=self.parameters,
            covariance=self.covariance,
            documents={"estimates.tex": self.to_latex() + "\n"},
            estimates=self,
        )

    def to_json(self) -> dict[str, Any]:
        """Plain data for strict JSON, in which infinity is ``{"float": "inf"}``, and so on."""
        robust: dict[str, Any] = {name: getattr(self, name) for name in _SAVED_IF_ANY}
        robust["corrected"] = self.corrected and self.corrected.to_json()
        robust[WEAK_SETS] = weak_sets(self.covariance)
        saved = {name: getattr(self, name) for name in _SAVED}
        return _encoded(saved | {name: each for name, each in robust.items() if each})

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Estimates":
        """The inverse of `to_json`.

        Args:
            saved: What `to_json` returned.

        Returns:
            The estimates, without what an estimator adds to them, such as residuals.
        """
        try:
            given = {name: _decoded(saved[name]) for name in _SAVED}
            given |= {name: _decoded(saved.get(name)) for name in _SAVED_IF_ANY}
            inner = saved.get("corrected")
            estimates = Estimates(**given, corrected=inner and Estimates.from_json(inner))
            with_caveats(estimates.covariance, {**saved, **estimates.covariance.attrs})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"These saved estimates are damaged ({error!r}). Estimate and save them again."
            ) from error
        return estimates

    def facts(self) -> list[tuple[str, str]]:
        """The sample size and each statistic, as a label and a value in words."""
        return _wording.in_words({"observations": self.observations} | self.statistics)

    def __str__(self) -> str:
        return self.summary()


def _quantile(freedom: Any, share: float) -> Any:
    return np.where(np.isinf(freedom), special.ndtri(share), special.stdtrit(freedom, share))


def _encoded(value: Any) -> Any:
    if isinstance(value, pd.DataFrame | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {name: _encoded(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_encoded(each) for each in value]
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(each) for each in value]
    if not isinstance(value, Mapping):
        return value
    if list(value) == ["float"] and value["float"] in ("nan", "inf", "-inf"):
        return float(value["float"])
    return {name: _decoded(each) for name, each in value.items()}

"""The result of every estimator: values, their covariance, and ways to show them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxcity._covariance import WEAK_SETS, WIDENING, weak_sets, with_caveats
from jaxcity._results import Record, Result
from jaxcity.errors import InputError, name_some

NORMAL_95 = float(special.ndtri(0.975))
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
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a row's \\, a bare [ or * would be read as its option
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)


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
        intervals: By name, 95 percent intervals that come from inverting a test. They replace the
            normal ones.
        adjusted: As for `adjust`.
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
    ) -> None:
        self.names = tuple(names)
        self.values = np.array(values, float, ndmin=1)
        self.observations = int(observations)
        self.statistics = dict(statistics or {})
        self.fixed, self.flagged, self.notes = tuple(fixed), dict(flagged or {}), tuple(notes)
        self.degrees_of_freedom = degrees_of_freedom
        self.intervals = {name: (low, high) for name, (low, high) in (intervals or {}).items()}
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
        self.adjust(adjusted or {})

    def adjust(self, adjusted: Mapping[str, Sequence[float]]) -> None:
        """Base p-values, intervals and later error bars on other errors than the covariance's.

        Args:
            adjusted: By name, a standard error and its degrees of freedom, which may be infinite.
        """
        self.adjusted = {name: (float(error), float(df)) for name, (error, df) in adjusted.items()}
        widening = {
            name: _quantile(self.adjusted[name][1], 0.975) / NORMAL_95 * adjusted[name][0] / usual
            for name, usual in zip(self.names, self.std_errors, strict=True)
            if name in adjusted and usual > 0
        }
        with_caveats(self.covariance, {**self.covariance.attrs, WIDENING: widening})

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, self.values.tolist(), strict=True))

    @property
    def weak(self) -> tuple[str, ...]:
        """The weakly identified parameters, whose intervals count and whose errors do not."""
        return tuple(name for each in weak_sets(self.covariance) for name in each)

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
        if not self.adjusted:
            return table
        freedom = np.where(np.isnan(spread), np.nan, freedom)
        return table.assign(adjusted_error=spread, degrees_of_freedom=freedom)

    def summary(self) -> str:
        """A plain-text table, then the statistics and the notes."""
        rows = [["parameter", "estimate", "std. error", "p", "95% interval"]]
        for row in self.to_frame().to_dict("records"):
            interval = f"{row['lower']:.4g} to {row['upper']:.4g}" * bool(np.isfinite(row["lower"]))
            spread = [row["note"], "", interval]
            if np.isfinite(row["std_error"]) and row["parameter"] not in self.weak:
                p = "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}"
                error = self._errors_of(row, "{:.4g}".format, "{}", "{} [{}]")
                spread = [error, p.replace("nan", ""), interval]
            rows.append([row["parameter"], f"{row['estimate']:.6g}", *spread])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        facts = [f"{label}: {value}" for label, value in self.facts()]
        return "\n".join([*lines, "", *facts, *self.notes])

    def to_latex(self, *, digits: int = 4) -> str:
        """The table of estimates, for a paper.

        Args:
            digits: The number of significant digits.

        Returns:
            A ``tabular`` that needs no package.
        """
        lines = [r"\begin{tabular}{lrr}", r"\hline", r" & Estimate & Std.\ error \\", r"\hline"]
        for row in self.to_frame().to_dict("records"):
            error = row["note"].translate(_LATEX)
            if row["parameter"] in self.weak:
                ends = (_latex_number(row[end], digits) for end in ("lower", "upper"))
                error = "95\\% set {} to {}".format(*ends)
            elif np.isfinite(row["std_error"]):
                error = self._errors_of(
                    row, lambda x: _latex_number(x, digits), "({})", "({}) [{}]"
                )
            name, value = row["parameter"].translate(_LATEX), _latex_number(row["estimate"], digits)
            lines.append(rf"{name} & {value} & {error} \\")
        lines.append(r"\hline")
        if any(") [" in line for line in lines):
            lines.append(r"\multicolumn{3}{l}{In brackets: adjusted for a small sample.} \\")
        for label, value in self.facts():
            lines.append(rf"{label.translate(_LATEX)} & {value.translate(_LATEX)} & \\")
        return "\n".join([*lines, r"\hline", r"\end{tabular}"])

    @staticmethod
    def _errors_of(row: Mapping, number: Callable[[float], str], one: str, both: str) -> str:
        usual, adjusted = number(row["std_error"]), row.get("adjusted_error", np.nan)
        if np.isnan(adjusted) or number(adjusted) == usual:
            return one.format(usual)
        return both.format(usual, number(adjusted))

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
            estimates = Estimates(**given, **{k: _decoded(saved.get(k)) for k in _SAVED_IF_ANY})
            with_caveats(estimates.covariance, {**saved, **estimates.covariance.attrs})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"These saved estimates are damaged ({error!r}). Estimate and save them again."
            ) from error
        return estimates

    def facts(self) -> list[tuple[str, str]]:
        """The sample size and each statistic, as a label and a value in words."""
        facts = {"observations": self.observations} | self.statistics
        return [(_label(name), _show(value)) for name, value in facts.items()]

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


def _label(name: str) -> str:
    """A statistic's key in words. What follows a colon is a user's term, and stays as it is."""
    key, colon, term = name.partition(":")
    return key.replace("_", " ") + (f" ({term})" if colon else "")


def _show(value: object) -> str:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.2f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"
    return str(value)


def _latex_number(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${mantissa.rstrip('.')}{power}$"

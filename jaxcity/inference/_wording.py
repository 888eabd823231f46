"""A table of estimates as plain text and as LaTeX."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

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


def as_text(table: pd.DataFrame, weak: Collection[str]) -> list[str]:
    rows = [["parameter", "estimate", "std. error", "p", "95% interval"]]
    for row in table.to_dict("records"):
        interval = f"{row['lower']:.4g} to {row['upper']:.4g}" * bool(np.isfinite(row["lower"]))
        spread = [row["note"], "", interval]
        if np.isfinite(row["std_error"]) and row["parameter"] not in weak:
            p = "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}"
            spread = [" ".join(_errors(row, "{:.4g}".format)), p.replace("nan", ""), interval]
        rows.append([row["parameter"], f"{row['estimate']:.6g}", *spread])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def as_latex(
    table: pd.DataFrame, weak: Collection[str], facts: Sequence[tuple[str, str]], digits: int
) -> str:
    def number(value: float) -> str:
        return _latex_number(value, digits)

    lines = [r"\begin{tabular}{lrr}", r"\hline", r" & Estimate & Std.\ error \\", r"\hline"]
    footnote = []
    for row in table.to_dict("records"):
        error = row["note"].translate(_LATEX)
        if row["parameter"] in weak:
            error = rf"95\% set {number(row['lower'])} to {number(row['upper'])}"
        elif np.isfinite(row["std_error"]):
            usual, *adjusted = _errors(row, number)
            error = " ".join([f"({usual})", *adjusted])
            if adjusted:
                footnote = [r"\multicolumn{3}{l}{In brackets: adjusted for a small sample.} \\"]
        lines.append(
            rf"{row['parameter'].translate(_LATEX)} & {number(row['estimate'])} & {error} \\"
        )
    lines += [r"\hline", *footnote]
    for label, value in facts:
        lines.append(rf"{label.translate(_LATEX)} & {value.translate(_LATEX)} & \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _errors(row: Mapping, number: Callable[[float], str]) -> list[str]:
    """The standard error, and in brackets an adjusted one that differs from it."""
    usual = number(row["std_error"])
    adjusted = number(row.get("adjusted_error", row["std_error"]))
    return [usual, f"[{adjusted}]"] if adjusted != usual else [usual]


def in_words(facts: Mapping[str, object]) -> list[tuple[str, str]]:
    return [(_label(name), _show(value)) for name, value in facts.items()]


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

"""Checks on users' DataFrames, shared by every model.

Messages name the file, which the reader leaves in ``frame.attrs["source"]``, the column and the
rows.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcity.errors import InputError, name_some
from jaxcity.numerics.geometry import Points


def source(frame: pd.DataFrame, fallback: str = "the table") -> str:
    return str(frame.attrs.get("source", fallback))


def name_rows(frame: pd.DataFrame, chosen: np.ndarray) -> str:
    """The chosen rows by id, or by their number among the data rows where there are no ids."""
    if "id" in frame.columns:
        return "ids " + name_some(frame["id"][chosen])
    return "data rows " + name_some(np.flatnonzero(chosen) + 1).replace("'", "")


def require_columns(frame: pd.DataFrame, columns: Iterable[str]) -> None:
    missing = [column for column in columns if column not in frame.columns]
    if missing:
        raise InputError(
            f"{source(frame)} has no column {name_some(missing)}. Its columns are "
            f"{name_some(frame.columns, 15)}. Rename one, or use --column {missing[0]}=HEADER."
        )


def labels(frame: pd.DataFrame, column: str) -> np.ndarray:
    """A column as text, with no empty cell."""
    require_columns(frame, [column])
    text = frame[column].astype(str)
    empty = (frame[column].isna() | (text.str.strip() == "")).to_numpy()
    if empty.any():
        rows = name_rows(frame if column != "id" else frame[[]], empty)
        raise InputError(f"{source(frame)}: column {column!r} is empty at {rows}. Fill it in.")
    return text.to_numpy(dtype=object)


def unique_ids(frame: pd.DataFrame, column: str = "id") -> pd.Index:
    ids = pd.Index(labels(frame, column), dtype=object)
    if ids.has_duplicates:
        raise InputError(
            f"{source(frame)}: column {column!r} repeats "
            f"{name_some(ids[ids.duplicated()].unique())}. Keep one row for each."
        )
    return ids


def numbers(
    frame: pd.DataFrame,
    column: str,
    sign: Literal["any", "positive", "non-negative"] = "any",
    *,
    allow_missing: bool = False,
) -> np.ndarray:
    """A column as finite float64. Empty cells become NaN where they are allowed."""
    require_columns(frame, [column])
    empty = frame[column].isna().to_numpy()
    values = pd.to_numeric(frame[column], errors="coerce").to_numpy(float, na_value=np.nan)
    faults = {
        "is empty": empty & (not allow_missing),
        "is not a finite number": ~empty & ~np.isfinite(values),
        "is negative": (values < 0) & (sign == "non-negative"),
        "is not positive": (values <= 0) & (sign == "positive"),
    }
    for fault, rows in faults.items():
        if rows.any():
            found = "" if empty[rows].all() else f" (found {name_some(frame[column][rows], 3)})"
            raise InputError(
                f"{source(frame)}: column {column!r} {fault} at {name_rows(frame, rows)}{found}. "
                "Correct those rows, or leave them out."
            )
    return values


def positions(
    wanted: Sequence[str] | np.ndarray | pd.Index, ids: pd.Index, where: str
) -> np.ndarray:
    """Where each wanted id stands among ``ids``. ``where`` says which table lacks the others."""
    wanted = pd.Index(wanted, dtype=object)
    found = ids.get_indexer(wanted)
    if (found >= 0).all():
        return found
    missing = wanted[found < 0].unique()
    remedy = "Tables are matched by id, so add them there or leave them out of both."
    if missing.astype(str).str.lstrip("0").isin(ids.astype(str).str.lstrip("0")).all():
        remedy = (
            "They match but for leading zeros, which one table has lost. Save its ids as text, "
            "or restore the zeros with --pad-ids WIDTH."
        )
    raise InputError(f"{where}: {name_some(missing)}. {remedy}")


def has_coordinates(frame: pd.DataFrame) -> bool:
    return {"x", "y"} <= set(frame.columns) or {"lon", "lat"} <= set(frame.columns)


def coordinates(frame: pd.DataFrame) -> Points:
    """The table's ``x``, ``y`` in km, or else its ``lon``, ``lat`` in degrees."""
    if {"x", "y"} <= set(frame.columns):
        return Points.planar(numbers(frame, "x"), numbers(frame, "y"))
    if not has_coordinates(frame):
        raise InputError(
            f"{source(frame)} has no coordinates. Add x and y in km, or lon and lat in degrees, "
            "or name them with --column x=HEADER --column y=HEADER."
        )
    lon, lat = numbers(frame, "lon"), numbers(frame, "lat")
    outside = (np.abs(lon) > 360) | (np.abs(lat) > 90)
    if outside.any():
        raise InputError(
            f"{source(frame)}: lon and lat are not degrees at {name_rows(frame, outside)}. "
            "Check that they are not swapped; projected coordinates go in x and y, in km."
        )
    return Points.geographic(lon, lat)


def carry_along(frame: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """Results by row, after any ``id`` and before the input's other columns.

    An input column with a result's name is kept as ``input_NAME``, so that nothing is lost.
    """
    columns: dict[str, Any] = {"id": frame["id"].array} if "id" in frame.columns else {}
    columns |= {name: np.asarray(values) for name, values in results.items()}
    for name in frame.columns.drop("id", errors="ignore"):
        kept = name
        while kept in columns or (kept != name and kept in frame.columns):
            kept = f"input_{kept}"
        columns[kept] = frame[name].array
    return pd.DataFrame(columns, index=frame.index)

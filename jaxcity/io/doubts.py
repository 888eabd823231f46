"""Things in a table that would give a wrong answer without an error: totals, spellings, units."""

import contextlib
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcity._tables import name_rows
from jaxcity.errors import InputError, name_some, warn
from jaxcity.io.options import KM_PER_UNIT, UNITS_PER_KM2, ReadOptions
from jaxcity.io.roles import ID_ROLES

_TOTAL = (
    r"(?i)(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|insgesamt|"
    r"gesamtsumme|gesamtergebnis|zusammen|ensemble)( g[eé]n[eé]ral)?:?"
)


def totals_rows(frame: pd.DataFrame, path: Path, options: ReadOptions) -> np.ndarray:
    """The rows of totals to leave out. Unless the user has decided, finding one is an error."""
    decided = options.value("totals_row", path)
    found = _labelled_total(frame) | _sum_of_the_rest(frame)
    if decided == "keep" or not found.any():
        return np.zeros(len(frame), bool)
    if decided is None:
        raise InputError(
            f"{path.name} seems to have a totals row, at {name_rows(frame, found)}. Use "
            "--totals-row drop to leave it out, or --totals-row keep if it is ordinary data."
        )
    return found


def _labelled_total(frame: pd.DataFrame) -> np.ndarray:
    found = np.zeros(len(frame), bool)
    for position, name in enumerate(frame.columns):
        if frame[name].dtype.kind in "iuf":
            continue
        # In other columns, such a word counts only in the last row.
        start = 0 if position == 0 or name == "id" else len(frame) - 1
        rows = frame[name].iloc[start:].astype(str).str.fullmatch(_TOTAL, na=False)
        for row in start + np.flatnonzero(rows)[:100]:
            found[row] |= name == "id" or (frame[name] == frame[name].iloc[row]).sum() == 1
    return found


def _sum_of_the_rest(frame: pd.DataFrame) -> np.ndarray:
    """A row that is the sum of the others in two columns, whatever it is called."""
    votes = np.zeros(len(frame), int)
    for _, column in frame.select_dtypes("number").items():
        values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
        if values.min() >= 0 and np.count_nonzero(values) > 6:
            votes[values.argmax()] += abs(values.sum() / values.max() - 2) < 1e-3
    return votes >= 2


def require_one_spelling(frame: pd.DataFrame, text: Collection[str], path: Path) -> None:
    """A group that is also spelt another way would become two groups."""
    for name in [name for name in text if name in frame and name not in (*ID_ROLES, "firm")]:
        levels = frame[name].dropna().unique()
        if "NA" in levels:
            warn(
                f"{path.name}: column {name!r} has 'NA', which is kept as a name like any other. "
                "If it marks an empty cell, use --missing NA."
            )
        spellings: dict[str, list[str]] = {}
        for level in levels if len(levels) <= 100 else ():
            word = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
            spellings.setdefault(word, []).append(level)
        for word, rivals in spellings.items():
            if len(rivals) > 1 and sum(map(str.isalpha, word)) >= 3:
                raise InputError(
                    f"{path.name}: column {name!r} has {name_some(rivals)}, which differ only in "
                    "spelling and would be separate groups. Spell them alike, or rename one."
                )


def convert_units(
    frame: pd.DataFrame, roles: Collection[str], path: Path, options: ReadOptions
) -> pd.DataFrame:
    """Coordinates in km or degrees, and locations' areas in km², or an error where they are not."""
    for name in {"x", "y", "area"} & set(roles) & set(frame.select_dtypes(exclude="number")):
        # Its only unreadable cell may have been in a row that is now left out.
        with contextlib.suppress(ValueError, TypeError):
            frame = frame.assign(**{name: frame[name].to_numpy(object).astype(float)})
    area = None
    # A parcel's area may be in any unit. A location's is km².
    area_unit_open = {"area", "jobs"} <= set(roles) and _has_numbers(frame, "area")
    if area_unit_open:
        if unit := options.value("area_unit", path):
            frame, area_unit_open = frame.assign(area=frame["area"] / UNITS_PER_KM2[unit]), False
        area = frame["area"].to_numpy(float)
        if area_unit_open and (np.nanmedian(area) > 5_000 or np.nansum(area) > 2e7):
            raise _areas_too_large(area, path)
    if not ({"x", "y"} <= set(roles) and _has_numbers(frame, "x") and _has_numbers(frame, "y")):
        return frame
    unit = options.value("xy_unit", path)
    if unit == "degrees":
        frame = frame.drop(columns=["lon", "lat"], errors="ignore")
        return frame.rename(columns={"x": "lon", "y": "lat"})
    if unit is None:
        require_km(frame[["x", "y"]].to_numpy(float), area, path)
    elif unit != "km":
        frame = frame.assign(**{axis: frame[axis] / (1 / KM_PER_UNIT[unit]) for axis in "xy"})
    if area is not None and area_unit_open:
        _require_room(frame[["x", "y"]].to_numpy(float), area, path)
    return frame


def require_km(points: np.ndarray, area: np.ndarray | None, path: Path) -> None:
    points = points[np.isfinite(points).all(1)]
    if not len(points):
        return
    extent, reach = np.ptp(points, axis=0).max(), np.abs(points).max(0)
    crowding = _crowding(points, area)
    spans = " and ".join(
        f"{name} runs from {axis.min():.6g} to {axis.max():.6g}"
        for name, axis in zip("xy", points.T, strict=True)
    )
    # No place on Earth is 45,000 km from an origin, and few countries are 6,000 km across.
    if reach.max() > 45_000 or extent > 6_000 or (extent > 500 and crowding < 5e-5):
        raise InputError(
            f"{path.name}: the coordinates look like metres, since {spans}. "
            "Use --xy-unit m (or ft), or --xy-unit km if they are kilometres."
        )
    # Degrees make a small patch far from the origin, too small to hold the locations' areas.
    apart = len(points) >= 8 and reach.max() <= 180 and reach.min() <= 90 and extent > 0
    if apart and (
        reach.max() > 5 * extent
        if area is None
        else reach.max() > 2 * extent and 50 < crowding < 3e4
    ):
        raise InputError(
            f"{path.name}: the coordinates look like degrees, since {spans}. Use --xy-unit degrees "
            "if x is longitude and y is latitude, or --xy-unit km if they are kilometres."
        )


def _crowding(points: np.ndarray, area: np.ndarray | None) -> float:
    """The total area over that of a square around the points."""
    extent = np.nanmax(np.nanmax(points, 0) - np.nanmin(points, 0))
    return np.nansum(area) / extent**2 if area is not None and extent > 0 else np.nan


def _require_room(points: np.ndarray, area: np.ndarray, path: Path) -> None:
    crowding = _crowding(points, area) if len(points) >= 8 else np.nan
    if crowding > 3e4:
        raise _areas_too_large(area, path)
    if crowding > 10:
        warn(
            f"{path.name}: the areas add up to {crowding:,.0f} times the square that holds the "
            "coordinates. If they are hectares, use --area-unit ha."
        )


def _areas_too_large(area: np.ndarray, path: Path) -> InputError:
    return InputError(
        f"{path.name}: column 'area' looks like square metres, with a median of "
        f"{np.nanmedian(area):,.0f}. Use --area-unit m2 (or ha), or --area-unit km2 if it is km²."
    )


def _has_numbers(frame: pd.DataFrame, name: str) -> bool:
    return name in frame and frame[name].dtype.kind in "iuf" and bool(frame[name].notna().any())

"""Travel times from any file, as one-way minutes with residences as rows."""

import re

import numpy as np
import pandas as pd

from jaxcity.errors import InputError, name_some, warn
from jaxcity.io import limits
from jaxcity.io.arrays import read_array
from jaxcity.io.formats import ARRAY_FORMATS, format_of, open_sheet
from jaxcity.io.matching import Wanted, match
from jaxcity.io.pairs import LONG_ROLES, read_sheet
from jaxcity.io.rearrange import is_identity, select, tiles, transpose
from jaxcity.io.roles import known_headers

# From this many locations, an .npy that needs no change stays on disk.
MAPPED_FROM = 2_000
# A median trip longer than this is more likely in seconds than in minutes.
LONGEST_MEDIAN = 400

_CODE_FOR_NO_ROUTE = re.compile(r"9{4,}(\.9+)?|9{3,}0+|10{5,}|32767|65535|2147483647|4294967295")


def read_minutes(wanted: Wanted) -> pd.DataFrame:
    path, options = wanted.path, wanted.options
    scale, no_route = options.value("times_scale", path), options.values("no_route", path)
    transposed = options.value("times_rows", path) == "workplace"
    kind = format_of(path)
    if kind in ARRAY_FORMATS:
        as_stored = scale in (None, 1) and set(no_route) <= {np.inf} and not transposed
        values = _from_arrays(kind, wanted, as_stored)
    else:
        known = known_headers(LONG_ROLES, path, options)
        values = read_sheet(open_sheet(path, options, known, is_table=False), wanted)
    if transposed:
        transpose(values)
    _mark_no_route(values, [code for code in no_route if code != np.inf])
    largest, sample = _survey(values, wanted)
    if np.inf not in no_route:
        _require_no_code(largest, sample, wanted)
    if scale is None:
        _require_minutes(largest, sample, wanted)
    elif scale != 1:
        values *= scale
    frame = pd.DataFrame(values, index=wanted.ids, columns=wanted.ids, copy=False)
    frame.attrs["source"] = path.name
    return frame


def _from_arrays(kind: str, wanted: Wanted, as_stored: bool) -> np.ndarray:
    values, vectors = read_array(wanted.path, kind, wanted.options)
    best = sorted(vectors, key=lambda labels: -wanted.ids.isin(wanted.index(labels)).sum())
    rivals = {tuple(labels) for labels in best if wanted.covers(labels)}
    if len(rivals) > 1:
        raise InputError(
            f"{wanted.path.name} has several lists of the ids, in different orders. Keep only the "
            "one that labels both the rows and the columns."
        )
    labels = best[0] if best else None
    rows, columns = match(labels, labels, values.shape, wanted)
    if isinstance(values, np.memmap):
        plain = values.dtype == float and values.flags.c_contiguous and len(values) >= MAPPED_FROM
        if plain and as_stored and is_identity(rows, len(values)):
            return values
        limits.require_matrix_fits(wanted.path.name, len(rows), len(rows))
    return select(values, rows, columns)


def _mark_no_route(values: np.ndarray, codes: list[float | str]) -> None:
    for code in codes:
        own = np.diagonal(values).copy()
        for _, tile in tiles(values):
            if isinstance(code, str):
                tile[np.isnan(tile)] = np.inf
            else:
                # A code such as 1e30 may have passed through float32.
                with np.errstate(over="ignore"):
                    tile[(tile == code) | (tile == float(np.float32(code)))] = np.inf
        if code == 0:
            np.fill_diagonal(values, own)


def _survey(values: np.ndarray, wanted: Wanted) -> tuple[float, np.ndarray]:
    """Refuse empty and negative cells. Give the largest finite time, and a sample of trips."""
    largest, sample, stride = 0.0, [], max(1, len(values) // 100)
    for start, tile in tiles(values):
        least = tile.min()
        if np.isnan(least):
            raise _empty_cells(values, wanted)
        if least < 0:
            row, column = np.unravel_index(tile.argmin(), tile.shape)
            raise InputError(
                f"{wanted.path.name}: the time from {wanted.ids[start + row]!r} to "
                f"{wanted.ids[column]!r} is negative, {least:g}. Correct it, or use "
                f"--no-route={least:g} if that means no route."
            )
        most = tile.max()
        largest = max(largest, most if most < np.inf else tile[tile < np.inf].max(initial=0))
        rows = range(-start % stride, len(tile), stride)
        sample += [np.delete(tile[row], start + row) for row in rows]
    between = np.concatenate(sample)
    return float(largest), between[between < np.inf]


def _empty_cells(values: np.ndarray, wanted: Wanted) -> InputError:
    in_row, in_column, first = np.zeros(len(values), int), np.zeros(len(values), int), None
    for start, tile in tiles(values):
        empty = np.isnan(tile)
        in_row[start : start + len(tile)] = empty.sum(1)
        in_column += empty.sum(0)
        if first is None and empty.any():
            first = wanted.ids[np.argwhere(empty)[0] + [start, 0]]
    assert first is not None
    cut_off = wanted.ids[np.maximum(in_row, in_column) >= max(len(values) - 1, 2)]
    dropping = (
        f" Locations {name_some(cut_off, 10)} have a whole row or column empty: leave them out "
        f"with --drop {','.join(cut_off[:10])}{',...' * (len(cut_off) > 10)}."
    )
    return InputError(
        f"{wanted.path.name} has {in_row.sum():,} empty cell{'s' * int(in_row.sum() > 1)}, the "
        f"first from {first[0]!r} to {first[1]!r}. Fill in the times, or use --no-route empty if "
        f"empty means no route.{dropping * (0 < len(cut_off) < len(values))}"
    )


def _require_no_code(largest: float, sample: np.ndarray, wanted: Wanted) -> None:
    shown, others = f"{largest:.15g}", sample[sample < largest]
    stands_apart = largest >= 999 and len(others) > 0 and largest > 5 * others.max() > 0
    if stands_apart or largest >= 1e7 or _CODE_FOR_NO_ROUTE.fullmatch(shown):
        fault = f"has the time {shown}, which looks like a code for no route"
    elif len(sample) >= 90 and (sample == 0).mean() > 0.4:
        shown, fault = "0", "has 0 between many different locations, which may mean no route"
    else:
        return
    raise InputError(
        f"{wanted.path.name} {fault}. Use --no-route {shown} if it is, or --no-route none if it "
        "is a real time."
    )


def _require_minutes(largest: float, sample: np.ndarray, wanted: Wanted) -> None:
    if len(sample) and np.median(sample) > LONGEST_MEDIAN:
        raise InputError(
            f"{wanted.path.name}: the times look like seconds, with a median of "
            f"{np.median(sample):,.0f}. Use --times-scale 1/60 if they are, or --times-scale 1 if "
            "they are minutes."
        )
    if len(sample) >= 90 and 0 < largest < 4:
        warn(
            f"{wanted.path.name}: no time is above {largest:.3g} minutes. "
            "If they are hours, use --times-scale 60."
        )

"""From tables before and after a shock to the rows and cells of the moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcity import _tables
from jaxcity.city.estimation.moments import Sample
from jaxcity.city.regressions.did import distance_to
from jaxcity.errors import InputError, option, warn
from jaxcity.numerics.pairwise.geometry import Points

EQUATIONS = ("production", "residential")
COUNTED = ("jobs", "residents")
LEAST_IN_A_CELL = 2
FEW_IN_A_CELL = 5
LEAST_CELLS, PAPERS_CELLS = 3, 50


@dataclass(frozen=True)
class Experiments:
    """The sample, with its rows as they stand in the first table of each pair.

    ``cells`` has a row for each cell: its ``experiment``, ``fundamental``, ``cell``, number of
    ``locations``, and their nearest, mean and furthest distance, which are NaN without a centre.
    Where ``exposure`` gives the instruments, it has each equation's, and orders the cells.
    """

    sample: Sample
    rows: pd.DataFrame
    distance_km: np.ndarray
    points: Points
    cells: pd.DataFrame
    exposure: np.ndarray | None = None

    @property
    def number(self) -> np.ndarray:
        """Each row's experiment, from 1."""
        return np.argmax(self.sample.experiment, axis=1) + 1

    def demeaned(self, columns: np.ndarray, equation: ArrayLike) -> np.ndarray:
        """Each column less its mean in each experiment, and 0 outside its equation's rows."""
        used = np.asarray(self.sample.cell)[:, np.asarray(equation)] >= 0
        member = np.asarray(self.sample.experiment)
        means = member.T @ np.where(used, columns, 0) / (member.T @ used)
        return np.where(used, columns - member @ means, 0)

    def instruments(self) -> np.ndarray:
        """Each one less its mean, which is what demeaning the residual amounts to."""
        return self.demeaned(np.asarray(self.sample.instruments), self.sample.equation)


def pair_up(
    tables: Sequence[pd.DataFrame],
    starts: Sequence[int],
    centre: tuple[float, float] | None,
    cells: int | None,
) -> Experiments:
    """Match each pair of tables by id. ``starts`` says where each begins, laid end to end."""
    parts, rows, points, sizes = [], [], [], []
    for index in range(len(tables) // 2):
        before, after = tables[2 * index : 2 * index + 2]
        first, second = _matched(before, after)
        old, new = before.iloc[first], after.iloc[second]
        where = _tables.coordinates(old if _tables.has_coordinates(old) else new)
        km = np.full(len(old), np.nan) if centre is None else _from_centre(where, centre)
        used = [(_tables.numbers(old, k) > 0) & (_tables.numbers(new, k) > 0) for k in COUNTED]
        sizes += [(int(own.sum()), k, before, after) for own, k in zip(used, COUNTED, strict=True)]
        price, residents = (_log_change(old, new, name) for name in ("floor_price", "residents"))
        member = np.tile(np.eye(len(tables) // 2)[index], (len(old), 1))
        places = first + starts[2 * index], second + starts[2 * index + 1]
        parts.append((*places, price, residents, member, np.column_stack(used) - 1, km))
        rows.append(old)
        points.append(where)
    if len({each.on_sphere for each in points}) > 1:
        raise InputError("One experiment has x and y, and the other lon and lat. Use one kind.")
    if cells is None:
        cells = min(PAPERS_CELLS, *(_enough_cells(size[0]) for size in sizes))
    for size in sizes:
        _require_enough(cells, *size)
    *columns, distance = map(np.concatenate, zip(*parts, strict=True))
    unsorted = Experiments(
        Sample._make([*columns, (), (), ()]),
        pd.concat(rows, ignore_index=True),
        distance,
        Points(np.concatenate([each.position for each in points])),
        pd.DataFrame(),
    )
    return in_cells(unsorted, cells)


def in_cells(experiments: Experiments, cells: int) -> Experiments:
    """Sort the rows in use into cells of equal count, whose indicators become the instruments."""
    cell, km = np.array(experiments.sample.cell), experiments.distance_km
    tables: list[pd.DataFrame] = []
    ids, exposure = _tables.labels(experiments.rows, "id"), experiments.exposure
    for number in np.unique(experiments.number):
        for column, fundamental in enumerate(EQUATIONS):
            used = (experiments.number == number) & (cell[:, column] >= 0)
            order = km[used] if exposure is None else exposure[used, column]
            own = _equal_cells(order, ids[used], cells)
            cell[used, column] = own + cells * len(tables)
            tables.append(_describe(number, fundamental, own, km[used]))
            if exposure is not None:
                tables[-1]["mean_exposure"] = np.bincount(own, order) / np.bincount(own)
    table = pd.concat(tables, ignore_index=True)
    equation = (table["fundamental"] == EQUATIONS[1]).to_numpy(int)
    sample = experiments.sample._replace(
        cell=cell,
        counts=table["locations"].to_numpy(float),
        instruments=(cell[:, equation] == np.arange(len(table))).astype(float),
        equation=equation,
    )
    return replace(experiments, sample=sample, cells=table)


def _matched(before: pd.DataFrame, after: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    first, second = _tables.unique_ids(before), _tables.unique_ids(after)
    # A division leaves many ids in one table alone, but lost zeros must not pass for that.
    lacking = f"{_tables.source(after, 'The second table')} lacks the ids"
    partner = _tables.locate(first, second, lacking)
    if not (partner >= 0).any():
        _tables.positions(first, second, lacking)
    return np.flatnonzero(partner >= 0), partner[partner >= 0]


def _from_centre(points: Points, centre: tuple[float, float]) -> np.ndarray:
    km = distance_to(points, centre)
    if km.min() > np.ptp(points.on_map(), axis=0).max():
        raise InputError(
            f"The nearest location is {km.min():.4g} km from the centre, further than the city is "
            f"wide. Give {option('centre')} in the tables' coordinates: X,Y in km, or LON,LAT in "
            "degrees."
        )
    return km


def _enough_cells(count: int) -> int:
    return max(count // FEW_IN_A_CELL, LEAST_CELLS)


def _require_enough(cells: int, count: int, name: str, *pair: pd.DataFrame) -> None:
    both = " and ".join(map(_tables.source, pair, ("the table before", "the table after")))
    fact = f"{count:,} locations have {name} in both {both}"
    advice = f"Use fewer, such as {option('cells', _enough_cells(count))}."
    if count < LEAST_IN_A_CELL * cells:
        enough = count >= LEAST_CELLS * LEAST_IN_A_CELL
        raise InputError(
            f"Only {fact}: too few for {cells} cells of at least {LEAST_IN_A_CELL}. "
            + (advice if enough else "Use tables with more locations in common.")
        )
    if cells > _enough_cells(count):
        warn(f"{fact}, which leaves under {FEW_IN_A_CELL} in some of the {cells} cells. {advice}")


def _equal_cells(order: np.ndarray, ids: np.ndarray, cells: int) -> np.ndarray:
    """Ties go by id, so that the order of the rows does not matter."""
    rank = np.argsort(np.lexsort((ids.astype(str), order.round(9))))
    return rank * cells // len(order)


def _describe(experiment: int, fundamental: str, cell: np.ndarray, km: np.ndarray) -> pd.DataFrame:
    groups = pd.Series(km).groupby(cell + 1)
    table = groups.agg(locations="size", from_km="min", mean_km="mean", to_km="max")
    table = table.rename_axis("cell").reset_index()
    table.insert(0, "fundamental", fundamental)
    table.insert(0, "experiment", experiment)
    return table


def _log_change(old: pd.DataFrame, new: pd.DataFrame, name: str) -> np.ndarray:
    first, second = _tables.numbers(old, name), _tables.numbers(new, name)
    both = (first > 0) & (second > 0)
    return np.log(np.where(both, second, 1) / np.where(both, first, 1))

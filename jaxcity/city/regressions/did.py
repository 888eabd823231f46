"""Difference in differences (22): how an outcome changed with the distance to a centre."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcity import _ids, _tables
from jaxcity._results import Record, Result, entry_point
from jaxcity._tables import labels, numbers, source
from jaxcity.city.regressions.counts import describe_left_out
from jaxcity.city.regressions.pair_costs import is_empty
from jaxcity.errors import InputError, name_some, option, warn, worded
from jaxcity.inference import Clustered, Conley, Estimates, regress
from jaxcity.inference.absorb import Effects
from jaxcity.inference.covariance import group_codes
from jaxcity.inference.formula import build_design
from jaxcity.numerics.pairwise.geometry import EARTH_RADIUS_KM, Points
from jaxcity.numerics.precision import in_float64

BANDS = (1.25, 1.75, 2.25, 2.75, 3.25, 3.75)
CONLEY_KM = 0.5
FEW = 10  # with fewer locations in a band, its standard error is itself a rough estimate


@dataclass(frozen=True)
class DifferenceInDifferences(Result):
    """The log change in each band, relative to the locations beyond the last.

    Attributes:
        estimates: A coefficient for each band, then any controls.
        bands: Each band's ``from_km``, ``to_km``, ``locations`` and raw ``mean_log_change``. The
            last row is the base.
        locations: The locations used, with ``distance_km``, ``band``, ``log_change`` and
            ``residual``.
        counts: The number of locations used, and left out for each reason.
    """

    command = "city did"
    mapped = "log_change"

    estimates: Estimates
    outcome: str
    bands: pd.DataFrame
    locations: pd.DataFrame
    counts: dict[str, int]
    points: Points
    centre: Points
    _given_centre: tuple[float, ...] = ()

    def summary(self) -> str:
        heading = f"Log change in {self.outcome}, less the change {self.bands['band'].iloc[-1]}"
        left_out = describe_left_out(self.counts, "locations")
        return f"{heading}\n\n{self.estimates.summary()}{left_out}"

    def tables(self) -> dict[str, pd.DataFrame]:
        own = {"bands": self.bands, "changes": self.locations, "smoothed": self.smoothed()}
        return self.estimates.tables() | own

    def record(self) -> Record:
        record = self.estimates.record()
        facts = {"outcome": self.outcome, "centre": self._given_centre, **record.facts}
        # The bands' coefficients are no parameters for a later run.
        return replace(
            record, facts=facts | {"counts": self.counts}, parameters={}, covariance=None
        )

    def smoothed(self, *, bandwidth: float | None = None) -> pd.DataFrame:
        """A local linear fit of the raw log change on distance.

        Args:
            bandwidth: The normal kernel's standard deviation in km. By default, a rule of thumb.

        Returns:
            ``distance_km`` and ``log_change`` along the curve.
        """
        km, change = (self.locations[name].to_numpy() for name in ("distance_km", "log_change"))
        if bandwidth is None:
            bandwidth = 0.5 * km.std() * len(km) ** -0.2
        elif not 0 < bandwidth < np.inf:
            raise InputError(f"The bandwidth must be a positive number of km, not {bandwidth}.")
        grid = np.linspace(km.min(), km.max(), 150)
        curve = [_local_line(km - at, change, bandwidth) for at in grid]
        return pd.DataFrame({"distance_km": grid, "log_change": curve})


@entry_point
@in_float64
def fit_did(
    before: pd.DataFrame,
    after: pd.DataFrame,
    *,
    centre: tuple[float, float],
    outcome: str,
    bands: Sequence[float] = BANDS,
    effects: str | Sequence[str] = (),
    controls: str = "",
    conley: float | None = None,
    conley_kernel: str = "bartlett",
    cluster: str | None = None,
    only: tuple[str, str] | None = None,
) -> DifferenceInDifferences:
    """Regress the log change in ``outcome`` on bands of distance, over the ids in both tables.

    Args:
        before: ``id`` and the outcome before the shock. Coordinates and any other column are read
            from here, or else from ``after``.
        after: ``id`` and the outcome after it.
        centre: Where distances are measured from, in the tables' coordinates.
        outcome: A column of both tables, in levels.
        bands: The bands' outer edges in km. The rest is the base.
        effects: Columns to absorb as fixed effects.
        controls: Further terms, as a formula's right side.
        conley: The cutoff of Conley errors, by default 0.5 km.
        conley_kernel: ``bartlett``, ``uniform`` or ``quadratic``.
        cluster: A column to cluster the errors on instead.
        only: A column and a value, to use that part of the city alone.

    Returns:
        The estimates by band, and each location's change.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> from jaxcity import city
        >>> x, y, noise = np.random.default_rng(0).uniform(-5, 5, (3, 900))
        >>> before = pd.DataFrame({"id": range(900), "x": x, "y": y, "price": 1.0})
        >>> after = before.assign(price=np.exp(0.01 * noise - 0.4 * (np.hypot(x, y) < 2)))
        >>> fit = city.fit_did(before, after, centre=(0, 0), outcome="price", bands=[2])
        >>> round(fit.estimates.parameters["0 to 2 km"], 1)
        -0.4
    """
    edges = np.array(bands, float, ndmin=1)
    if not (edges.size and np.isfinite(edges).all() and (np.diff(edges, prepend=0) > 0).all()):
        raise InputError("The bands' outer edges must be positive km in rising order, as in 2,4,6.")
    if cluster is not None and conley is not None:
        raise InputError("Choose Conley errors or clustered errors, not both.")
    frame, change, counts = _sample(before, after, outcome, only)
    absorbed = [
        labels(frame, name) for name in ([effects] if isinstance(effects, str) else effects)
    ]
    alone = Effects.of(absorbed or None, len(frame)).singletons(len(frame))
    if alone.any():
        frame, change, absorbed = frame[~alone], change[~alone], [each[~alone] for each in absorbed]
        counts |= {"used": len(frame), "singletons": int(alone.sum())}
    points = _tables.coordinates(frame)
    middle = centre_point(points, centre)
    km = distance_to(points, centre)
    band = np.searchsorted(edges, km, side="right")
    table = _band_table(edges, band, km, change)

    groups = None if cluster is None else labels(frame, cluster)
    radius = CONLEY_KM if conley is None else conley
    errors = Conley(points, radius, kernel=conley_kernel) if groups is None else Clustered(groups)
    matrix, names = np.eye(len(table))[band, :-1], list(table["band"][:-1])
    if controls.strip():
        design = build_design(controls, frame)
        matrix, names = np.column_stack([matrix, design.matrix]), [*names, *design.names]
    fit = regress(
        change, matrix, names=names, absorb=absorbed or np.zeros(len(frame)), errors=errors
    )
    if not absorbed:
        fit.statistics.pop("within_r_squared", None)
    estimates = Estimates(
        names,
        fit.values,
        fit.covariance,
        observations=fit.observations,
        statistics=fit.statistics,
        flagged=_thin_bands(table, band, groups),
        notes=fit.notes,
        degrees_of_freedom=fit.degrees_of_freedom,
        adjusted=fit.adjusted,
    )
    if groups is None and radius > np.ptp(points.on_map(), axis=0).max() / 3:
        warn(
            f"The Conley cutoff of {radius:g} km spans much of the city, which leaves few "
            "independent areas and makes standard errors too small. Use a shorter one."
        )
    results = {"distance_km": km, "band": table["band"].to_numpy()[band], "log_change": change}
    locations = _tables.carry_along(frame, results | {"residual": fit.residuals})
    return DifferenceInDifferences(
        estimates, outcome, table, locations, counts, points, middle, tuple(map(float, centre))
    )


def centre_point(points: Points, centre: tuple[float, float]) -> Points:
    """A centre given as x, y in km, or as lon, lat where the points are on the sphere."""
    if np.shape(centre) != (2,) or not np.isfinite(centre).all():
        raise InputError("The centre is two finite numbers: X,Y in km, or LON,LAT in degrees.")
    if points.on_sphere and (abs(centre[0]) > 360 or abs(centre[1]) > 90):
        raise InputError("The locations have lon and lat, so give the centre as LON,LAT too.")
    return (Points.geographic if points.on_sphere else Points.planar)(centre[0], centre[1])


def distance_to(points: Points, centre: tuple[float, float]) -> np.ndarray:
    """Kilometres from each point to the centre."""
    offsets = np.asarray(points.position) - np.asarray(centre_point(points, centre).position)
    chord, diameter = np.linalg.norm(offsets, axis=1), 2 * EARTH_RADIUS_KM
    return diameter * np.arcsin(np.minimum(chord / diameter, 1)) if points.on_sphere else chord


def _sample(
    before: pd.DataFrame, after: pd.DataFrame, outcome: str, only: tuple[str, str] | None
) -> tuple[pd.DataFrame, np.ndarray, dict[str, int]]:
    """The rows to use with the columns of both tables, their log change, and what was left out."""
    for table in (before, after):
        if outcome not in table.columns:
            raise InputError(
                f"{source(table)} has no column {outcome!r}. The outcome must be in both tables, "
                f"in levels. This one has {name_some(table.columns, 15)}."
            )
    (before, nameless), (after, later_nameless) = (
        _without_nameless(each, only) for each in (before, after)
    )
    first, second = _tables.unique_ids(before), _tables.unique_ids(after)
    partner = _tables.locate(first, second, f"{source(after)} lacks the ids")
    if not (partner >= 0).any():
        _tables.positions(first, second, f"{source(after)} lacks the ids")
    alone = first[partner < 0].append(second.delete(partner[partner >= 0])).sort_values()
    frame, later = before[partner >= 0], after.iloc[partner[partner >= 0]]
    known = [*frame.columns, *(["x", "y"] if _tables.has_coordinates(before) else [])]
    extra = later.drop(columns=known, errors="ignore").set_axis(frame.index)
    frame = pd.concat([frame, extra], axis=1)
    frame.attrs = before.attrs

    chosen = np.ones(len(frame), bool)
    if only is not None:
        _tables.require_columns(frame, only[:1])
        chosen = _has_value(frame, *only)
        if not chosen.any():
            raise InputError(
                f"No location in both tables has {only[0]} = {only[1]!r}. The values are "
                f"{name_some(frame[only[0]].unique())}."
            )
    frame, later = frame[chosen], later[chosen]
    old, new = (
        numbers(each, outcome, "non-negative", allow_missing=True) for each in (frame, later)
    )
    empty, usable = np.isnan(old + new), (old > 0) & (new > 0)
    if len(alone):
        warn(f"{len(alone):,} ids are in only one table, and were left out: {name_some(alone)}.")
    for rows, fault in ((empty, "empty"), (~usable & ~empty, "0")):
        if rows.any():
            warn(
                f"{rows.sum():,} locations were left out because {outcome!r} is {fault} before "
                f"or after: {_tables.name_rows(frame, rows)}."
            )
    if not usable.any():
        raise InputError(f"No location has a positive {outcome!r} in both tables. Check it.")
    counts = {"used": usable, "zeros": ~usable & ~empty, "empty": empty, "not_selected": ~chosen}
    totals = {name: int(rows.sum()) for name, rows in counts.items()} | {"unmatched": len(alone)}
    totals["not_selected"] += max(nameless, later_nameless)
    return frame[usable], np.log(new[usable]) - np.log(old[usable]), totals


def _has_value(table: pd.DataFrame, column: str, value: object) -> np.ndarray:
    return (table[column].map(_ids.key) == _ids.key(value)).to_numpy(bool, na_value=False)


def _without_nameless(
    table: pd.DataFrame, only: tuple[str, str] | None
) -> tuple[pd.DataFrame, int]:
    """The table less the rows that have no id and are outside the part, and their count."""
    if only is None or not {"id", only[0]} <= set(table.columns):
        return table, 0
    spare = is_empty(table["id"]) & ~_has_value(table, *only)
    return table[~spare], int(spare.sum())


def _band_table(
    edges: np.ndarray, band: np.ndarray, km: np.ndarray, change: np.ndarray
) -> pd.DataFrame:
    inner, sizes = np.append(0.0, edges), np.bincount(band, minlength=len(edges) + 1)
    names = np.array([*map("{:g} to {:g} km".format, inner, edges), f"beyond {edges[-1]:g} km"])
    if not sizes.all() or sizes[-1] < 2:
        thin = names[sizes < np.append(np.ones(len(edges)), 2)]
        even = ",".join(dict.fromkeys(f"{edge:.3g}" for edge in np.quantile(km, [0.2, 0.4, 0.6])))
        raise InputError(
            f"Too few locations lie in {name_some(thin)}. The {len(km):,} locations are "
            f"{km.min():.3g} to {km.max():.3g} km from the centre. Check {option('centre')}, which "
            "is in km or degrees, or use other bands, such as "
            f"{worded(python=f'bands=[{even}]', command=f'--bands {even}')}."
        )
    return pd.DataFrame(
        {
            "band": names,
            "from_km": inner,
            "to_km": np.append(edges, np.inf),
            "locations": sizes,
            "mean_log_change": np.bincount(band, change) / sizes,
        }
    )


def _thin_bands(table: pd.DataFrame, band: np.ndarray, groups: np.ndarray | None) -> dict[str, str]:
    """Bands with one independent piece, whose residuals sum to 0 and so show no variance."""
    unit = "location" if groups is None else "cluster"
    pieces = pd.Series(np.arange(len(band)) if groups is None else group_codes(groups))
    sizes, names = pieces.groupby(band).nunique().to_numpy(), table["band"].to_numpy()
    if (few := (sizes > 1) & (sizes < FEW)).any():
        warn(
            f"There are fewer than {FEW} {unit}s in {name_some(names[few])}, so the standard "
            f"errors there may be much too small. Consider wider {option('bands')}."
        )
    if (sizes == 1).any():
        warn(
            f"There is one {unit} in {name_some(names[sizes == 1])}, which cannot give a standard "
            f"error. Use wider {option('bands')}."
        )
    return dict.fromkeys(names[:-1][(sizes[:-1] == 1) | (sizes[-1] == 1)], f"one {unit}")


def _local_line(offsets: np.ndarray, values: np.ndarray, bandwidth: float) -> float:
    # Where locations are sparse, the kernel widens to reach a handful of them.
    nearest = min(6, len(offsets) - 1)
    width = max(bandwidth, np.partition(np.abs(offsets), nearest)[nearest] / 1.5)
    root = np.exp(-((offsets / width) ** 2) / 4)
    return float(np.linalg.lstsq(np.column_stack([root, root * offsets]), root * values)[0][0])

"""95 percent intervals for forecasts, by the delta method."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxcity.errors import silenced
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.propagation import covariance_root, half_width

Columns = dict[str, np.ndarray]
ENDS = ("lower", "upper")
_STEP = 1e-5  # in standard errors


def end_name(name: str, end: str) -> str:
    """``price_lower`` or ``share_lower:TYPE``, which a search for ``share:`` does not find."""
    kind, colon, rest = name.partition(":")
    return f"{kind}_{end}{colon}{rest}"


def interval_columns(
    found: list[Columns], forecast: Callable[[Mapping[str, float]], list[Columns]], fit: Estimates
) -> list[Columns]:
    """The ends for each column ``found``. ``forecast`` gives those, or nearly, at any parameters.

    It is run once for each free parameter, which serves any bid and keeps memory as it is.
    """
    root = covariance_root(fit.covariance)

    def unbounded(values: np.ndarray) -> list[Columns]:
        with silenced():
            tables = forecast(dict(zip(fit.names, values.tolist(), strict=True)))
        return [{name: _scale(name)[0](table[name]) for name in table} for table in tables]

    with np.errstate(all="ignore"):
        centre = unbounded(fit.values)
        variances = [{name: np.zeros(len(table[name])) for name in table} for table in centre]
        for move in root:
            moved = unbounded(fit.values + _STEP * move)
            for variance, before, after in zip(variances, centre, moved, strict=True):
                for name in variance:
                    # A share of exactly 0 or 1 has no slope.
                    slope = np.nan_to_num(after[name] - before[name], posinf=0, neginf=0) / _STEP
                    variance[name] += slope**2
        reach = half_width([(np.ones(()), fit.degrees_of_freedom)]) if len(root) else np.nan
        return [_ends(*pair, reach) for pair in zip(found, variances, strict=True)]


def with_ends(totals: pd.Series) -> pd.DataFrame:
    """A row for each total, and its ``forecast``, ``lower`` and ``upper``."""
    ends = {end: {name: end_name(str(name), end) for name in totals.index} for end in ENDS}
    own = totals.drop([n for names in ends.values() for n in names.values()], errors="ignore")
    columns = {end: [totals.get(ends[end][name], np.nan) for name in own.index] for end in ENDS}
    return pd.DataFrame({"forecast": own, **columns}).dropna(how="all").dropna(axis=1, how="all")


def _scale(name: str) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """There and back, so that shares stay between 0 and 1, and money above 0."""
    if name.startswith("share:"):
        return special.logit, special.expit
    return (np.log, np.exp) if name in ("price_median", "price_mean") else (np.array, np.array)


def _ends(table: Columns, variances: Columns, reach: np.ndarray | float) -> Columns:
    ends: Columns = {}
    for name in (name for name in table if name != "dwellings"):
        kind, _, rest = name.partition(":")
        there, back = _scale(name)
        for end, sign in zip(ENDS, (-1, 1), strict=True):
            if kind == "households":
                value = ends[end_name(f"share:{rest}", end)] * table["dwellings"]
            else:
                value = back(there(table[name]) + sign * reach * np.sqrt(variances[name]))
            ends[end_name(name, end)] = value
    return ends

"""Table 7: under constant returns, land's price per unit of area does not vary with area."""

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial
from scipy import special

from jaxcity._tables import labels
from jaxcity.housing.sample import Sample
from jaxcity.housing.smoothing import Grid
from jaxcity.inference import Clustered, Robust, regress

_TERMS = ("log_area", "log_area_squared")


def observed_regressions(sample: Sample, year: str | None, controls: str | None) -> pd.DataFrame:
    """Log price per unit of area on log area: alone, with any controls, and with its square."""
    frame = sample.frame
    log_area = np.log(frame["area"].to_numpy())
    outcome = np.log(frame["land_price"].to_numpy()) - log_area
    held, names = np.empty((len(frame), 0)), []
    if controls is not None:
        from jaxcity.inference.formula import build_design

        design = build_design(controls, frame)
        held, names = design.matrix, list(design.names)
    models = {"observed": (1, 0), "controlled": (1, len(names)), "quadratic": (2, len(names))}
    if not names:
        del models["controlled"]
    if len(np.unique(log_area)) < 3:
        del models["quadratic"]

    tables = []
    for model, (degree, width) in models.items():
        result = regress(
            outcome,
            np.column_stack([log_area[:, None] ** np.arange(1, degree + 1), held[:, :width]]),
            names=[*_TERMS[:degree], *(f"control {name}" for name in names[:width])],
            absorb=np.zeros(len(frame), int)
            if year is None
            else pd.factorize(labels(frame, year))[0],
            errors=Robust() if sample.clusters is None else Clustered(sample.clusters),
        )
        table = result.to_frame().head(degree).rename(columns={"parameter": "term"})
        tables.append(table.assign(model=model, r_squared=result.statistics.get("r_squared")))
    return pd.concat(tables)[["model", "term", "estimate", "std_error", "p_value", "r_squared"]]


def smoothed_regressions(share: np.ndarray, grid: Grid, cells: Grid) -> np.ndarray:
    """The coefficient and R² (columns) on the smoothed grid: one linear, then two quadratic.

    ``cells`` has the weight of each point along each axis.
    """
    log_area = np.log(grid.area)
    outcome = np.log(grid.capital * (1 - share) / share) - log_area[:, None]
    # Every area has the same capitals, so a regression on its mean gives the same line.
    by_area = np.average(outcome, axis=1, weights=cells.capital)
    total = np.cov(outcome.ravel(), aweights=np.outer(cells.area, cells.capital).ravel(), ddof=0)
    rows = []
    for degree in (1, 2):
        curve = polynomial.polyfit(log_area, by_area, degree, w=np.sqrt(cells.area))
        explained = np.cov(polynomial.polyval(log_area, curve), aweights=cells.area, ddof=0)
        rows += [(value, explained / total) for value in curve[1:]]
    return np.array(rows)


def smoothed_table(values: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "model": ["smoothed", "smoothed_quadratic", "smoothed_quadratic"],
            "term": [_TERMS[0], *_TERMS],
            "estimate": values[:, 0],
            "std_error": errors[:, 0],
            "p_value": 2 * special.ndtr(-np.abs(values[:, 0] / errors[:, 0])),
            "r_squared": values[:, 1],
        }
    )

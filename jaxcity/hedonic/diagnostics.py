"""What a user must know before trusting a first stage, and the linear fits to set beside it."""

import numpy as np
import pandas as pd

from jaxcity._tables import name_rows
from jaxcity.errors import IdentificationError, name_some, option, warn
from jaxcity.hedonic.bandwidth import regular_bandwidth
from jaxcity.hedonic.first_stage import FirstStage
from jaxcity.hedonic.outcomes import Stages
from jaxcity.hedonic.terms import Model
from jaxcity.inference.covariance import Clustered, Robust
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.regression import regress


def linear_fits(model: Model, clusters: np.ndarray | None) -> dict[str, Estimates]:
    """OLS and, with an instrument, two-stage least squares, which warns if it is weak."""
    sample = model.sample
    columns = np.column_stack([np.ones(len(sample.price)), sample.local, sample.linear])
    names = ["(constant)", *model.local.names, *model.linear.names]
    errors = Robust() if clusters is None else Clustered(clusters)
    fits: dict[str, Estimates] = {"ols": regress(sample.price, columns, names=names, errors=errors)}
    if sample.endogenous is not None:
        fits["iv"] = regress(
            sample.price,
            columns,
            names=names,
            endogenous=[model.local.names[sample.endogenous]],
            instruments=sample.instruments,
            errors=errors,
        )
    return fits


def check_first_stage(
    table: pd.DataFrame, model: Model, stages: Stages, stage: FirstStage
) -> dict[str, int]:
    """Warn of what was not identified, and count the singular local regressions by term."""
    missing, sample, bandwidth = np.isnan(stage.slopes), stages.sample, stages.bandwidth
    singular, names = np.asarray(missing.any(axis=1)), model.local.names
    counts = {name: int(n) for name, n in zip(names, missing.sum(axis=0), strict=True) if n}
    if counts:
        wider = regular_bandwidth(sample, bandwidth)
        remedy = f"A bandwidth of {wider:g} avoids this; so may moving" if wider else "Try moving"
        remedy += " a rare dummy to the linear terms, or taking the log of a skewed term."
        if any(sample.curvature):
            remedy += f" With {option('degree', 1)} each regression needs fewer neighbours."
        terms = ", ".join(f"{name!r} ({count:,})" for name, count in counts.items())
        cause = (
            f"At a bandwidth of {bandwidth:g}, {singular.sum():,} of {len(table):,} local "
            f"regressions are singular, at {name_rows(table, singular)}. Their neighbours do not "
            f"identify the slope of {terms}."
        )
        if (missing.mean(axis=0) > 0.5).all():
            raise IdentificationError(f"{cause} {remedy}")
        warn(f"{cause} Those slopes are left empty, and out of the means. {remedy}")
    coefficients = 1 + len(names) + len(sample.curvature.local)
    thin = (np.asarray(stage.neighbours) < coefficients) & ~missing.all(axis=1)
    if thin.any():
        warn(
            f"Slopes are noisy in {thin.sum():,} of {len(table):,} local regressions, which have "
            f"fewer neighbours than coefficients: {name_rows(table, thin)}. See the column "
            "'neighbours', and compare the mean with the median or with a wider bandwidth."
        )
    _check_coefficients(model, np.isnan(stage.coefficients))
    return counts


def check_quadratic(table: pd.DataFrame, paper: FirstStage, quadratic: FirstStage) -> None:
    """Warn of the slopes that only the quadratic lacks, since no table shows its slopes."""
    lost = np.asarray((np.isnan(quadratic.slopes) & ~np.isnan(paper.slopes)).any(axis=1))
    if lost.any():
        warn(
            f"The local quadratic is singular at {lost.sum():,} of {len(table):,} properties: "
            f"{name_rows(table, lost)}. The corrected means, their intervals and any second stage "
            "leave out the slopes that it lacks. Use a wider bandwidth or fewer local terms, or "
            f"{option('degree', 1)} for the paper's estimates alone."
        )


def check_means(table: pd.DataFrame, stages: Stages, stage: FirstStage) -> None:
    """A log term's implicit price divides by the level, so a few tiny levels can be its mean."""
    sizes = np.nan_to_num(np.abs(stages.prices(stage)[..., 0]))
    for attribute, size in zip(stages.attributes, sizes.T, strict=True):
        largest = size > np.quantile(size, 0.99)
        if size[largest].sum() > 0.5 * size.sum():
            warn(
                f"The mean implicit price of {attribute.name!r} rests on {largest.sum():,} of "
                f"{len(table):,} properties, above all {name_rows(table, size == size.max())}. "
                "Read its median, or alpha, instead."
            )


def _check_coefficients(model: Model, lost: np.ndarray) -> None:
    names = np.array(model.coefficient_names, dtype=object)
    if model.sample.endogenous is not None and lost[len(model.linear.names) :].all():
        raise IdentificationError(
            "The control function does not vary apart from the other terms, so it cannot correct "
            "the slopes. Use a wider bandwidth, a lower order or another instrument."
        )
    if lost.any():
        warn(
            f"The coefficient of {name_some(names[lost])} is left empty, because the other terms "
            "explain that term at this bandwidth. Use a wider one, or merge rare categories."
        )

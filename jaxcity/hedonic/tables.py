"""The tables of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcity._covariance import NORMAL_95
from jaxcity._tables import carry_along
from jaxcity.errors import name_some, warn
from jaxcity.hedonic.outcomes import Solved, variation
from jaxcity.hedonic.second_stage import Tenants
from jaxcity.hedonic.terms import Model
from jaxcity.inference.estimates import Estimates

PRICES = ("implicit_price", "alpha", "willingness_to_pay")


def estimates_of(
    model: Model, shown: Solved, quadratic: Solved | None, drawn: bool, notes: list[str]
) -> Estimates:
    names = model.local.names + model.coefficient_names
    values = np.concatenate([shown.point.slopes, shown.point.coefficients])
    gaps = np.column_stack([shown.spread.slopes, shown.spread.coefficients])
    reason = "missing from most draws" if drawn else "no bootstrap"
    flagged = {
        name: "not identified" if np.isnan(value) else reason
        for name, value, gap in zip(names, values, gaps[0], strict=True)
        if np.isnan(gap)
    }
    count = len(model.sample.price)
    given: dict[str, Any] = {"observations": count, "flagged": flagged, "notes": notes}
    if quadratic is None:
        return Estimates(names, values, gaps.T @ gaps, **given)
    centres, moves = quadratic.point.corrected_estimates, quadratic.spread.corrected_estimates
    corrected = Estimates(names, centres, moves.T @ moves, observations=count)
    return Estimates(names, values, gaps.T @ gaps, **given, corrected=corrected)


def property_table(table: pd.DataFrame, model: Model, shown: Solved) -> pd.DataFrame:
    stages, stage = shown.stages, shown.stage
    columns = dict(zip(model.local.names, np.asarray(stage.slopes).T, strict=True))
    for attribute, prices in zip(
        stages.attributes, stages.prices(stage).swapaxes(0, 1), strict=True
    ):
        columns |= {f"{kind}:{attribute.name}": prices[:, k] for k, kind in enumerate(PRICES)}
    for name, values in (("residual", stage.residuals), ("neighbours", stage.neighbours)):
        columns[f"{name}_of_fit" if name in columns else name] = np.asarray(values)
    return carry_along(table, columns)


def attribute_table(shown: Solved, quadratic: Solved | None) -> pd.DataFrame:
    stages, stage, point, spread = shown
    alphas, errors = stages.prices(stage)[..., 1], np.linalg.norm(spread.prices, axis=0)
    attributes = stages.attributes
    frame = pd.DataFrame(
        {
            "attribute": [attribute.name for attribute in attributes],
            "form": ["log" if attribute.in_logs else "linear" for attribute in attributes],
            "mean_level": [attribute.level.mean() for attribute in attributes],
            "change": [attribute.change for attribute in attributes],
        }
    )
    for k, kind in enumerate(PRICES):
        frame[kind], frame[f"{kind}_std_error"] = point.prices[:, k], errors[:, k]
    worth = np.array([attribute.worth()[1] for attribute in attributes])
    frame = frame.assign(
        willingness_to_pay_at_mean=worth * point.prices[:, 1],
        willingness_to_pay_at_mean_std_error=np.abs(worth) * errors[:, 1],
        implicit_price_median=pd.DataFrame(stages.prices(stage)[..., 0]).median(),
        alpha_median=pd.DataFrame(alphas).median(),
        alpha_variation=variation(alphas),
        properties=np.isfinite(alphas).sum(axis=0),
    )
    return frame if quadratic is None else frame.assign(**_corrected_means(quadratic, worth))


def _corrected_means(quadratic: Solved, worth: np.ndarray) -> dict[str, np.ndarray]:
    means = quadratic.point.corrected_prices.T
    errors = np.linalg.norm(quadratic.spread.corrected_prices, axis=0).T
    columns: dict[str, np.ndarray] = {}
    for kind, mean, error in [
        *zip(PRICES, means, errors, strict=True),
        ("willingness_to_pay_at_mean", worth * means[1], np.abs(worth) * errors[1]),
    ]:
        reach = NORMAL_95 * error
        columns |= {f"corrected_{kind}": mean, f"corrected_{kind}_std_error": error}
        columns |= {f"{kind}_lower": mean - reach, f"{kind}_upper": mean + reach}
    return columns


def comparison_table(model: Model, fits: dict[str, Estimates], shown: Solved) -> pd.DataFrame:
    """The paper's Table 1: each local term's slope by each method."""
    _, stage, point, spread = shown
    terms = slice(1, 1 + len(model.local.names))
    methods = {
        name: (fit.values[terms], fit.std_errors[terms], np.full(terms.stop - 1, np.nan))
        for name, fit in fits.items()
    }
    local = {"local": "uncorrected_slopes"} | (
        {"control_function": "slopes"} if "iv" in fits else {}
    )
    for name, field in local.items():
        errors = np.linalg.norm(getattr(spread, field), axis=0)
        methods[name] = getattr(point, field), errors, variation(getattr(stage, field))
    rows = [
        (term, method, *(column[k] for column in columns))
        for k, term in enumerate(model.local.names)
        for method, columns in methods.items()
    ]
    return pd.DataFrame(rows, columns=["term", "method", "estimate", "std_error", "variation"])


def preference_table(tenants: Tenants, solved: Solved, paper: Solved) -> pd.DataFrame:
    stages, stage, point, spread = solved
    alphas = stages.trimmed(stages.prices(stage)[..., 1], np.ones(len(stage.slopes)))
    blocks = []
    for k, attribute in enumerate(stages.attributes):
        values, gaps = point.preferences[k], spread.preferences[:, k]
        names = [f"{attribute.name}:{trait}" for trait in tenants.names]
        errors, r_squared, count = tenants.conventional(alphas[:, k])
        block = Estimates(names, values, gaps.T @ gaps, observations=count).to_frame()
        blocks.append(
            block.drop(columns="note").assign(
                attribute=attribute.name,
                trait=tenants.names,
                willingness_to_pay=values * attribute.worth()[1],
                conditional_std_error=errors,
                r_squared=r_squared,
                tenants=count,
                paper_estimate=paper.point.preferences[k],
                paper_std_error=np.linalg.norm(paper.spread.preferences[:, k], axis=0),
            )
        )
    frame = pd.concat(blocks, ignore_index=True)
    if len(lost := frame["parameter"][frame["estimate"].isna()]):
        warn(
            f"The second stage leaves {name_some(lost)} empty: too few of those tenants have a "
            "local slope. Use a wider bandwidth or fewer traits."
        )
    return frame

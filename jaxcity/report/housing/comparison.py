"""The report of ``housing compare``."""

import numpy as np
import pandas as pd

from jaxcity.housing import Comparison
from jaxcity.housing.forms import FORMS
from jaxcity.report.housing.fit import (
    draw_deciles,
    in_words,
    interval,
    largest_groups,
    method,
    of_group,
)
from jaxcity.report.toolkit.figures import (
    COLOURS,
    add_legend,
    draw_band,
    draw_estimates,
    new_figure,
)
from jaxcity.report.toolkit.page import Block, Chart, Headline, Page, Section, Table, Text
from jaxcity.report.toolkit.style import INK

_NAMES = {
    "nonparametric": "Nonparametric",
    "cobb_douglas": "Cobb-Douglas",
    "ces": "CES",
    "translog_2": "Translog, order 2",
    "translog_3": "Translog, order 3",
    "constant_returns": "Constant returns",
    "traditional": "Traditional",
    "traditional_smoothed": "Traditional, smoothed",
    "egs": "EGS",
    "egs_smoothed": "EGS, smoothed",
    "cost_share": "Cost share",
    "cost_share_smoothed": "Cost share, smoothed",
}
_CES_COLUMNS = ["sigma", "sigma_std_error", "alpha", "alpha_std_error"]


def _corrected(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its values corrected for smoothing bias in place of the paper's."""
    better = table.filter(regex="^corrected_")
    return table.assign(**better.rename(columns=lambda name: name.removeprefix("corrected_")))


def comparison_report(result: Comparison) -> Page:
    estimates = result.estimates.to_frame().set_index("parameter")
    groups = largest_groups(result.samples)
    sections = []
    if "group" in result.samples:
        ours = result.substitution.query("method == 'nonparametric'")
        ours = _corrected(ours)[["group", *_CES_COLUMNS, "parcels"]].dropna(axis=1, how="all")
        caption = f"The CES fitted to each group. The {len(groups)} largest follow."
        sections.append(Section("Groups", [Table(ours.rename(columns=in_words), caption)]))
    for group in groups:
        forms = _corrected(of_group(result.forms, group))
        suffix = "" if group is None else f": {group}"
        sections += [
            Section(f"Functional forms{suffix}", _forms(forms, of_group(result.samples, group))),
            Section(f"Substitution{suffix}", _substitution(of_group(result.substitution, group))),
            Section(f"Constant returns{suffix}", _returns(result, group)),
        ]
    parameters = estimates[["estimate", "std_error", "lower", "upper"]].dropna(axis=1, how="all")
    parameters["uncorrected"] = parameters.index.map(dict(result.uncorrected))
    caption = (
        "Translog terms are products of k and t, the logs of capital and area over their medians. "
        "The paper's values, in the last column, keep the smoothing bias."
    )
    sections.append(Section("Parameters", [Table(parameters.rename(columns=in_words), caption)]))

    headlines = [
        Headline(
            "Parcels", f"{result.estimates.observations:,}", f"{len(result.dropped):,} rows dropped"
        )
    ]
    if groups == [None]:
        share, sigma = estimates.loc["cobb_douglas:alpha"], estimates.loc["ces:sigma"]
        headlines[:0] = [
            Headline(
                "Cobb-Douglas share of capital", round(share["estimate"], 4), interval(share, 3)
            ),
            Headline("Elasticity of substitution", sigma["estimate"], interval(sigma, 3)),
        ]
    return Page(
        "Which production function fits housing?",
        "Four parametric forms, seven estimators of how easily capital replaces land, and the "
        "assumption of constant returns, each set against the result that assumes no form.",
        headlines,
        [*sections, method(result)],
    )


def _elasticities(forms: pd.DataFrame, shown: tuple[str, ...], caption: str) -> Chart:
    figure, axes = new_figure()
    for form in ("nonparametric", *shown):
        rows = forms[forms["form"] == form]
        middle, reach = rows["elasticity"], 1.96 * rows["std_error"]
        band = (middle - reach, middle + reach) if form not in FORMS else (None, None)
        colour = INK if form == "nonparametric" else None
        draw_band(axes, rows["decile"], middle, *band, label=_NAMES[form], colour=colour)
    axes.set(xticks=range(1, 10), xlabel="Decile of area", ylabel="Elasticity in capital")
    add_legend(axes)
    return Chart(figure, caption)


def _forms(forms: pd.DataFrame, facts: pd.DataFrame) -> list[Block]:
    rows = []
    for form in FORMS:
        own = forms[forms["form"] == form]
        gap, error = own["difference"].abs(), own["difference_std_error"]
        rows.append(
            {
                "form": _NAMES[form],
                "mean elasticity": own["elasticity"].mean(),
                "error in the share": facts[f"{form}_rmse"].iloc[0],
                "largest difference": gap.max(),
                "deciles that differ": (gap > 1.96 * error).sum()
                if error.notna().all()
                else np.nan,
            }
        )
    return [
        _elasticities(
            forms,
            FORMS,
            "Each form is fitted to the smoothed cost shares, corrected for smoothing bias.",
        ),
        Table(
            pd.DataFrame(rows).dropna(axis=1, how="all"),
            "The error is a weighted root mean square, before the correction. Differences are from "
            "the nonparametric elasticity, and count at the 5% level.",
        ),
    ]


def _substitution(methods: pd.DataFrame) -> list[Block]:
    methods = _corrected(methods)[["method", *_CES_COLUMNS, "parcels"]].assign(
        method=methods["method"].map(_NAMES), uncorrected_sigma=methods["sigma"]
    )
    figure, axes = new_figure()
    draw_estimates(
        axes,
        list(methods["method"]),
        methods["sigma"],
        methods["sigma_std_error"],
        label="Elasticity of substitution",
        reference=1.0,
    )
    rows = np.arange(len(methods))
    axes.plot(methods["uncorrected_sigma"], rows, "x", color=COLOURS[1], markersize=5)
    return [
        Text(
            "The traditional regression of capital on the land price, both per unit of area, is "
            "biased toward 0 when land prices are noisy, and so, less, is the method of Epple, "
            "Gordon and Sieg (EGS). A gap between those two and the rest points to such noise."
        ),
        Chart(
            figure,
            "Cobb-Douglas is at 1. Dots are corrected for smoothing bias, and crosses are the "
            "paper's estimates. Any bars are 95% intervals.",
        ),
        Table(
            methods.dropna(axis=1, how="all").rename(columns=in_words),
            "Alpha, the CES weight on capital, depends on the units of money and area.",
        ),
    ]


def _returns(result: Comparison, group: str | None) -> list[Block]:
    prices = of_group(result.land_prices, group)
    figure, axes = new_figure()
    draw_deciles(axes, of_group(result.constant_returns, group), "log_output", "Log output")
    return [
        Text(_verdict(prices)),
        Table(
            prices.rename(columns=in_words),
            "Regressions of the log land price per unit of area. The smoothed ones hold capital "
            "fixed, not location, so their slope is near −1 even under constant returns.",
        ),
        Chart(figure, "With constant returns imposed, output can be compared across areas."),
        _elasticities(
            _corrected(of_group(result.forms, group)),
            ("constant_returns",),
            "If returns are constant, the two lines agree.",
        ),
    ]


def _verdict(prices: pd.DataFrame) -> str:
    test = prices[prices["model"].isin(["observed", "controlled"])].iloc[-1]
    change = 100 * (2 ** test["estimate"] - 1)
    finding = (
        "Under constant returns, land costs the same per unit of area on large and small parcels "
        f"in one location. Here it costs {abs(change):.1f}% {'less' if change < 0 else 'more'} on "
        "a parcel twice as large"
    )
    if test["model"] == "observed":
        return (
            f"{finding}, but large parcels may simply lie where land is cheap. To make this a "
            "test, give controls that hold location fixed."
        )
    outcome = "rejects" if test["p_value"] < 0.05 else "does not reject"
    return f"{finding}. If the controls capture location, this {outcome} constant returns at 5%."

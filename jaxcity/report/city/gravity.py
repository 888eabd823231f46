"""The report of ``city gravity``."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcity.city.regressions.gravity_result import METHODS, Gravity
from jaxcity.report.toolkit.figures import COLOURS, add_legend, draw_band, new_figure
from jaxcity.report.toolkit.numbers import format_change, format_number
from jaxcity.report.toolkit.page import Chart, Headline, Page, Section, Table, Text

MOST_POINTS = 20_000
REASONS = {
    "pairs": "In the table",
    "no_route": "Left out: no route",
    "own_pairs": "Left out: living and working in one place",
    "zeros": "Left out: no commuters",
    "too_few_commuters": "Left out: too few commuters",
    "separated": "Left out: zeros predicted perfectly",
    "singletons": "Left out: a place's only pair",
    "used": "Used",
}


def gravity_page(fit: Gravity, times: pd.DataFrame | None = None) -> Page:
    """The report, with commuting times that were compared apart from the fit."""
    return gravity_report(fit if times is None else replace(fit, commuting_times=times))


def _nu(label: str, fit: Gravity) -> Headline:
    row = fit.estimates.to_frame().iloc[0]
    low, high = (format_number(-row[end], 3) for end in ("upper", "lower"))
    return Headline(label, fit.nu, f"95% interval {low} to {high}")


def gravity_report(fit: Gravity) -> Page:
    times, errors = fit.commuting_times, fit.estimates.statistics["errors"]
    counts = [(label, fit.counts[key]) for key, label in REASONS.items() if fit.counts.get(key)]
    estimates = fit.estimates.to_frame().drop(columns="note")
    sections = [
        Section("Fit", [_scatter(fit), _by_cost(fit)]),
        *([] if times is None else [_commuting_times(times)]),
        Section(
            "Estimates",
            [
                Table(estimates, " ".join([f"Standard errors: {errors}.", *fit.estimates.notes])),
                Table(pd.DataFrame(counts, columns=["pairs", "count"])),
            ],
        ),
    ]
    return Page(
        "Commuting gravity",
        f"How fast commuting falls with “{fit.cost}”, estimated by {METHODS[fit.method]} with an "
        "effect for each residence and each workplace.",
        headlines=[
            _nu("ν", fit),
            *(_nu(f"ν of {name}", own) for name, own in list(fit.groups.items())[:4]),
            Headline("Commuters", format_change(np.exp(-fit.nu)), f"for each unit of {fit.cost}"),
            Headline("Pairs used", f"{fit.counts['used']:,}", f"of {fit.counts['pairs']:,}"),
        ],
        sections=sections,
    )


def _scatter(fit: Gravity) -> Chart:
    pairs = fit.residual_scatter()
    shown = pairs.iloc[:: -(-len(pairs) // MOST_POINTS)]
    figure, axes = new_figure()
    faint = float(np.clip(25 / np.sqrt(len(shown)), 0.15, 0.8))
    axes.plot(*shown.to_numpy().T, ".", color=COLOURS[0], alpha=faint, ms=3 + 3 * faint, mew=0)
    axes.lines[0].set_rasterized(True)
    ends = np.array([pairs["cost"].min(), pairs["cost"].max()])
    draw_band(axes, ends, -fit.nu * ends, label=f"{METHODS[fit.method]} slope", colour=COLOURS[1])
    groups = pd.qcut(pairs["cost"].rank(method="first"), np.clip(len(pairs) // 10, 1, 20))
    means = pairs.groupby(groups, observed=True).mean().to_numpy()
    axes.plot(*means.T, "o", color="black", markersize=3.5, label="Means of equal groups")
    axes.set(xlabel=f"{fit.cost}, residual", ylabel="Log commuters, residual")
    add_legend(axes)
    sample = f" {len(shown):,} of them are drawn." if len(shown) < len(pairs) else ""
    return Chart(
        figure,
        f"The {len(pairs):,} pairs with commuters, net of the effects and any controls.{sample} "
        "Means that bend away from a straight line suggest that the decay is not exponential.",
    )


def _by_cost(fit: Gravity) -> Chart:
    used = np.isfinite(fit.fitted)
    costs, commuters, fitted = fit.costs[used], fit.commuters[used], fit.fitted[used]
    edges = np.linspace(0, np.quantile(costs[commuters > 0], 0.99, method="higher") or 1.0, 21)
    figure, axes = new_figure()
    for weights, label in ((commuters, "Observed"), (fitted, "Fitted")):
        totals = np.histogram(costs, edges, weights=weights)[0]
        middles = (edges[1:] + edges[:-1]) / 2
        axes.plot(middles[totals > 0], totals[totals > 0], "o-", markersize=3, label=label)
    axes.set(xlabel=fit.cost, ylabel="Commuters (log scale)", yscale="log")
    add_legend(axes)
    caveat = " OLS fits logs, so its totals fall short." if fit.method == "ols" else ""
    return Chart(figure, f"Total commuters in 20 equal steps of cost.{caveat}")


def _commuting_times(times: pd.DataFrame) -> Section:
    edges, unit = np.append(0, times["minutes"]), times.attrs.get("unit", "minutes")
    (first, cumulative), (second, steps) = new_figure(), new_figure()
    for column, colour in zip(("observed", "model"), COLOURS, strict=False):
        percent, label = 100 * np.append(0, times[column]), column.capitalize()
        draw_band(cumulative, edges, percent, label=label, colour=colour)
        steps.stairs(np.diff(percent), edges, label=label, color=colour, linewidth=1.7)
    cumulative.set(xlabel=f"One-way {unit}", ylabel="Commuters with a shorter trip, %")
    steps.set(xlabel=f"One-way {unit}", ylabel="Commuters, %")
    add_legend(cumulative)
    add_legend(steps)
    gap = 100 * (times["model"] - times["observed"]).abs().max()
    text = Text(
        "The model's trips follow from ν and each location's jobs and residents, with times from "
        f"{times.attrs['times']}. Its mean trip takes {times.attrs['model_mean']:.1f} {unit}, "
        f"against {times.attrs['observed_mean']:.1f} observed. The cumulative shares differ by at "
        f"most {gap:.1f} points."
    )
    charts = [Chart(first, "Cumulative shares."), Chart(second, "Shares in each step of time.")]
    return Section("Commuting times in the model", [text, *charts])

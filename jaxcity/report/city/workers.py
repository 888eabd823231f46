"""Report sections on who gains, and on observed flows and wages."""

import numpy as np
import pandas as pd

from jaxcity.city import Counterfactual, DataFit, Fundamentals
from jaxcity.city.model.outcomes import main_outcome
from jaxcity.city.studies.gains import in_money
from jaxcity.report.city.parts import location_chart
from jaxcity.report.toolkit.figures import COLOURS, add_legend, draw_band, new_figure
from jaxcity.report.toolkit.numbers import format_change
from jaxcity.report.toolkit.page import Block, Chart, Section, Table, Text

MOST_MAPS = 4
STAYERS = "resident_utility_change"


def gains_section(result: Counterfactual) -> Section:
    tables, main = result.tables(), main_outcome(result.setup.open)
    blocks: list[Block] = [Text(result.gains.describe())] if result.gains else []
    if (groups := tables.get("groups")) is not None:
        blocks += [groups_table(groups, main), _bars(groups, main)]
    if blocks or result.baseline.city.flows is not None:
        blocks += _by_place(result, tables["locations"])
    return Section("Who gains", blocks)


def groups_table(groups: pd.DataFrame, main: str) -> Table:
    shown = {
        "Group": groups["group"],
        "Workers": groups["population"].round(),
        main.capitalize(): groups[f"{main}_change"].map(format_change),
        "Wage": (groups["wage"] / groups["baseline_wage"]).map(format_change),
        "Commute today, min": groups["baseline_commute_minutes"].round(2),
        "Commute after, min": groups["commute_minutes"].round(2),
    }
    if main == "utility":
        shown["Gain for a worker"] = groups["gain_per_worker"].map(in_money)
    return Table(pd.DataFrame(shown), "After everyone has chosen their home and job again.")


def _bars(groups: pd.DataFrame, main: str) -> Chart:
    figure, axes = new_figure(height=1.2 + 0.3 * len(groups))
    places, ends = np.arange(len(groups)), groups.filter(regex=f"^{main}_change_(lower|upper)$")
    axes.barh(places, 100 * (groups[f"{main}_change"] - 1), 0.6, color=COLOURS[0])
    if has_lines := bool(ends.size and np.isfinite(ends).all(axis=None)):
        axes.hlines(places, *(100 * (ends.to_numpy().T - 1)), color="black")
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(places, groups["group"])
    axes.set(xlabel=f"Change in {main}, %", ylim=(len(groups) - 0.4, -0.6))
    axes.grid(visible=False, axis="y")
    return Chart(figure, "By group." + " The lines are 95% intervals." * has_lines)


def _by_place(result: Counterfactual, table: pd.DataFrame) -> list[Block]:
    names, inside = result.baseline.groups.names, np.asarray(result.solution.inside)
    columns = {"All": STAYERS} | {f"“{name}”": f"{STAYERS}:{name}" for name in names}
    blocks: list[Block] = [
        Text(
            "Free choice of homes evens a gain out within each group. What follows is the gain of "
            "someone who keeps their home, pays its new rent, and may change their job."
        )
    ]
    for label, column in list(columns.items())[: 1 + MOST_MAPS * (len(names) <= MOST_MAPS)]:
        blocks.append(
            location_chart(
                table,
                100 * (table[column] - 1),
                "Gain of those who stay, % of income",
                f"{label} workers, by where they live.",
                centre=0,
                shapes=result.shapes(table),
            )
        )
    if "district" in table:
        residents = np.asarray(result.baseline.groups.residents)[:, inside]
        weights = pd.DataFrame(
            np.vstack([residents.sum(axis=0), residents])[: len(columns)].T,
            table.index,
            list(columns),
        )
        gains = weights * table[list(columns.values())].fillna(0).to_numpy()
        totals, people = (each.groupby(table["district"]).sum() for each in (gains, weights))
        means = (totals / people.where(people > 0)).map(format_change)
        blocks.append(Table(means, "The same gains, as means over each district's residents."))
    return blocks


def weight_section(tables: dict[str, pd.DataFrame]) -> Section:
    if (curve := tables.get("flow_weights")) is None:
        return Section("The weight on observed flows", [])
    best = curve.loc[curve["log_likelihood"].idxmax()]
    gains = curve["log_likelihood"] - curve["log_likelihood"].iloc[0]
    figure, axes = new_figure()
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.plot(curve["flow_weight"], gains.where(np.isfinite(gains)), color=COLOURS[0], lw=1.7)
    axes.plot(best["flow_weight"], gains.max(), "o", color=COLOURS[1], clip_on=False)
    axes.set(
        xlabel="Weight on observed flows", ylabel="Log likelihood, less gravity's", xlim=(0, 1)
    )
    text = (
        "Small flows are partly luck, so the baseline mixes them with gravity. Commuters were "
        f"split at random, and a weight of {best['flow_weight']:g} best predicted those held out."
    )
    caption = "For each held-out commuter. Weight 1 cannot predict a pair that the others lack."
    return Section("The weight on observed flows", [Text(text), Chart(figure, caption)])


def fit_section(result: Fundamentals) -> Section:
    if (fit := result.fit) is None:
        return Section("Gravity against the data", [])
    blocks: list[Block] = [Text(" ".join(fit.describe()))]
    if fit.pairs is not None:
        blocks += [_scatter(fit.pairs, "commuters", "Pairs that have commuters."), _commutes(fit)]
    if result.baseline.city.wages is not None:
        table = result.tables()["locations"].query("wage > 0")
        wages = pd.DataFrame({"observed": table["wage"], "model": table["model_wage"]})
        blocks.append(_scatter(wages, "wage", "Workplaces. The gap is the workplace's amenity."))
    if len(fit.table) > 1:
        blocks.append(Table(fit.table.rename(columns=lambda k: k.replace("_", " ").capitalize())))
    return Section("Gravity against the data", blocks)


def _scatter(points: pd.DataFrame, what: str, caption: str) -> Chart:
    figure, axes = new_figure(height=4.2)
    faint = float(np.clip(20 / np.sqrt(len(points)), 0.15, 0.9))
    axes.loglog(points["model"], points["observed"], ".", color=COLOURS[0], alpha=faint, mew=0)
    axes.lines[0].set_rasterized(True)
    ends = [points["observed"].min(), points["observed"].max()]
    axes.plot(ends, ends, color=COLOURS[1], linewidth=1)
    axes.set(xlabel=f"Gravity's {what}", ylabel=f"Observed {what}")
    return Chart(figure, f"{caption} A perfect fit lies on the line.")


def _commutes(fit: DataFit) -> Chart:
    times = fit.commuting_times
    assert times is not None
    figure, axes = new_figure()
    for column, label, colour in zip(
        ("observed", "model"), ("Observed", "Gravity"), COLOURS, strict=False
    ):
        shares = 100 * np.append(0, times[column])
        draw_band(axes, np.append(0, times["minutes"]), shares, label=label, colour=colour)
    axes.set(xlabel="One-way minutes", ylabel="Commuters with a shorter trip, %")
    add_legend(axes)
    return Chart(figure, "The lengths of commutes.")

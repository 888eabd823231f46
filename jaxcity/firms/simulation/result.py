"""The result of a simulation: its tables, its summary and its map."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxcity._results import Record, Result
from jaxcity.firms.data.region import Region, places_by_zone, times_note
from jaxcity.firms.model import Model, record_of
from jaxcity.firms.simulation.draws import interval_note

MEASURES = ["firms", "jobs"]


@dataclass(frozen=True)
class Simulation(Result):
    """The baseline's tables. With a scenario, its own run and the differences too.

    Attributes:
        start: The firms and jobs of the register's last year, by zone and sector.
        zones: Firms and jobs by replication, year, zone and sector.
        firms: Each replication's firms.
        accounts: Births, exits and moves by replication, year and sector.
        scenario: The scenario's own run.
        effects: Scenario less baseline by year, zone and sector, with 95% intervals.
        zone_effects: The same summed over sectors, with its own intervals.
        region: The baseline's region.
        model: The model that was run.
        draws: The sets of parameters behind the intervals. With 0, they show only luck.
    """

    command = "firms simulate"

    start: pd.DataFrame
    zones: pd.DataFrame
    firms: pd.DataFrame
    accounts: pd.DataFrame
    scenario: "Simulation | None" = None
    effects: pd.DataFrame | None = None
    zone_effects: pd.DataFrame | None = None
    region: Region | None = field(default=None, kw_only=True, compare=False)
    model: Model | None = field(default=None, kw_only=True, compare=False)
    draws: int = field(default=0, kw_only=True)

    @property
    def mapped(self) -> str:  # type: ignore[override]
        return "jobs_change" if self.zone_effects is None else "jobs_effect"

    def summary(self) -> str:
        facts = simulation_facts(self)
        lines = [
            "From {first_year} to {last_year}, mean of {replications} replications:",
            "  firms  {firms_at_start:,.0f} to {firms:,.0f}",
            "  jobs   {jobs_at_start:,.0f} to {jobs:,.0f}",
            "  {births:,.0f} births, {exits:,.0f} exits and {moves:,.0f} moves",
        ]
        lines = [line.format(**facts) for line in lines]
        if self.zone_effects is not None:
            lines += [*effect_lines(self.zone_effects), facts["intervals"]]
        if self.region:
            lines.append(times_note(self.region.times is not None))
        return "\n".join(lines)

    def tables(self) -> dict[str, pd.DataFrame]:
        runs = {"": self} | ({"scenario_": self.scenario} if self.scenario else {})
        tables = {
            f"{prefix}{name}": getattr(run, name)
            for prefix, run in runs.items()
            for name in ("zones", "firms", "accounts")
        }
        tables |= {"effects": self.effects, "zone_effects": self.zone_effects}
        return {name: table for name, table in tables.items() if table is not None}

    def record(self) -> Record:
        if self.model is None or self.region is None:
            return Record(simulation_facts(self))
        return record_of(self.model, self.region.times is not None, simulation_facts(self))

    def places(self) -> list[pd.DataFrame]:
        """The locations, with their zone's means in the last year.

        ``firms`` and ``jobs`` are the baseline's, ``firms_change`` and ``jobs_change`` are since
        the start, and ``firms_effect`` and ``jobs_effect`` are the scenario's.
        """
        if self.region is None:
            return []
        end = last_by_zone(self.zones) / self.zones["replication"].max()
        values = end.join((end - last_by_zone(self.start)).add_suffix("_change"))
        if self.zone_effects is not None:
            effects = largest_effects(self.zone_effects).set_index("zone")
            values = values.join(effects[["firms_effect", "jobs_effect"]])
        return [places_by_zone(self.region, values)]


def simulation_facts(result: Simulation) -> dict[str, Any]:
    """Means over the replications: stocks in the last year, and events summed over the years."""
    accounts = mean_accounts(result)
    stocks = [*MEASURES, "jobs_over_capacity"]
    facts = {
        "first_year": int(result.start["year"].iloc[0]),
        "last_year": int(accounts.index[-1]),
        "replications": int(result.accounts["replication"].max()),
        **{f"{name}_at_start": result.start[name].sum() for name in MEASURES},
        **accounts[stocks].iloc[-1],
        **accounts.drop(columns=[*stocks, "firms_at_start"]).sum(),
    }
    if result.zone_effects is not None:
        note = interval_note(result.model, result.draws, luck=True)
        facts |= {"draws": result.draws, "intervals": note}
    return facts | ({"scenario": simulation_facts(result.scenario)} if result.scenario else {})


def mean_accounts(result: Simulation) -> pd.DataFrame:
    sums = result.accounts.drop(columns=["replication", "sector"]).groupby("year").sum()
    return sums / result.accounts["replication"].max()


def largest_effects(effects: pd.DataFrame) -> pd.DataFrame:
    last = effects[effects["year"] == effects["year"].max()].drop(columns="year")
    return last.sort_values("jobs_effect", key=abs, ascending=False, kind="stable")


def effect_lines(effects: pd.DataFrame) -> list[str]:
    table = largest_effects(effects).head(5).filter(regex="zone|jobs_(baseline|effect|lower|upper)")
    return [
        "",
        f"The scenario's largest effects in {effects['year'].max()} (95%):",
        table.to_string(index=False, float_format="{:,.0f}".format, na_rep=""),
    ]


def last_by_zone(zones: pd.DataFrame) -> pd.DataFrame:
    """The sums of firms and of jobs over each zone's rows in the last year."""
    return zones[zones["year"] == zones["year"].max()].groupby("zone")[MEASURES].sum()

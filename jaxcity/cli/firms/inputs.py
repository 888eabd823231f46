"""The options that the firms commands share, and the reading of their files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcity.cli.framework.command import COORDINATES, Run
from jaxcity.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxcity.firms import Model, Region, Scenario


def _terms(event: str) -> Any:
    return typer.Option(metavar="TERMS", help=f"Terms of {event}. The default is the paper's.")


Firms = Annotated[
    Path,
    typer.Argument(
        metavar="FIRMS", help="A row for each firm and year: firm, year, sector, size, location."
    ),
]
Locations = Annotated[
    Path,
    typer.Option(
        metavar="FILE",
        help="id, zone and coordinates; perhaps capacity, type, attributes, and the year from "
        "which a row applies.",
    ),
]
Times = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[YEAR=]FILE", help="Minutes between zones, from that year on. Repeatable."
    ),
]
PointFiles = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=FILE", help="Stations or ramps: adds NAME_km to the nearest. Repeatable."
    ),
]
NewLocations = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Scenario: locations to add or amend, by id.")
]
NewTimes = Annotated[
    list[str] | None,
    typer.Option(metavar="[YEAR=]FILE", help="Scenario: other travel times. Repeatable."),
]
NewPoints = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=FILE", help="Scenario: points to add to those of NAME. Repeatable."),
]
ModelFolder = Annotated[Path, typer.Option(metavar="DIR", help="The --out of `firms fit`.")]
Years = Annotated[int, typer.Option(metavar="N", help="Years to run from the register's last.")]
Replications = Annotated[int, typer.Option(metavar="R", help="Runs with different luck.")]
Totals = Annotated[
    Path | None, typer.Option(metavar="FILE", help="year, sector, jobs: totals to balance to.")
]
ChoiceSet = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Movers choose among N random feasible locations (the paper has 20), not among all.",
    ),
]
Bands = Annotated[
    str | None,
    typer.Option(metavar="MINUTES,...", help="Outer edges of the bands.", show_default="7.5,15"),
]
Pooled = Annotated[
    bool, typer.Option("--pooled", help="One choice and one growth equation for all sectors.")
]
Cluster = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        help="Cluster the errors by a column of the locations or of the register, or by none.",
        show_default="zone",
    ),
]
Draws = Annotated[
    int,
    typer.Option(
        metavar="N",
        help="Draws of the parameters, for a scenario's intervals. 0 takes them as known.",
    ),
]
Exit = Annotated[str | None, _terms("the exit logit")]
Move = Annotated[str | None, _terms("the move logit")]
Choice = Annotated[str | None, _terms("the choice of a location")]
Growth = Annotated[str | None, _terms("growth, beside its lags")]


@dataclass(frozen=True)
class Changes:
    new_locations: NewLocations = None
    new_times: NewTimes = None
    new_points: NewPoints = None

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True)
class Tables:
    register: Firms
    locations: Locations
    times: Times = None
    points: PointFiles = None

    def read(
        self, run: Run, variables: Sequence[str], changes: Changes | None = None
    ) -> "tuple[pd.DataFrame, Region, Scenario | None]":
        """The register, the region and the scenario. ``variables`` are what the formulas read."""
        from jaxcity.firms import Region, Scenario

        def sites(path: Path) -> "pd.DataFrame":
            roles = ["id", "zone", "capacity", "type", "year", *COORDINATES, *variables]
            return run.read_table(path, roles=roles, text=["zone", "type"])

        roles = ["firm", "year", "sector", "size", "location", "founded", *variables]
        register = run.read_table(self.register, roles=roles, text=["firm", "sector", "location"])
        changes, places = changes or Changes(), sites(self.locations)
        amended = sites(changes.new_locations) if changes.new_locations else None
        timed = self.times or changes.new_times
        zones = Region(places).zones(Scenario(locations=amended)) if timed else []
        region = Region(
            places, times=_times(run, self.times, zones), points=_points(run, self.points)
        )
        if not changes:
            return register, region, None
        times, points = _times(run, changes.new_times, zones), _points(run, changes.new_points)
        return register, region, Scenario(locations=amended, times=times, points=points)


@dataclass(frozen=True)
class FitOptions:
    exit: Exit = None
    move: Move = None
    choice: Choice = None
    growth: Growth = None
    bands: Bands = None
    pooled: Pooled = False
    cluster: Cluster = None

    def variables(self) -> list[str]:
        from jaxcity.inference import variables_in

        formulas = self.exit, self.move, self.choice, self.growth
        read = [name for text in formulas if text for name in variables_in(text)]
        return read + ([self.cluster] if self.cluster else [])

    def keywords(self, run: Run, *, sets: bool = True) -> dict[str, Any]:
        """Those of `firms.fit`. Without ``sets``, ``--set`` is left for a model's parameters."""
        from jaxcity.firms import Settings

        names = [each.name for each in fields(Settings) if each.name != "bands"]
        given: dict[str, Any] = run.settings(names) if sets else {}
        keywords = dict(vars(self))
        if self.cluster is None:
            del keywords["cluster"]
        if (bands := keywords.pop("bands")) is not None:
            try:
                given["bands"] = tuple(float(edge) for edge in bands.split(","))
            except ValueError:
                raise InputError(f"--bands takes minutes such as 7.5,15, not {bands!r}.") from None
        return keywords | {"settings": Settings(**given) if given else None, "fixed": run.fixed}


def read_totals(run: Run, path: Path | None) -> "pd.DataFrame | None":
    if path is None:
        return None
    return run.read_table(path, roles=["year", "sector", "jobs"], text=["sector"])


def read_model(run: Run, folder: Path) -> "Model":
    """The saved model, with the changes of ``--set``."""
    from jaxcity.firms import Model
    from jaxcity.io import read_document

    model = Model.from_json(read_document(folder, "model.json"))
    return model.with_parameters(run.settings(model.parameters))


def variables_of(model: "Model") -> list[str]:
    return [name for spec in model.formulas.values() for name in spec.variables]


def _times(run: Run, given: list[str] | None, zones: list[str]) -> Any:
    tables = {}
    for entry in given or []:
        dated = re.fullmatch(r"(\d+)=(.+)", entry)
        year, path = (int(dated[1]), dated[2]) if dated else (None, entry)
        if year in tables:
            raise InputError(
                f"Two tables of times apply from {year or 'the start'}. Date each as YEAR=FILE."
            )
        tables[year] = run.read_times(Path(path), zones)
    return tables or None


def _points(run: Run, given: list[str] | None) -> "dict[str, pd.DataFrame]":
    tables = {}
    for entry in given or []:
        name, _, path = entry.partition("=")
        if not name or not path or name in tables:
            raise InputError(
                f"Points are given as NAME=FILE, each name once, such as station=stations.csv, "
                f"not {entry!r}."
            )
        tables[name] = run.read_table(Path(path), roles=[*COORDINATES, "year", "until"])
    return tables

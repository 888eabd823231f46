"""The options by which ``city solve`` checks its own answer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from jaxcity.cli.framework.command import Run


@dataclass(frozen=True)
class CheckOptions:
    draws: Annotated[
        int | None,
        typer.Option(
            min=2, max=100_000, metavar="N", help="Check the error bars by drawing parameters."
        ),
    ] = None
    housing: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A `housing fit`, which bounds supply_elasticity."),
    ] = None
    drivers: Annotated[
        bool | None,
        typer.Option(
            "--drivers/--no-drivers",
            help="Solve again with each doubtful choice made the other way.",
            show_default="up to 4,000 locations",
        ),
    ] = None
    confirm: Annotated[
        bool | None,
        typer.Option(
            "--confirm/--no-confirm",
            help="Check the equilibrium with small damped steps.",
            show_default="under strong feedback, up to 2,000 locations",
        ),
    ] = None


def error_files(run: Run) -> list[str]:
    """What a covariance in --params adds, for the parameters that --set leaves alone."""
    from jaxcity._covariance import covariance_of, has_doubt, weak_sets

    if run.earlier is None or (carried := run.earlier.covariance) is None:
        return []
    left = covariance_of(carried, [name for name in carried if name not in run.set_names])
    return ["uncertainty.csv"] * has_doubt(left) + ["weak_points.csv"] * bool(weak_sets(left))

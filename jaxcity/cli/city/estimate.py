"""``jaxcity city estimate``."""

import functools
from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Argument, Option

from jaxcity.cli.city.inputs import ROLES, OwnTimes, WageOptions, given_params
from jaxcity.cli.city.regressions import read_centre, read_times
from jaxcity.cli.framework.command import Run, command, option_groups
from jaxcity.errors import InputError

app = typer.Typer()

_survey = functools.partial(Option, rich_help_panel="Survey figures")


@app.command()
@command("city estimate", sets=True, fixes=True, params=True)
@option_groups
def estimate(
    run: Run,
    tables: Annotated[
        list[Path],
        Argument(metavar="BEFORE AFTER [BEFORE AFTER]", help="Locations around each experiment."),
    ],
    wage_data: WageOptions,
    centre: Annotated[
        str | None, Option(metavar="X,Y", help="Of the cells: in km, or LON,LAT in degrees.")
    ] = None,
    instruments: Annotated[
        Literal["cells", "exposure"],
        Option(help="The paper's rings around the centre, or each location's lost spillovers."),
    ] = "cells",
    times: Annotated[
        list[Path] | None, Option(metavar="FILE", help="One-way minutes, once for each table.")
    ] = None,
    cells: Annotated[
        int | None,
        Option(metavar="N", help="Cells of equal count.", show_default="50, or 5 locations each"),
    ] = None,
    conley: Annotated[float, Option(metavar="KM", help="The cutoff of Conley errors.")] = 0.5,
    method: Annotated[
        Literal["liml", "one-step", "two-step", "iterated"],
        Option(help="The weights. The last two need many locations in each cell."),
    ] = "liml",
    survey: Annotated[int, _survey(metavar="N", help="The table that the figures describe.")] = 2,
    short_commute_share: Annotated[
        float | None, _survey(metavar="P", help="The share of trips under 30 minutes. It sets nu.")
    ] = None,
    short_commute_error: Annotated[float, _survey(metavar="SE", help="Its standard error.")] = 0.0,
    max_iterations: Annotated[
        int, Option(min=1, max=10**6, metavar="N", help="For each wage inversion.")
    ] = 3000,
    memory: Annotated[float | None, Option(metavar="GB", help="A limit on the process.")] = None,
    own_times: OwnTimes = None,
) -> None:
    """Estimate commuting and agglomeration from a shock, such as a wall, by GMM.

    --set and --params give alpha, beta and the starting values. --fix holds a parameter.
    """
    from jaxcity import city

    run.will_write("estimates.csv", "estimates.tex", "cells.csv", "profiles.csv", "decay.csv")
    run.will_write("variants.csv", by_row=["residuals.csv"])
    if len(tables) not in (2, 4):
        raise InputError(f"Give two tables, BEFORE AFTER, or four to pool, not {len(tables)}.")
    if times and len(times) != len(tables):
        raise InputError("Give --times once for each table, in order, or not at all.")
    place, params = None if centre is None else read_centre(centre), given_params(run)
    # Reading a file once lets a table that is in both experiments be inverted once.
    read = functools.cache(lambda path: run.read_table(path, roles=ROLES, text=["district"]))
    minutes = functools.cache(lambda path, own: read_times(run, path, read(own)))
    frames = [read(path) for path in tables]
    figures = city.Survey(
        table=survey,
        short_commute_share=short_commute_share,
        short_commute_error=short_commute_error,
        wage_variance=wage_data.wage_variance,
        wages=wage_data.table(run),
        wage_variance_error=wage_data.wage_variance_error,
    )
    matrices = list(map(minutes, times, tables)) if times else None
    with run.progress("Estimating") as show:
        fit = city.estimate(
            frames,
            centre=place,
            survey=figures,
            times=matrices,
            params=params,
            fixed=run.fixed,
            cells=cells,
            conley=conley,
            method=method,
            own_times=own_times,
            instruments=instruments,
            solver=city.Solver(max_iterations=max_iterations),
            memory_gb=memory,
            progress=show,
        )
        show("profiles")
        fit.profiles()  # The result remembers them, so this only shows the wait.
    run.save(fit, then=f"\nPass them on with --params {run.out}")

"""``jaxcity firms``: fit a business register, and run it forward under a transport plan."""

from pathlib import Path
from typing import Annotated

import typer

from jaxcity.cli.firms import inputs
from jaxcity.cli.framework.command import Run, command, option_groups

app = typer.Typer(
    help="Firms that move, grow, close and open under a transport plan.", no_args_is_help=True
)


@app.command()
@command("firms fit", sets=True, fixes=True)
@option_groups
def fit(run: Run, tables: inputs.Tables, options: inputs.FitOptions) -> None:
    """Estimate exit, moving, the choice of a location, growth and formation."""
    from jaxcity import firms

    run.will_write("estimates.csv", "samples.csv", "model.json")
    keywords = options.keywords(run)
    register, region, _ = tables.read(run, options.variables())
    with run.progress("Fitting") as show:
        model = firms.fit(register, region, seed=run.seed, progress=show, **keywords)
    run.save(model)


@app.command()
@command("firms simulate", sets=True)
@option_groups
def simulate(
    run: Run,
    tables: inputs.Tables,
    changes: inputs.Changes,
    model: inputs.ModelFolder,
    years: inputs.Years,
    replications: inputs.Replications = 10,
    totals: inputs.Totals = None,
    choice_set: inputs.ChoiceSet = None,
    draws: inputs.Draws = 10,
) -> None:
    """Run a fitted model forward, with and without a scenario."""
    from jaxcity import firms

    run.will_write("zones.csv", "firms.csv", "accounts.csv")
    if changes:
        run.will_write("scenario_zones.csv", "scenario_firms.csv", "scenario_accounts.csv")
        run.will_write("effects.csv", "zone_effects.csv")
    fitted = inputs.read_model(run, model)
    register, region, scenario = tables.read(run, inputs.variables_of(fitted), changes)
    sums = inputs.read_totals(run, totals)
    with run.progress("Simulating") as show:
        result = firms.simulate(
            register,
            region,
            fitted,
            years=years,
            replications=replications,
            totals=sums,
            scenario=scenario,
            draws=draws,
            choice_set=choice_set,
            seed=run.seed,
            progress=show,
        )
    run.save(result)


@app.command()
@command("firms forecast", sets=True)
@option_groups
def forecast(
    run: Run,
    tables: inputs.Tables,
    changes: inputs.Changes,
    model: inputs.ModelFolder,
    years: inputs.Years,
    totals: inputs.Totals = None,
    targets: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="year, firms or jobs, and perhaps zone and sector: calibrate to these.",
        ),
    ] = None,
    free: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A parameter to calibrate. Repeatable.")
    ] = None,
    draws: inputs.Draws = 20,
) -> None:
    """Forecast the expected firms and jobs, a scenario's effects, and calibrate to targets."""
    from jaxcity import firms

    run.will_write("zones.csv", targets and "estimates.csv", targets and "model.json")
    if changes:
        run.will_write("scenario_zones.csv", "effects.csv", "zone_effects.csv")
    fitted = inputs.read_model(run, model)
    register, region, scenario = tables.read(run, inputs.variables_of(fitted), changes)
    sums, roles = inputs.read_totals(run, totals), ["year", "zone", "sector", "firms", "jobs"]
    wanted = run.read_table(targets, roles=roles, text=["zone", "sector"]) if targets else None
    with run.progress("Calibrating" if targets else "Forecasting") as show:
        result = firms.forecast(
            register,
            region,
            fitted,
            years=years,
            totals=sums,
            targets=wanted,
            free=free or (),
            scenario=scenario,
            draws=draws,
            seed=run.seed,
            progress=show,
        )
    run.save(result)


@app.command()
@command("firms validate", sets=True, fixes=True)
@option_groups
def validate(
    run: Run,
    tables: inputs.Tables,
    options: inputs.FitOptions,
    from_year: Annotated[
        int, typer.Option("--from", metavar="YEAR", help="Fit up to this year, and start there.")
    ],
    replications: inputs.Replications = 10,
    totals: inputs.Totals = None,
    observed_totals: Annotated[
        bool,
        typer.Option("--observed-totals", help="Balance to the observed jobs, as the paper does."),
    ] = False,
    model: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Use this fitted model, and fit none.")
    ] = None,
    choice_set: inputs.ChoiceSet = None,
) -> None:
    """Fit up to a year, simulate the rest, and compare with what happened."""
    from jaxcity import firms

    run.will_write("validation.csv", "scores.csv", "zones.csv", "model.json")
    run.will_write(not model and "estimates.csv")
    fitted = inputs.read_model(run, model) if model else None
    keywords = options.keywords(run, sets=not fitted)
    variables = inputs.variables_of(fitted) if fitted else options.variables()
    register, region, _ = tables.read(run, variables)
    sums = inputs.read_totals(run, totals)
    with run.progress("Validating") as show:
        result = firms.validate(
            register,
            region,
            from_year=from_year,
            replications=replications,
            model=fitted,
            totals=sums,
            observed_totals=observed_totals,
            choice_set=choice_set,
            seed=run.seed,
            progress=show,
            **keywords,
        )
    run.save(result)

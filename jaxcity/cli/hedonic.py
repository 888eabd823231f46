"""``jaxcity hedonic``: implicit prices from rents, and which tenants value what."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcity.cli.framework.command import COORDINATES, Run, command
from jaxcity.cli.framework.run import parse_assignments
from jaxcity.errors import InputError, name_some

app = typer.Typer(help="What tenants would pay for agglomeration.", no_args_is_help=True)


def _option(metavar: str | None, text: str, panel: str | None = None, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel)


PARAMETERS = ["bandwidth", "decay"]
CONTROL, SECOND, WORTH, CHECKS = "Endogeneity", "Second stage", "Willingness to pay", "Robustness"


@app.command()
@command("hedonic potential", sets=True, params=True)
def potential(
    run: Run,
    places: Annotated[Path, typer.Argument(help="A table with coordinates.")],
    jobs: Annotated[Path, _option("FILE", "A table with coordinates and jobs.")],
) -> None:
    """Add each place's agglomeration: the jobs around it, discounted by decay (1 per km)."""
    from jaxcity import hedonic

    run.will_write(by_row=["places.csv"])
    decay = run.settings(["decay"]).get("decay")
    table = run.read_table(places, roles=["id", *COORDINATES])
    workplaces = run.read_table(jobs, roles=["jobs", *COORDINATES])
    run.save(hedonic.measure_potential(table, workplaces, decay=decay, params=run.earlier))


@app.command()
@command("hedonic fit", sets=True, fixes=True, params=True)
def fit(
    run: Run,
    table: Annotated[Path, typer.Argument(help="A row for each property.")],
    price: Annotated[str, _option("TERM", "The price, such as rent or log(rent).")],
    local: Annotated[str, _option("TERMS", "Terms whose slopes differ between properties.")],
    linear: Annotated[str, _option("TERMS", "Terms with one slope, such as C(year).")] = "",
    jobs: Annotated[Path | None, _option("FILE", "Compute agglomeration from these jobs.")] = None,
    degree: Annotated[
        int | None,
        _option("1|2", "Local linear or quadratic. By default 1, but 2 for tests and preferences."),
    ] = None,
    endogenous: Annotated[str | None, _option("TERM", "One of the local terms.", CONTROL)] = None,
    instrument: Annotated[str | None, _option("TERMS", "Its instruments.", CONTROL)] = None,
    order: Annotated[int, _option("N", "Powers in the control function.", CONTROL)] = 5,
    traits: Annotated[str | None, _option("TERMS", "Tenants' traits.", SECOND)] = None,
    tenants: Annotated[
        Path | None, _option("FILE", "The traits, with each tenant's property (an id).", SECOND)
    ] = None,
    trim: Annotated[
        float | None, _option("SD", "Leave out parameters this far from their mean.", SECOND)
    ] = None,
    change: Annotated[
        list[str] | None,
        _option("NAME=AMOUNT", "A change to value; by default a standard deviation.", WORTH),
    ] = None,
    new_jobs: Annotated[
        str | None, _option("JOBS,KM", "Value new jobs at a distance, such as 250,0.1.", WORTH)
    ] = None,
    bootstrap: Annotated[
        int | None, _option("N", "Draws: by default 100, or none above 5,000 rows.", CHECKS)
    ] = None,
    cluster: Annotated[str | None, _option("COLUMN", "Cluster all errors by it.", CHECKS)] = None,
    choose_bandwidth: Annotated[
        bool, _option(None, "Minimise leave-one-out error.", CHECKS, "--choose-bandwidth")
    ] = False,
    sensitivity: Annotated[
        bool, _option(None, "Repeat at other bandwidths and decays.", CHECKS, "--sensitivity")
    ] = False,
    bandwidths: Annotated[
        str | None, _option("A,B,...", "By default 3/4, 1 and 5/4 of the bandwidth.", CHECKS)
    ] = None,
    decays: Annotated[
        str | None, _option("A,B,...", "With --jobs; by default 0.5,1,2.5,5,10.", CHECKS)
    ] = None,
) -> None:
    """Estimate each property's implicit prices. Its parameters are bandwidth (2) and decay (1)."""
    from jaxcity import hedonic
    from jaxcity.inference import variables_in

    run.will_write("estimates.csv", "attributes.csv", "comparison.csv")
    run.will_write(traits and "preferences.csv", by_row=["implicit_prices.csv"])
    run.will_write(choose_bandwidth and "bandwidths.csv")
    run.will_write((sensitivity or bandwidths or decays) and "sensitivity.csv")
    if unknown := [name for name in run.fixed if name not in PARAMETERS]:
        raise InputError(f"--fix can hold {name_some(PARAMETERS)}, and not {name_some(unknown)}.")
    given: dict[str, Any] = run.settings(PARAMETERS) | run.fixed
    given |= {
        "changes": parse_assignments("--change", change),
        "new_jobs": _numbers("--new-jobs", new_jobs),
        "bandwidths": _numbers("--bandwidths", bandwidths),
        "decays": _numbers("--decays", decays),
    }
    terms = hedonic.Terms(
        price, local, linear=linear, endogenous=endogenous, instrument=instrument, order=order
    )
    described = variables_in(traits or "")
    roles = ["id", *COORDINATES, *terms.variables, *described]
    properties = run.read_table(table, roles=roles, text=[cluster], prices=terms.price_variables)
    if tenants:
        given["tenants"] = run.read_table(tenants, roles=["weight", *described], text=["property"])
    if jobs:
        given["jobs"] = run.read_table(jobs, roles=["jobs", *COORDINATES])
    with run.progress("Fitting") as show:
        result = hedonic.fit(
            properties,
            terms,
            **given,
            params=run.earlier,
            choose_bandwidth=choose_bandwidth,
            degree=degree,
            traits=traits,
            trim=trim,
            bootstrap=bootstrap,
            cluster=cluster,
            sensitivity=sensitivity,
            seed=run.seed,
            progress=show,
        )
    run.save(result)


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, not {text!r}.") from None

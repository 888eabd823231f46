"""``jaxcity auction``: estimate bids, forecast with them, and compare the estimators."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxcity.cli.common import Run, command
from jaxcity.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(
    help="Bids that explain who lives where, and at what price.", no_args_is_help=True
)

ROLES = ["id", "x", "y", "lon", "lat"]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Table = Annotated[Path, typer.Argument(metavar="TABLE", help="A row for each dwelling.")]
Bidder = Annotated[str, _option("COLUMN", "The type of the dwelling's occupant.")]
Bid = Annotated[str, _option("TERMS", "Terms with a coefficient for each type.")]
Common = Annotated[str, _option("TERMS", "Terms with one coefficient for all types.")]
Base = Annotated[str | None, _option("TYPE", "The base type. By default the first when sorted.")]
Counts = Annotated[Path | None, _option("FILE", "The number of bidders: type and count.")]
Trait = Annotated[
    list[str] | None,
    _option("COLUMN", "Describes the occupant, so that each household bids. Repeatable."),
]
Households = Annotated[
    Path | None, _option("FILE", "The bidding households: their type, traits and any count.")
]
Rivals = Annotated[int | None, _option("N", "Sample this many rival households for each dwelling.")]
PriceBy = Annotated[
    list[str] | None, _option("COLUMN", "Prices are averages by this column. Repeatable.")
]
Prices = Annotated[Path | None, _option("FILE", "The averages, matched on the --price-by columns.")]
Weights = Annotated[str | None, _option("COLUMN", "Sampling weights.")]
Errors = Annotated[
    Literal["classical", "robust"] | None,
    typer.Option(help="By default classical, or robust with weights, averages or --rivals."),
]
Cluster = Annotated[str | None, _option("COLUMN", "Cluster the standard errors by this column.")]
By = Annotated[list[str] | None, _option("COLUMN", "Add up by this column, as a zone. Repeatable.")]
PRICE_HELP = "The price, such as 'log(rent)'. Cells may be empty."


@app.command()
@command(fixes=True)
def fit(
    run: Run,
    table: Table,
    bidder: Bidder,
    bid: Bid = "",
    common: Common = "",
    price: Annotated[str | None, _option("TERM", PRICE_HELP)] = None,
    method: Annotated[
        Literal["latent", "ellickson", "lerman-kern"], typer.Option(help="The estimator.")
    ] = "latent",
    base: Base = None,
    counts: Counts = None,
    trait: Trait = None,
    households: Households = None,
    rivals: Rivals = None,
    price_by: PriceBy = None,
    prices: Prices = None,
    weights: Weights = None,
    errors: Errors = None,
    cluster: Cluster = None,
) -> None:
    """Estimate each type's bid from who occupies each dwelling, and its price."""
    from jaxcity import auction

    frame = run.read_table(table, roles=ROLES, text=[bidder, cluster, *(price_by or [])])
    files = _bidder_files(run, bidder, counts, households) | _averages(run, prices, price_by)
    if method == "ellickson" and (price or price_by or prices):
        warn("Ellickson's method uses no prices, so they were ignored.")
    with run.progress("Fitting") as show:
        model = auction.fit(
            frame,
            bidder=bidder,
            bid=bid,
            common=common,
            price=price,
            method=method,
            base=base,
            traits=trait or [],
            rivals=rivals,
            weights=weights,
            errors=errors,
            cluster=cluster,
            fixed=run.fixed,
            seed=run.seed,
            progress=show,
            **files,
        )
    estimates = model.estimates

    def page() -> Any:
        from jaxcity.report.auction import fit_page

        return fit_page(model, frame, auction.predict(model, frame, units=weights), weights)

    run.finish(
        text=repr(model),
        tables={"estimates.csv": estimates.to_frame()},
        summary={"method": method, "observations": estimates.observations} | estimates.statistics,
        parameters=estimates.parameters,
        covariance=estimates.covariance,
        documents={"model.json": model.to_json(), "estimates.tex": estimates.to_latex()},
        report=page,
    )


@app.command()
@command(sets=True)
def predict(
    run: Run,
    table: Table,
    model: Annotated[Path, _option("DIR", "The --out of `auction fit`.")],
    by: By = None,
    units: Annotated[str | None, _option("COLUMN", "The dwellings that a row stands for.")] = None,
    counts: Counts = None,
    households: Households = None,
    baseline: Annotated[
        Path | None, _option("FILE", "The dwellings before a change, matched by id.")
    ] = None,
) -> None:
    """Forecast prices, each type's share and its willingness to pay."""
    from jaxcity import auction
    from jaxcity.io import read_document

    saved = auction.Model.from_json(read_document(model, "model.json"))
    saved = saved.with_parameters(run.settings(saved.estimates.names))
    frame = run.read_table(table, roles=ROLES, text=[saved.bidder, *(by or [])])
    before = baseline and run.read_table(baseline, roles=ROLES)
    files = _bidder_files(run, saved.bidder, counts, households)
    with run.progress("Forecasting") as show:
        forecast = auction.predict(
            saved, frame, by=by or [], units=units, baseline=before, progress=show, **files
        )
    totals = forecast.totals.iloc[0]
    tables = {
        "predictions.csv": forecast.dwellings,
        "willingness_to_pay.csv": forecast.willingness_to_pay,
    }

    def page() -> Any:
        from jaxcity.report.auction import forecast_page

        return forecast_page(saved, forecast, frame, units, run.shapes(frame))

    shown = totals.dropna().map("{:,.6g}".format).to_string()
    run.finish(
        text=f"Totals and means over {len(frame):,} rows\n\n{shown}\n\n{forecast.price_note}",
        tables=tables | ({} if forecast.zones is None else {"zones.csv": forecast.zones}),
        summary={"method": saved.method, "price_term": saved.price}
        | {"price_note": forecast.price_note, "totals": totals.to_dict()},
        parameters=saved.estimates.parameters,
        report=page,
    )


@app.command()
@command(fixes=True)
def validate(
    run: Run,
    table: Table,
    bidder: Bidder,
    price: Annotated[str, _option("TERM", PRICE_HELP)],
    bid: Bid = "",
    common: Common = "",
    holdout: Annotated[
        str, _option("COLUMN|SHARE", "A column with 1 for the rows to hold out, or a random share.")
    ] = "0.2",
    by: By = None,
    base: Base = None,
    counts: Counts = None,
    trait: Trait = None,
    households: Households = None,
    rivals: Rivals = None,
    price_by: PriceBy = None,
    prices: Prices = None,
    weights: Weights = None,
    errors: Errors = None,
    cluster: Cluster = None,
) -> None:
    """Fit the three estimators, and compare their forecasts of held-out rows."""
    from jaxcity import auction

    text = [bidder, cluster, *(price_by or []), *(by or [])]
    frame = run.read_table(table, roles=ROLES, text=text)
    files = _bidder_files(run, bidder, counts, households) | _averages(run, prices, price_by)
    with run.progress("Fitting") as show:
        found = auction.validate(
            frame,
            bidder=bidder,
            price=price,
            bid=bid,
            common=common,
            holdout=_holdout(holdout, frame),
            by=by or [],
            base=base,
            traits=trait or [],
            rivals=rivals,
            weights=weights,
            errors=errors,
            cluster=cluster,
            fixed=run.fixed,
            seed=run.seed,
            progress=show,
            **files,
        )

    def page() -> Any:
        from jaxcity.report.auction_validation import validation_page

        return validation_page(found)

    shown = found.comparison.to_string(index=False, float_format="{:.4g}".format, na_rep="")
    run.finish(
        text=f"Errors on {len(found.dwellings):,} held-out rows of {len(frame):,}\n\n{shown}",
        tables={
            "comparison.csv": found.comparison,
            "predictions.csv": found.dwellings,
            "zones.csv": found.zones,
            "estimates.csv": found.estimates,
        },
        summary={
            "held_out": len(found.dwellings),
            "comparison": found.comparison.set_index("method").to_dict("index"),
        },
        report=page,
    )


def _bidder_files(
    run: Run, bidder: str, counts: Path | None, households: Path | None
) -> dict[str, Any]:
    return {
        "counts": counts and run.read_table(counts, roles=["type", "count"], text=["type", bidder]),
        "households": households and run.read_table(households, roles=["count"], text=[bidder]),
    }


def _averages(run: Run, prices: Path | None, by: list[str] | None) -> dict[str, Any]:
    return {"price_by": by or [], "prices": prices and run.read_table(prices, text=by or [])}


def _holdout(given: str, frame: "pd.DataFrame") -> str | float:
    if given in frame.columns:
        return given
    try:
        return float(given)
    except ValueError:
        raise InputError(
            f"--holdout {given!r} is neither a column of the table nor a share, such as 0.2."
        ) from None

"""``jaxcity auction``: estimate bids, forecast with them, and compare the estimators."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxcity.cli.framework.command import COORDINATES, Run, command, option_groups

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(
    help="Bids that explain who lives where, and at what price.", no_args_is_help=True
)

ROLES = ["id", *COORDINATES]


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


@dataclass(frozen=True)
class BidOptions:
    """What ``fit`` and ``validate`` share."""

    bidder: Bidder
    bid: Bid = ""
    common: Common = ""
    base: Base = None
    counts: Counts = None
    trait: Trait = None
    households: Households = None
    rivals: Rivals = None
    price_by: PriceBy = None
    prices: Prices = None
    weights: Weights = None
    errors: Errors = None
    cluster: Cluster = None

    def read(
        self,
        run: Run,
        table: Path,
        price: str | None,
        *,
        by: Sequence[str] = (),
        flags: Sequence[str] = (),
    ) -> tuple["pd.DataFrame", dict[str, Any]]:
        """The dwellings, and the arguments of the estimator."""
        from jaxcity.inference import variables_in

        price_by, traits = self.price_by or [], self.trait or []
        priced = variables_in(f"I({price})") if price else []
        roles = [*ROLES, *variables_in(self.bid), *variables_in(self.common), *traits, *flags]
        roles += filter(None, [self.weights])
        text = [self.bidder, self.cluster, *price_by, *by]
        frame = run.read_table(table, roles=roles, text=text, prices=[] if self.prices else priced)
        plain = ("bidder", "bid", "common", "base", "rivals", "weights", "errors", "cluster")
        return frame, {
            **{name: getattr(self, name) for name in plain},
            **_bidder_files(run, self.bidder, self.counts, self.households, traits),
            "traits": traits,
            "price_by": price_by,
            "prices": self.prices and run.read_table(self.prices, text=price_by, prices=priced),
            "fixed": run.fixed,
            "seed": run.seed,
        }


@app.command()
@command("auction fit", fixes=True)
@option_groups
def fit(
    run: Run,
    table: Table,
    bids: BidOptions,
    price: Annotated[str | None, _option("TERM", PRICE_HELP)] = None,
    method: Annotated[
        Literal["latent", "ellickson", "lerman-kern"], typer.Option(help="The estimator.")
    ] = "latent",
) -> None:
    """Estimate each type's bid from who occupies each dwelling, and its price."""
    from jaxcity import auction

    run.will_write("estimates.csv", "estimates.tex", "model.json")
    frame, arguments = bids.read(run, table, None if method == "ellickson" else price)
    with run.progress("Fitting") as show:
        model = auction.fit(frame, price=price, method=method, progress=show, **arguments)
    run.save(model)


@app.command()
@command("auction predict", sets=True)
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
    intervals: Annotated[
        bool, typer.Option(help="95% intervals, at one more pass for each free parameter.")
    ] = True,
) -> None:
    """Forecast prices, each type's share and its willingness to pay."""
    from jaxcity import auction
    from jaxcity.io import read_document

    run.will_write("willingness_to_pay.csv", by and "zones.csv", by_row=["predictions.csv"])
    saved = auction.Model.from_json(read_document(model, "model.json"))
    saved = saved.with_parameters(run.settings(saved.estimates.names))
    roles = [*ROLES, *saved.variables, *filter(None, [units])]
    frame = run.read_table(table, roles=roles, text=[saved.bidder, *(by or [])])
    before = baseline and run.read_table(baseline, roles=roles)
    files = _bidder_files(run, saved.bidder, counts, households, saved.traits)
    with run.progress("Forecasting") as show:
        forecast = auction.predict(
            saved,
            frame,
            by=by or [],
            units=units,
            baseline=before,
            intervals=intervals,
            progress=show,
            **files,
        )
    run.save(forecast)


@app.command()
@command("auction validate", fixes=True)
@option_groups
def validate(
    run: Run,
    table: Table,
    bids: BidOptions,
    price: Annotated[str, _option("TERM", PRICE_HELP)],
    holdout: Annotated[
        str, _option("COLUMN|SHARE", "A column with 1 for the rows to hold out, or a random share.")
    ] = "0.2",
    by: By = None,
) -> None:
    """Fit the three estimators, and compare their forecasts of held-out rows."""
    from jaxcity import auction

    run.will_write("comparison.csv", "predictions.csv", "zones.csv", "estimates.csv")
    share = _number(holdout)
    frame, arguments = bids.read(
        run, table, price, by=by or [], flags=[holdout] if share is None else []
    )
    run.will_write(by_row=["predictions.csv"] * ("id" in frame))
    held = holdout if share is None or holdout in frame else share
    with run.progress("Fitting") as show:
        found = auction.validate(
            frame, price=price, holdout=held, by=by or [], progress=show, **arguments
        )
    run.save(found)


def _bidder_files(
    run: Run, bidder: str, counts: Path | None, households: Path | None, traits: Sequence[str]
) -> dict[str, Any]:
    return {
        "counts": counts and run.read_table(counts, roles=["type", "count"], text=["type", bidder]),
        "households": households
        and run.read_table(households, roles=["count", *traits], text=[bidder]),
    }


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None

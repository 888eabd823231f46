"""What do renters in Corvallis, Oregon, bid for a room, and who would take larger flats?

Data: US Census Bureau microdata, as distributed with PopulationSim (BSD licence).

    python examples/auction.py --out corvallis
"""

import argparse
import os
from pathlib import Path

import pandas as pd

import jaxcity
from jaxcity import auction

DATA = Path(
    os.environ.get("JAXCITY_TEST_DATA", Path(__file__).resolve().parents[2] / "shared/data")
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("corvallis"))
    out = parser.parse_args().out

    renters = pd.read_csv(DATA / "corvallis" / "renters.csv")
    renters["id"] = renters.index.astype(str)
    checked = auction.validate(
        renters,
        bidder="household_type",
        bid="bedrooms + detached",
        common="built_since_1990",
        price="log(rent)",
        weights="weight",
        fixed={"gamma": 1.0},
        by=["bedrooms"],
    )
    print(checked.summary(), "\n")

    model = checked.models["latent"]
    larger = renters.assign(bedrooms=renters["bedrooms"] + (renters["detached"] == 0))
    forecast = auction.predict(model, larger, units="weight", baseline=renters)
    print("Willingness to pay, in log rent and in dollars a month\n")
    print(forecast.willingness_to_pay.round(3).to_string(index=False), "\n")
    print("One more bedroom in every dwelling that is not detached\n")
    ends = {"change": "change:", "lower (95%)": "change_lower:", "upper": "change_upper:"}
    totals = forecast.totals.iloc[0]
    changes = {
        label: totals.filter(like=prefix).rename(lambda name: name.partition(":")[2])
        for label, prefix in ends.items()
    }
    print(pd.DataFrame(changes).round(3).to_string(), "\n")
    print("Data: US Census Bureau microdata, through PopulationSim.")

    jaxcity.save(checked, out / "validation")
    jaxcity.save(forecast, out / "larger_flats")


if __name__ == "__main__":
    main()

"""What do house buyers in King County pay to be near jobs?

The data has no instrument, so the answer is descriptive: whatever else makes places with many
jobs attractive is counted as agglomeration too.

Data: King County's sales records of 2014 and 2015; jobs from the US Census Bureau's LODES 2015.
"""

import argparse
import os
from pathlib import Path

import pandas as pd

import jaxcity
from jaxcity import hedonic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("king_county"))
out = parser.parse_args().out
default = Path(__file__).resolve().parents[2] / "shared" / "data"
data = Path(os.environ.get("JAXCITY_TEST_DATA", default)) / "king_county"

sales, jobs = pd.read_csv(data / "sales.csv"), pd.read_csv(data / "jobs_2015.csv")
terms = hedonic.Terms(
    "log(price)",
    "log(agglomeration) + log(sqft_living) + log(sqft_lot) + grade",
    linear="C(zipcode) + C(year) + C(view) + waterfront + condition + yr_built",
)
fit = hedonic.fit(sales, terms, jobs=jobs, degree=2, bootstrap=0)
jaxcity.save(fit, out)

slopes = fit.implicit_prices["log(agglomeration)"]
low, high = slopes.quantile([0.05, 0.95])
print(fit.summary())
print(
    f"\nWithin a zip code, 10% more agglomeration goes with a price {1.1 ** slopes.mean() - 1:.3%} "
    f"higher. The elasticity lies between {low:.3f} and {high:.3f} for nine sales in ten.\n"
    "With no instrument this describes prices, and is not the effect of adding jobs.\n"
    "Data: King County's sales records; US Census Bureau, LODES 2015."
)

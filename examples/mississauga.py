"""Where would a new business park in Mississauga draw its jobs from?

Fits the firm-demography model to the City of Mississauga's business directories of 2018 and 2019,
then runs five years with and without 100 invented sites in the city's north-west.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcity
from jaxcity import firms, report

CREDIT = "Data: the City of Mississauga's business directories, 2018 and 2019."
DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def business_park(locations: pd.DataFrame, zone: str = "L5N") -> pd.DataFrame:
    """A grid of 10 by 10 sites, about 100 m apart, in the middle of a postal area."""
    middle = locations.loc[locations["zone"] == zone, ["lon", "lat"]].mean()
    east, north = (offsets.ravel() for offsets in np.mgrid[-5:5, -5:5] * 0.001)
    sites = {"id": [f"park{number}" for number in range(100)], "zone": zone, "year": 2021}
    return pd.DataFrame(sites | {"lon": middle["lon"] + east, "lat": middle["lat"] + north})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    folder = Path(os.environ.get("JAXCITY_TEST_DATA", DEFAULT_DATA)) / "mississauga"
    register = pd.read_csv(folder / "firms.csv", dtype={"firm": str, "sector": str})
    region = firms.Region(pd.read_csv(folder / "locations.csv"))

    # Two years and 96 moves support few terms. Errors are clustered by postal area.
    model = firms.fit(
        register, region, exit="log(size)", move="1", choice="sqrt(distance)", growth="1"
    )
    plan = firms.Scenario(locations=business_park(region.locations))
    # The effects' intervals allow for the estimates' error, as well as for luck.
    result = firms.simulate(register, region, model, years=5, replications=20, scenario=plan)

    jaxcity.save(result, out, report=False)
    page = report.page(result)
    credited = replace(page, lead=f"{page.lead} {CREDIT}")
    (out / "report.html").write_text(credited.render(), encoding="utf-8")
    print(result.summary(), CREDIT, sep="\n\n")


if __name__ == "__main__":
    main()

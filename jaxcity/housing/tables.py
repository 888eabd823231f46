"""The parts of a result that `fit` and `compare` build in the same way."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxcity.errors import name_some, option, warn
from jaxcity.housing.equations import Smoothed, UserCost
from jaxcity.housing.sample import DECILES, Design, Sample

THIN = 5.0  # a grid point with fewer parcels' worth of kernel weight has little data


def options_of(design: Design, bootstrap: int, smooth: Smoothed) -> dict[str, Any]:
    """The choices that `fit` and `compare` share, as a summary saves them."""
    choices = asdict(design) | {"bootstrap": bootstrap, "smooth": smooth}
    del choices["bandwidth"]  # saved among the parameters
    return choices


def stacked(samples: Sequence[Sample], frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table from each group's, with the group's name in front."""
    if samples[0].group is None:
        return frames[0]
    table = pd.concat(frames, keys=[sample.group for sample in samples], names=["group"])
    return table.reset_index("group").reset_index(drop=True)


def describe(
    sample: Sample, nearby: np.ndarray, pilot_degree: int, cost: UserCost | None = None
) -> pd.DataFrame:
    facts = {
        "parcels": len(sample.frame),
        "capital_bandwidth": sample.bandwidths.capital,
        "area_bandwidth": sample.bandwidths.area,
        "thin_share": np.mean(nearby < THIN),
    }
    if sample.first_stage is not None:
        facts["first_stage_f"] = sample.first_stage.f_statistic
    if cost is not None and cost.value_to_rent is not None:
        facts["value_to_rent"] = cost.value_to_rent
    return pd.DataFrame([facts | {"pilot_degree": pilot_degree}])


def notes_on_correction(facts: pd.DataFrame) -> list[str]:
    """What the estimates allow for, from the groups' rows of `describe`."""
    notes = ["These estimates and tests are corrected for smoothing bias."]
    if (flat := facts["pilot_degree"] == 0).any():
        place = f" in groups {name_some(facts['group'][flat])}" if "group" in facts else ""
        notes.append(
            f"The parcels{place} are too few, or too alike, to show how the cost share varies, so "
            "their correction is the one for Cobb-Douglas."
        )
    return notes


def warn_of_thin_grids(samples: Sequence[Sample], nearby: Sequence[np.ndarray]) -> None:
    weights = np.stack(nearby)
    thin = weights < THIN
    if not thin.any():
        return
    place = "deciles " + ", ".join(map(str, DECILES[thin.any(axis=(0, 2))])) + " of area"
    if samples[0].group is not None:
        named = [each.group for each, own in zip(samples, thin, strict=True) if own.any()]
        place = f"groups {name_some(named)}"
    far = (weights < 0.01).sum()
    extrapolated = f" {far:,} are far from every parcel, and so are extrapolated." if far else ""
    warn(
        f"{thin.sum():,} of {thin.size:,} grid points, in {place}, rest on fewer than {THIN:g} "
        f"parcels.{extrapolated} Elasticities there are less sure than their errors say. Use "
        f"more parcels, or a wider bandwidth with {option('bandwidth', flag='--set bandwidth')}."
    )


def grid_frame(area: np.ndarray, capital: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """Arrays by decile and capital, as a row for each grid point."""
    place = {"decile": DECILES[:, None], "area": area[:, None], "capital": capital}
    shape = (len(area), len(capital))
    return pd.DataFrame(
        {name: np.broadcast_to(each, shape).ravel() for name, each in (place | columns).items()}
    )

"""The same estimation with a doubtful choice made the other way, to set beside the result."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxcity.city.estimation.moment_model import MomentModel
from jaxcity.city.tables.own_times import of_city
from jaxcity.errors import JaxcityError, and_list, option, silenced, warn
from jaxcity.inference import Estimates

AS_ASKED, EXPOSURE, OWN_TIMES_KEPT = "as asked", "exposure instruments", "own times kept"
ASSUMPTION = (
    "Exposure instruments assume that shocks to fundamentals are unrelated to how much spillover "
    "a location lost or gained. The paper assumes that of the distance to the centre."
)
COLUMNS = ["estimate", "std_error", "lower", "upper", "note"]
MOVED = 0.25  # of an estimate


def own_times_differ(model: MomentModel) -> bool:
    """Whether the time within any location changes in the course of an experiment."""
    own = np.concatenate([of_city(city) for city in model.cities])
    before, after = (own[np.asarray(rows)] for rows in (model.sample.before, model.sample.after))
    return not np.allclose(before, after, rtol=1e-3)


def compare_variants(
    fit: Estimates, variants: Mapping[str, Callable[[], Estimates]], show: Callable[[str], None]
) -> pd.DataFrame:
    """The free parameters in each variant. One that fails is left out, with a warning."""
    tables = {AS_ASKED: _free_rows(fit)}
    for name, estimate in variants.items():
        show(name)
        try:
            with silenced():
                tables[name] = _free_rows(estimate())
        except JaxcityError as error:
            warn(f"The variant {name!r} has no estimates to compare with. {error}")
    if OWN_TIMES_KEPT in tables:
        _warn_of_own_times(tables[AS_ASKED], tables[OWN_TIMES_KEPT])
    return pd.concat(tables, names=["variant"]).reset_index()


def _free_rows(fit: Estimates) -> pd.DataFrame:
    table = fit.to_frame().set_index("parameter")[COLUMNS].drop(index=list(fit.fixed))
    strength = [fit.statistics.get(f"first_stage_f:{name}", np.nan) for name in table.index]
    return table.assign(first_stage_f=strength, j_p_value=fit.statistics.get("j_p_value", np.nan))


def _warn_of_own_times(asked: pd.DataFrame, kept: pd.DataFrame) -> None:
    old, new = asked["estimate"], kept["estimate"]
    moved = (new - old).abs() > np.fmin(MOVED * np.maximum(old, new), asked["std_error"])
    if moved.any():
        moves = (f"{name} from {old[name]:.3g} to {new[name]:.3g}" for name in old.index[moved])
        warn(
            f"The times within locations differ between the tables, and holding them moves "
            f"{and_list(moves)}. The model takes such a change for one in the density of a whole "
            f"location. Use {option('own_times', 'keep')}, or {option('own_times', 'given')} if "
            "the change is real, and report both."
        )


def variants_lines(table: pd.DataFrame) -> list[str]:
    lines = []
    for name, rows in table[table["variant"] != AS_ASKED].groupby("variant", sort=False):
        p_value = rows["j_p_value"].iloc[0]
        doubt = f", which the J test rejects (p = {p_value:.2g})" if p_value < 0.05 else ""
        lines += ["", f"With {name}{doubt}:"]
        lines += [
            "  {parameter:<8}{estimate:>9.4g}   {lower:.4g} to {upper:.4g}   {note}".format(**row)
            .replace("nan to nan", "")
            .rstrip()
            for row in rows.rename(columns=str).to_dict("records")
        ]
        lines += [ASSUMPTION] * (name == EXPOSURE)
    return lines

"""Where the estimates are less sure than their standard errors say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcity._covariance import WEAK_SETS
from jaxcity.city.estimation.confidence import ConfidenceSet, Equation
from jaxcity.city.estimation.moment_model import BOUNDS, SPILLOVERS, MomentModel
from jaxcity.city.estimation.moments import LEAST_SPREAD
from jaxcity.city.estimation.sample import Experiments
from jaxcity.city.estimation.start import Start
from jaxcity.errors import and_list, option, warn
from jaxcity.inference import Conley
from jaxcity.inference.estimates import WEAK
from jaxcity.inference.gmm_result import GMMEstimates
from jaxcity.inference.identification import fixing
from jaxcity.inference.regression import WEAK_INSTRUMENTS

EXACT = "meets a survey figure taken as exact"
NO_FIT = "the model fits at no value"
FAR = 4.0  # standard errors
NEAR = 0.1  # Within this share of an estimate, outcomes are close to linear in it.
REJECTED = 0.01


def exact_figures(model: MomentModel) -> dict[str, str]:
    exact = [name for name, figure in model.figures.items() if figure.error == 0]
    for name in exact:
        error = option("short_commute_error") if name == "nu" else option("wage_variance_error")
        warn(
            f"The survey's figure for {name!r} is taken as exact, so all standard errors leave out "
            f"its sampling error, and that of {name!r} is far too small. Give it with {error}."
        )
    return dict.fromkeys(exact, EXACT)


def allow_for_weakness(
    fit: GMMEstimates, model: MomentModel, experiments: Experiments, start: Start, errors: Conley
) -> dict[str, str]:
    """Give ``fit`` its instruments' strength and its robust intervals, and name the weak ones."""
    values, free = fit.parameters, [name for name in fit.names if name not in fit.fixed]
    rates = [*(values[rate] for _, rate in SPILLOVERS), *start.rates]
    quick = model.between([start.surveyed["nu"]], rates)
    quick = replace(quick, spread=model.evaluate(values).spread)
    cross_meat, cautions = errors.cross_meat(), dict[str, str]()
    for column, pair in enumerate(SPILLOVERS):
        if names := [name for name in pair if name in free]:
            equation = Equation(quick, experiments, column, start.surveyed, free, cross_meat)
            if caution := _judge(fit, equation, start, names):
                cautions |= dict.fromkeys(names, caution)
    return cautions


def _judge(fit: GMMEstimates, equation: Equation, start: Start, names: Sequence[str]) -> str:
    strength = equation.strength(fit.parameters)
    fit.statistics |= {f"first_stage_f:{name}": each for name, each in strength.items()}
    rows = fit.to_frame().set_index("parameter").loc[list(names)]
    lowest, highest = np.transpose([BOUNDS[name] for name in names])
    is_inside = ((rows["lower"] > lowest) & (rows["upper"] < highest)).all()
    # Towards any of their bounds, an elasticity and its decay cannot be told apart.
    is_regular = is_inside if equation.names[1] in names else rows["std_error"].notna().all()
    is_weak = min(strength.values()) < WEAK_INSTRUMENTS or not is_regular
    # The robust test has little power against a misfit that lies in a few exposed places, so
    # where exposure is strong and has one minimum, the usual interval is the better one.
    by_exposure = equation.experiments.exposure is not None
    if by_exposure and not is_weak and not _any_far(rows, pd.DataFrame(start.rivals)):
        return ""
    found = equation.confidence_set([fit.parameters, *start.rivals], start.rates)
    ends = pd.DataFrame(dict(zip(equation.names, found.ranges(), strict=True)) if found else {})
    for name, row in rows.iterrows():
        # A model that barely passes has a tiny set, which is no sign of precision.
        held = np.clip([row["lower"], row["upper"], *ends.get(name, ())], *BOUNDS[str(name)])
        if np.isfinite(held).any():
            held = np.append(held, row["estimate"])
            fit.adjust(intervals={str(name): (np.nanmin(held), np.nanmax(held))})
    if found is None:
        warn(
            f"The test behind the intervals rejects every value of {and_list(names)}, so the model "
            "does not fit, and only the usual intervals are left. They are not to be trusted."
        )
        return NO_FIT
    if is_weak or _any_far(rows, ends):
        _mark_as_weak(fit, found, equation.names, strength)
        return WEAK
    return ""


def _any_far(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Whether any of the other values lies where a normal distribution would never put it."""
    far = np.maximum(FAR * rows["std_error"], np.maximum(NEAR * rows["estimate"], 1e-3))
    return bool(
        ((others.reindex(columns=rows.index) - rows["estimate"]).abs() > far).any(axis=None)
    )


def _mark_as_weak(
    fit: GMMEstimates, found: ConfidenceSet, pair: Sequence[str], strength: dict[str, float]
) -> None:
    points = pd.DataFrame(found.outline(), columns=list(pair))[list(strength)]
    for name in strength:
        for end in fit.intervals[name]:
            if not points[name].min() <= end <= points[name].max():
                points.loc[len(points)] = pd.Series(fit.parameters | {name: end})
    fit.covariance.attrs.setdefault(WEAK_SETS, []).append(points.to_dict("list"))
    spans = ["{} from {:.3g} to {:.3g}".format(name, *fit.intervals[name]) for name in strength]
    least = min(strength.values())
    cause = (
        f"The instruments are weak (first-stage F {least:.2g}, below {WEAK_INSTRUMENTS:g})"
        if least < WEAK_INSTRUMENTS
        else "Values far from the estimate fit almost as well"
    )
    warn(
        f"The data says little about {and_list(map(repr, strength))}. {cause}, and the 95 percent "
        f"set has {and_list(spans)}. Quote that, and not the standard errors, or consider "
        f"{fixing(list(strength)[-1])}."
    )


def warn_of_fit(
    fit: GMMEstimates, residuals: np.ndarray, experiments: Experiments, conley: float
) -> None:
    p_value = fit.statistics.get("j_p_value", 1.0)
    by, check = "distance", f"{option('centre')} and any fixed values"
    if experiments.exposure is not None:
        by, check = "exposure", "the travel times and any fixed values"
    # In data without noise, the test would find a pattern in the rounding.
    if p_value < REJECTED and np.abs(residuals).max() > LEAST_SPREAD:
        warn(
            f"The J test rejects the model (p = {p_value:.2g}): fundamentals changed with {by} "
            "in a way that no parameters explain, so the estimates may be biased. Look at the "
            f"residuals by cell, and check {check}."
        )
    if conley > np.ptp(experiments.points.on_map(), axis=0).max() / 3:
        warn(
            f"A cutoff of {conley:g} km leaves the city few independent areas, so the standard "
            f"errors are too small. Lower {option('conley')}."
        )

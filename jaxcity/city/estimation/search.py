"""From a model and its sample to the estimates: the start, GMM, and the intervals."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxcity.city.estimation.exposure import with_exposure
from jaxcity.city.estimation.few_areas import adjust_errors
from jaxcity.city.estimation.moment_model import (
    BOUNDS,
    NAMES,
    SPILLOVERS,
    TOLERANCE,
    MomentModel,
    Values,
)
from jaxcity.city.estimation.result import CityEstimates, conclude
from jaxcity.city.estimation.sample import Experiments
from jaxcity.city.estimation.start import Start, from_survey, search_spillovers
from jaxcity.city.model import checks
from jaxcity.city.model.types import Params
from jaxcity.inference import Conley, Moments, gmm
from jaxcity.inference.gmm_result import GMMEstimates
from jaxcity.numerics.optimisers.optimise import least_squares


@dataclass(frozen=True)
class Search:
    """The choices that a variant shares with the result."""

    params: Params
    held: Values
    conley: float
    method: str
    instruments: str
    progress: Callable[[str], None] | None

    def run(self, model: MomentModel, experiments: Experiments) -> CityEstimates:
        show, errors = self.progress or (lambda _: None), Conley(experiments.points, self.conley)
        if self.instruments == "exposure":
            model, experiments = with_exposure(model, experiments)
        show("wages")
        start = from_survey(model, {k: checks.params_by_name(self.params)[k] for k in NAMES})
        show("spillovers")
        free = [name for name in NAMES if name not in self.held]
        pilot = search_spillovers(model, start, free, updating=self.method == "liml")
        if self.method != "liml":
            model = replace(model, spread=pilot.spread)
        fit = _fit(model, experiments, pilot, self.held, errors, self.method, self.progress)
        fit.statistics |= {"method": self.method, "instruments": self.instruments}
        show("intervals")
        adjust_errors(fit, model, experiments, errors)
        return conclude(fit, model, experiments, pilot, self.params, errors)


def _fit(
    model: MomentModel,
    experiments: Experiments,
    start: Start,
    held: Values,
    errors: Conley,
    method: str,
    progress: Callable[[str], None] | None,
) -> GMMEstimates:
    instruments, column = experiments.instruments(), np.asarray(model.sample.equation)

    def moments(values: Values) -> Moments:
        fit = model.evaluate(values)
        return Moments(
            instruments * (fit.residuals / fit.spread)[:, column], fit.means[len(column) :]
        )

    return gmm(
        moments,
        start.values,
        jacobian=lambda values: model.evaluate(values).slopes,
        method="one-step" if method == "liml" else method,
        errors=errors,
        bounds=BOUNDS,
        fixed=held,
        weight=model.cell_root() ** 2,
        external_errors=[figure.error for figure in model.figures.values()],
        # An elasticity of 0 leaves no decay to measure, but still has a confidence set.
        allow_flat=any(start.values[each] == 0 and rate not in held for each, rate in SPILLOVERS),
        optimiser=functools.partial(least_squares, tolerance=TOLERANCE),
        progress=progress,
    )

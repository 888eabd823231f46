"""The estimates' errors, adjusted for instruments whose information lies in few areas."""

import numpy as np

from jaxcity.city.estimation.moment_model import SPILLOVERS, Evaluation, MomentModel, Values
from jaxcity.city.estimation.sample import Experiments
from jaxcity.inference import Conley, GMMEstimates
from jaxcity.inference.small_samples import NOTE, Fit, adjusted_variances


def adjust_errors(
    fit: GMMEstimates, model: MomentModel, experiments: Experiments, errors: Conley
) -> None:
    """Treat the estimator as linear near the estimates, with both equations' rows end to end."""
    values, free = fit.parameters, list(fit.jacobian)
    final, equation = model.evaluate(values), np.asarray(model.sample.equation)
    rows, columns = np.nonzero(np.asarray(model.sample.cell) >= 0)
    by_instrument, by_figure = np.split(fit.influence, [len(equation)], axis=1)
    instruments = experiments.instruments()[rows] * (equation == columns[:, None])
    slopes = _spillover_slopes(model, experiments, values, final)
    linear = Fit(
        instruments @ by_instrument.T / len(final.residuals),
        np.column_stack([slopes.get(name, 0 * final.spread)[rows, columns] for name in free]),
        (final.residuals / final.spread)[rows, columns],
        np.ones(len(rows)),
        effect=len(SPILLOVERS) * (experiments.number[rows] - 1) + columns,
    )
    variances, freedom = adjusted_variances(errors.take(rows), linear)
    surveyed = by_figure**2 @ np.diag(fit.moment_covariance)[len(equation) :]
    totals = np.maximum(variances + surveyed, np.diag(fit.covariance.loc[free, free]))
    # The survey's part of a variance is known, which adds degrees of freedom.
    freedom /= np.maximum(1 - surveyed / np.maximum(totals, 1e-300), 0.01) ** 2
    adjusted = zip(free, np.sqrt(totals), freedom, strict=True)
    fit.adjust({name: pair for name, *pair in adjusted if name not in fit.flagged})
    fit.notes += (NOTE,)


def _spillover_slopes(
    model: MomentModel, experiments: Experiments, values: Values, final: Evaluation
) -> dict[str, np.ndarray]:
    """Of both scaled residuals. The other parameters rest on the survey, and hide little."""
    slopes: dict[str, np.ndarray] = {}
    for column, (elasticity, rate) in enumerate(SPILLOVERS):
        both = experiments.demeaned(model.spillover_slopes(values[rate], column), [column] * 2)
        own = (np.arange(len(SPILLOVERS)) == column) / final.spread
        slopes |= {elasticity: -both[:, :1] * own, rate: -values[elasticity] * both[:, 1:] * own}
    return slopes

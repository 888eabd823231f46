"""The estimator of autoregressive growth, (8) and (9)."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxcity.errors import IdentificationError, name_some, warn
from jaxcity.firms.estimation.clusters import Clusters, Equation, Jackknife, jackknife
from jaxcity.firms.estimation.pooling import EventFit, Options, fit_by_sector, sample_table
from jaxcity.firms.estimation.samples import Observer
from jaxcity.firms.estimation.terms import Terms, design, fit_what_is_carried, lacking, usable
from jaxcity.firms.model import parameter_name
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.formula import Spec, variables_in
from jaxcity.inference.regression import regress

LEAST_PAIRS = 100
_PAIRS_PER_TERM = 10


class _Sample(NamedTuple):
    """``outcome`` is next year's log size less this year's mean. ``second`` is a year earlier."""

    outcome: np.ndarray
    first: np.ndarray
    second: np.ndarray
    year: np.ndarray
    cluster: np.ndarray
    matrix: np.ndarray


def fit_growth(terms: Terms, observer: Observer, options: Options) -> EventFit:
    register, absent = observer.register, lacking(observer.register)
    short = "growth" in absent
    if short:
        warn("growth: 'rho' is left out, because a second lag needs three years of data.")
    outcome = np.log(register.size[register.following]) - register.mean_log_size
    second = np.zeros_like(outcome) if short else register.earlier_deviation
    known = (register.following >= 0) & np.isfinite(outcome + register.deviation + second)
    rows = np.flatnonzero(known)
    frame = observer.describe(rows, variables_in(terms.text))
    kept = usable(frame, "growth", absent)
    rows = rows[kept]
    if len(rows) < 5:
        raise IdentificationError(
            f"{register.source} has only {len(rows)} firms with sizes in consecutive years, too "
            "few to estimate growth. Check that a firm keeps its id from year to year."
        )
    spec, matrix = design(terms, frame[kept], absent, len(rows))
    codes = options.clusters.at(rows, register.place[rows]) if options.clusters else rows
    whole = _Sample(
        outcome[rows], register.deviation[rows], second[rows], register.year[rows], codes, matrix
    )
    fit = functools.partial(_fit_sample, whole, register.sector[rows], short, options)
    return fit_what_is_carried(terms, spec, matrix, fit)


def _fit_sample(
    pairs: _Sample,
    sector: np.ndarray,
    short: bool,
    options: Options,
    spec: Spec,
    matrix: np.ndarray,
) -> EventFit:
    whole = pairs._replace(matrix=matrix)
    names = ["beta", "rho", "constant", *spec.names, "sigma"]

    def fit(chosen: np.ndarray, label: str) -> Equation:
        held = options.held("growth", names, label) | ({"rho": 0.0} if short else {})
        sample = _Sample(*(column[chosen] for column in whole))
        # A sector that cannot carry its lags joins the pooled ones instead.
        if not label and (flat := [lag for lag in _flat_lags(sample) if lag not in held]):
            warn(f"growth: {name_some(flat)} is held at 0, because sizes vary too little.")
            held |= dict.fromkeys(flat, 0.0)
        found = _estimate(sample, names, held, options.clusters)
        if found is None:
            warn(
                f"growth: the two lags of {f'sector {label!r}' if label else 'the pooled sectors'} "
                "have no real 'beta' and 'rho', so 'rho' is held at 0."
            )
            held["rho"] = 0.0
            found = _estimate(sample, names, held, options.clusters)
        assert found is not None
        shown = [position for position, name in enumerate(names) if not (short and name == "rho")]
        estimates = Estimates(
            [parameter_name("growth", names[position], label) for position in shown],
            found[0][shown],
            found[1][np.ix_(shown, shown)],
            observations=int(chosen.sum()),
            fixed=[parameter_name("growth", names[i], label) for i in shown if names[i] in held],
        )
        return Equation(estimates, found[2] and found[2].mapped(np.eye(len(names))[shown]))

    least = max(LEAST_PAIRS, _PAIRS_PER_TERM * len(names))
    fits, own = fit_by_sector(fit, sector, least, options)
    counts = np.bincount(sector, minlength=len(options.sectors))
    return EventFit(spec, fits, sample_table("growth", options.sectors, counts, counts, own))


def _flat_lags(sample: _Sample) -> list[str]:
    """Both roots where firms are of one size, and the second where no firm's size changes."""
    year = np.unique(sample.year, return_inverse=True)[1]

    def varies(values: np.ndarray) -> bool:
        return np.abs(values - (np.bincount(year, values) / np.bincount(year))[year]).max() > 1e-9

    if not varies(sample.first):
        return ["beta", "rho"]
    return [] if varies(sample.first - sample.second) else ["rho"]


def _estimate(
    sample: _Sample, names: list[str], held: dict[str, float], clusters: Clusters | None
) -> tuple[np.ndarray, np.ndarray, Jackknife | None] | None:
    """Values, robust covariance and jackknife by ``names``, or None where the roots are complex."""
    outcome, columns = _regression(sample, names, held)
    free = [names.index(name) for name in columns]
    # Centred year dummies absorb region-wide shocks, and leave their mean in the constant.
    for year in np.unique(sample.year)[1:]:
        columns[f"the year {year}"] = (sample.year == year) - np.mean(sample.year == year)
    matrix = np.array([*columns.values()]).reshape(len(columns), len(outcome)).T
    values = np.array([held.get(name, 0.0) for name in names])
    # The slopes of the parameters in the regression's coefficients, and in the residual variance.
    slopes = np.zeros((len(names), len(columns) + 1))
    slopes[free, range(len(free))] = 1.0
    covariance, residuals = np.zeros((0, 0)), outcome
    if columns:
        fit = regress(outcome, matrix, names=list(columns))
        values[free], residuals = fit.values[: len(free)], np.asarray(fit.residuals)
        covariance = fit.covariance.to_numpy()
    variance = residuals @ residuals / (len(outcome) - len(columns))
    if "sigma" not in held:
        values[-1] = np.sqrt(variance)
        slopes[-1, -1] = 0.5 / max(values[-1], 1e-150)
    if "beta" not in held and "rho" not in held:
        discriminant = values[0] ** 2 + 4 * values[1]
        if discriminant <= 0:
            return None
        # beta and rho are the roots of x^2 - a x - b. (9) is symmetric in them: beta is the larger.
        gap = np.sqrt(discriminant)
        values[:2] = beta, rho = (values[0] + gap) / 2, (values[0] - gap) / 2
        slopes[:2, :2] = np.array([[beta, 1], [-rho, -1]]) / gap
    squares = residuals[:, None] ** 2 - np.mean(residuals**2)
    covariance = slopes @ block_diag(covariance, squares.var() / len(outcome)) @ slopes.T
    if not clusters:
        return values, covariance, None
    # The residual variance is a mean of squares: a second regression, on a constant.
    found = jackknife(
        block_diag(matrix, np.ones_like(squares)),
        block_diag(matrix * residuals[:, None], squares),
        np.tile(sample.cluster, 2),
        clusters.total,
        np.r_[np.full(len(columns), np.sqrt(variance)), squares.std()],
    )
    return values, covariance, found.mapped(slopes)


def _regression(
    sample: _Sample, names: list[str], held: dict[str, float]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(9) as a linear regression. With one root held it is linear in the other."""
    outcome, columns = sample.outcome, {"beta": sample.first, "rho": sample.second}
    for root, other in (("rho", "beta"), ("beta", "rho")):
        if root in held:
            outcome = sample.outcome - held[root] * sample.first
            columns = {other: sample.first - held[root] * sample.second}
    columns["constant"] = np.ones(len(outcome))
    columns |= dict(zip(names[3:-1], sample.matrix.T, strict=True))
    for name in [name for name in columns if name in held]:
        outcome = outcome - held[name] * columns.pop(name)
    return outcome, columns

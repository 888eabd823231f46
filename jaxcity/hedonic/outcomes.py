"""Everything that follows from one first stage, and its repetition over bootstrap draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcity.hedonic.attributes import Attribute
from jaxcity.hedonic.first_stage import FirstStage, Sample, first_stages
from jaxcity.hedonic.second_stage import Tenants
from jaxcity.inference.bootstrap import bootstrap_weights
from jaxcity.numerics.devices import map_over_devices


class Outcomes(NamedTuple):
    """The estimates that get standard errors. Means are over the properties.

    ``prices`` has a row for each attribute: implicit price, alpha and willingness to pay.
    ``preferences`` has a row for each attribute and a column for each trait. The ``corrected_``
    fields are from the fit with splines, and ``corrected_estimates`` has slopes, then coefficients.
    """

    slopes: np.ndarray
    uncorrected_slopes: np.ndarray
    coefficients: np.ndarray
    prices: np.ndarray
    preferences: np.ndarray
    corrected_estimates: np.ndarray
    corrected_prices: np.ndarray


class Stages(NamedTuple):
    """The whole estimator as a function of the properties' weights."""

    sample: Sample
    bandwidth: float
    attributes: Sequence[Attribute]
    tenants: Tenants | None = None
    trim: float | None = None

    def first(self) -> FirstStage:
        weights = np.ones((1, len(self.sample.price)))
        stages = first_stages(weights, self.sample, np.float64(self.bandwidth))
        return jax.tree.map(lambda values: np.asarray(values)[0], stages)

    def prices(self, stage: FirstStage) -> np.ndarray:
        """By property, then attribute: implicit price, alpha and willingness to pay."""
        columns = []
        for attribute in self.attributes:
            price = attribute.implicit_price(
                np.asarray(stage.slopes), np.asarray(stage.coefficients)
            )
            alpha = attribute.alpha(price)
            columns.append(np.column_stack([price, alpha, alpha * attribute.worth()[0]]))
        return np.stack(columns, axis=1)

    def trimmed(self, alphas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The parameters for the second stage, with NaN for those too far from their mean."""
        if self.trim is None:
            return alphas
        gaps = alphas - mean_of_known(alphas, weights)
        return np.where(gaps**2 > self.trim**2 * mean_of_known(gaps**2, weights), np.nan, alphas)

    def outcomes(self, stage: FirstStage, weights: np.ndarray) -> Outcomes:
        prices, preferences = self.prices(stage), []
        if self.tenants is not None:
            alphas = self.trimmed(prices[..., 1], weights)
            preferences = [self.tenants.preferences(alpha, weights) for alpha in alphas.T]
        curved = stage._replace(slopes=stage.spline_slopes, coefficients=stage.spline_coefficients)
        return Outcomes(
            mean_of_known(np.asarray(stage.slopes), weights),
            mean_of_known(np.asarray(stage.uncorrected_slopes), weights),
            np.asarray(stage.coefficients),
            mean_of_known(prices, weights),
            np.array(preferences),
            np.concatenate(
                [mean_of_known(np.asarray(curved.slopes), weights), curved.coefficients]
            ),
            mean_of_known(self.prices(curved), weights),
        )

    def solve(
        self,
        stage: FirstStage,
        draws: int,
        seed: int,
        clusters: np.ndarray | None,
        progress: Callable[[str], None] | None,
    ) -> "Solved":
        point = self.outcomes(stage, np.ones(len(self.sample.price)))
        drawn = self.bootstrap(draws, seed, clusters, progress)
        return Solved(self, stage, point, bootstrap_deviations(point, drawn))

    def bootstrap(
        self,
        draws: int,
        seed: int,
        clusters: np.ndarray | None,
        progress: Callable[[str], None] | None,
    ) -> list[Outcomes]:
        """Draw properties, or clusters of them, with their tenants, and repeat every stage."""
        count, batch = len(self.sample.price), jax.local_device_count()
        shared = jax.device_put(self.sample), np.float64(self.bandwidth)
        found, kind = [], "" if self.sample.splines is None else ", local quadratic"
        for start in range(0, draws, batch):
            weights = bootstrap_weights(seed, range(start, start + batch), count, clusters)
            stages = jax.device_get(map_over_devices(first_stages, weights, *shared))
            for row, *stage in zip(weights, *stages, strict=True):
                found.append(self.outcomes(FirstStage(*stage), row))
            if progress:
                progress(f"bootstrap draw {min(len(found), draws)} of {draws}{kind}")
        return found[:draws]


class Solved(NamedTuple):
    """One degree's first stage, its outcomes, and their `bootstrap_deviations`."""

    stages: Stages
    stage: FirstStage
    point: Outcomes
    spread: Outcomes


def bootstrap_deviations(point: Outcomes, draws: list[Outcomes]) -> Outcomes:
    """Each outcome's ``deviations`` over the draws. NaN unless half of the draws identify it."""
    fields = []
    for position, values in enumerate(point):
        drawn = np.array([draw[position] for draw in draws] or [values * np.nan])
        usable = (np.isfinite(drawn).mean(axis=0) >= 0.5) & np.isfinite(values)
        fields.append(np.where(usable, deviations(drawn), np.nan))
    return Outcomes(*fields)


def mean_of_known(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The weighted mean of the finite values along the first axis, or NaN if there are none."""
    weights = np.ones(len(values)) if weights is None else weights
    known = np.isfinite(values)
    mass = np.tensordot(weights, known, 1)
    return np.tensordot(weights, np.where(known, values, 0.0), 1) / np.where(mass > 0, mass, np.nan)


def deviations(values: np.ndarray) -> np.ndarray:
    """The finite values, centred and scaled so that their cross products are a covariance."""
    known = np.isfinite(values)
    count = known.sum(axis=0)
    centred = np.where(known, values - mean_of_known(values), 0.0)
    return centred / np.sqrt(np.where(count >= 2, count - 1, np.nan))


def variation(values: np.ndarray) -> np.ndarray:
    """The coefficient of variation of the finite values along the first axis."""
    mean = np.abs(mean_of_known(values))
    return np.linalg.norm(deviations(values), axis=0) / np.where(mean > 0, mean, np.nan)

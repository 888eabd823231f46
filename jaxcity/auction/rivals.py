"""A few bidders that stand in for many."""

import numpy as np

from jaxcity.auction.bidders import Bidders


def sample_rivals(bidders: Bidders, types: int, rows: int, each: int, seed: int) -> np.ndarray:
    """``each`` rivals of every type for every row, drawn with replacement by their counts."""
    random = np.random.default_rng(seed)
    draws = []
    for kind in range(types):
        members = np.flatnonzero(bidders.kinds == kind)
        chances = bidders.counts[members] / bidders.counts[members].sum()
        draws.append(random.choice(members, (rows, each), p=chances))
    return np.concatenate(draws, axis=1)


def representatives(
    bidders: Bidders, traits: np.ndarray, most: int, *, match: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The traits and log counts of at most ``most`` bidders of each type, with the same logsum.

    One set serves every dwelling, because noise that differs between dwellings would pull gamma
    towards 0. With ``match`` it has each type's exact mean and covariance, so that the logsum of
    linear bids is right to second order.
    """
    chosen, counts = [], []
    for kind in np.unique(bidders.kinds):
        members = (bidders.kinds == kind) & (bidders.counts > 0)
        own, mass = traits[members], bidders.counts[members]
        if len(own) > most:
            marks = (np.arange(most) + 0.5) / most * mass.sum()
            picked = own[np.searchsorted(np.cumsum(mass), marks)]
            own = _with_moments(picked, own, mass) if match else picked
            mass = np.full(most, mass.sum() / most)
        chosen.append(own)
        counts.append(mass)
    return np.concatenate(chosen), np.log(np.concatenate(counts))


def _with_moments(picked: np.ndarray, population: np.ndarray, mass: np.ndarray) -> np.ndarray:
    mean = np.average(population, axis=0, weights=mass)
    covariance = np.atleast_2d(np.cov(population.T, aweights=mass, bias=True))
    varies = np.ptp(population, axis=0) > 0
    scale = np.where(varies, np.sqrt(np.diag(covariance)), 1.0)
    centred = (picked - picked.mean(axis=0)) / scale
    whitened = centred @ _power(centred.T @ centred / len(centred), -0.5)
    return mean + whitened @ _power(covariance / np.outer(scale, scale), 0.5) * scale


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a symmetric matrix, within the directions that have any variance."""
    roots, axes = np.linalg.eigh(matrix)
    kept = roots > 1e-10
    return axes[:, kept] * roots[kept] ** power @ axes[:, kept].T

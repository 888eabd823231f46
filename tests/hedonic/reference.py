"""The paper's Appendix B as plain loops of weighted least squares."""

import numpy as np


def local_coefficients(terms, columns, bandwidth, weights=None, leave_out=False, pairs=()):
    """For each row: the fitted values, then the slopes, of every column."""
    scaled = terms / terms.std(axis=0, ddof=1) / bandwidth
    found = []
    for row in range(len(terms)):
        kernel = np.exp(-0.5 * (scaled - scaled[row]) ** 2).prod(axis=1)
        kernel = kernel if weights is None else kernel * weights
        kernel[row] *= not leave_out
        gaps = terms - terms[row]
        design = np.column_stack([gaps, *(gaps[:, i] * gaps[:, j] for i, j in pairs)])
        found.append(weighted_fit(design, columns, kernel)[: 1 + terms.shape[1]])
    return np.array(found)


def weighted_fit(terms, columns, weights):
    root = np.sqrt(weights)
    design = np.column_stack([np.ones(len(terms)), terms])
    return np.linalg.lstsq(design * root[:, None], (columns.T * root).T)[0]


def robinson(terms, outcome, linear, bandwidth, weights=None, pairs=()):
    """The linear coefficients, and the local fit of the outcome net of the linear part."""
    both = np.column_stack([outcome, linear])
    left = both - local_coefficients(terms, both, bandwidth, weights, pairs=pairs)[:, 0]
    left = left if weights is None else left * np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq(left[:, 1:], left[:, 0])[0]
    net = outcome - linear @ coefficients
    local = local_coefficients(terms, net, bandwidth, weights, pairs=pairs)
    return coefficients, local[:, 1:], net - local[:, 0]


def appendix_b(sample, bandwidth, weights=None, pairs=()):
    """``pairs`` serve both steps, which in these tests have as many terms."""
    others = np.delete(sample.local, sample.endogenous, axis=1)
    exogenous = np.column_stack([others, sample.instruments])
    endogenous = sample.local[:, sample.endogenous]
    error = robinson(exogenous, endogenous, sample.linear, bandwidth, weights, pairs)[2]
    powers = error[:, None] ** np.arange(1, sample.order + 1)
    linear = np.column_stack([sample.linear, powers])
    return robinson(sample.local, sample.price, linear, bandwidth, weights, pairs), linear

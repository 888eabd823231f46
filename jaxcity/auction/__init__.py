"""Bid functions from who lives where and at what price (Hurtubia and Bierlaire, 2013)."""

from jaxcity.auction.estimator import fit
from jaxcity.auction.likelihoods import (
    ellickson_log_likelihood,
    latent_log_likelihood,
    lerman_kern_log_likelihood,
)
from jaxcity.auction.model import Model
from jaxcity.auction.result import Forecast
from jaxcity.auction.simulation import predict
from jaxcity.auction.synthetic import SyntheticDwellings, simulate, simulate_dwellings
from jaxcity.auction.terms import BidFunction
from jaxcity.auction.validation import Validation, validate

__all__ = [
    "BidFunction",
    "Forecast",
    "Model",
    "SyntheticDwellings",
    "Validation",
    "ellickson_log_likelihood",
    "fit",
    "latent_log_likelihood",
    "lerman_kern_log_likelihood",
    "predict",
    "simulate",
    "simulate_dwellings",
    "validate",
]

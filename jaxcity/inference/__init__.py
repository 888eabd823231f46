"""Estimators, covariances and the table of estimates that all models share."""

from jaxcity.inference.covariance import Classical, Clustered, Conley, Robust
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.regression import regress

__all__ = ["Classical", "Clustered", "Conley", "Estimates", "Robust", "regress"]

"""Fixed points with their derivative, pairwise kernels and optimisers."""

from jaxcity.numerics.fixed_point import Solver, fixed_point
from jaxcity.numerics.geometry import Points, Speeds
from jaxcity.numerics.precision import allow_float32

__all__ = ["Points", "Solver", "Speeds", "allow_float32", "fixed_point"]

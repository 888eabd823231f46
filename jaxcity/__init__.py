"""A differentiable engine for urban economics.

Import a model by name, as in ``from jaxcity import city``. Importing changes no JAX setting.
"""

from jaxcity.errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    JaxcityError,
    JaxcityWarning,
)

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "IdentificationError",
    "InputError",
    "JaxcityError",
    "JaxcityWarning",
    "__version__",
]

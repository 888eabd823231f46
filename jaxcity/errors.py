"""The errors and the warning that jaxcity raises. A message gives the cause, then a remedy."""

import warnings
from collections.abc import Iterable


class JaxcityError(Exception):
    """The base of every error that jaxcity raises on purpose."""

    exit_code = 1


class InputError(JaxcityError, ValueError):
    """Bad data, an impossible parameter or wrong usage."""

    exit_code = 2


class ConvergenceError(JaxcityError):
    """A solver or an optimiser found no answer that can be trusted."""

    exit_code = 3


class IdentificationError(JaxcityError):
    """The data does not identify a parameter."""

    exit_code = 3


class JaxcityWarning(UserWarning):
    """Something to know about a result. Commands print these and save them in the summary."""


def warn(message: str) -> None:
    warnings.warn(message, JaxcityWarning, stacklevel=3)


def name_some(items: Iterable[object], most: int = 5) -> str:
    """The first few ids or names, quoted, with a count of the rest."""
    names = list(items)
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"

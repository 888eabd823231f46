"""What each model gives the benchmark: designs, and one sample's intervals at a time."""

from collections.abc import Callable, Iterable
from typing import NamedTuple


class Interval(NamedTuple):
    """One sample's estimate of one quantity, with its 95 percent interval.

    Attributes:
        group: Intervals of one group share a row of the table, which shows their range.
        robust: The set allows for weak instruments, so it may cover more than 98 percent.
        scale: What the bias is a share of, where the truth is 0 or close to it.
    """

    quantity: str
    truth: float
    estimate: float
    lower: float
    upper: float
    group: str = ""
    robust: bool = False
    scale: float = float("nan")


# From a seed to that sample's intervals. A sample that raises a jaxcity error counts as a miss.
Sampler = Callable[[int], Iterable[Interval]]


class Study(NamedTuple):
    """One estimator on one design. ``prepare`` does the work that all samples share."""

    estimator: str
    design: str
    prepare: Callable[[], Sampler]

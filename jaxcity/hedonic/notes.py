"""What a fit says of its own method, under its tables."""

import numpy as np

from jaxcity.hedonic.curvature import MOST_CURVED_LOCALLY, is_continuous
from jaxcity.hedonic.outcomes import Stages
from jaxcity.hedonic.terms import Terms


def notes_on_errors(terms: Terms, draws: int, cluster: str | None) -> list[str]:
    notes = []
    if not terms.endogenous:
        notes.append("No instrument was given, so the prices are descriptive, not causal.")
    if draws:
        units = f"clusters by {cluster}" if cluster else "properties"
        notes.append(f"Local methods have errors from {draws:,} bootstrap draws of {units}.")
    return notes


def notes_on_smoothing(stages: Stages, degree: int | None) -> list[str]:
    """``stages`` are those behind the intervals and the second stage."""
    if degree == 1:
        return _on_the_paper(stages)
    shown = "local quadratic" if degree else "the paper's, local linear"
    notes = [
        f"Each property's slopes are {shown}. Corrected means add a spline in each term to a local "
        "quadratic, which removes most smoothing bias. A mean's test and interval are those of its "
        "corrected value."
    ]
    if stages.sample.curvature.shared:
        notes.append(
            f"With more than {MOST_CURVED_LOCALLY} continuous terms, each square and product has "
            "one coefficient for all properties."
        )
    if stages.tenants is not None:
        notes.append(
            "The second stage uses the local quadratic. Some bias remains where prices are far "
            "from quadratic, so compare it with a fit at half the bandwidth. The paper's estimate "
            "has much more, and can have the wrong sign."
        )
        if not is_continuous(np.asarray(stages.sample.local)).all():
            notes.append(
                "Dummies enter no product, so how their prices differ between properties, and how "
                "other prices differ with them, is still smoothed."
            )
    return notes


def _on_the_paper(stages: Stages) -> list[str]:
    notes = ["The estimates are the paper's, and no interval allows for their smoothing bias."]
    if stages.tenants is not None and stages.bandwidth > 0.25:
        # With normal terms, the local slope at z is the true slope near z / (1 + bandwidth²).
        kept = 1 / (1 + min(stages.bandwidth, 1e3) ** 2)
        notes.append(
            f"At this bandwidth, independent normal terms keep about {kept:.0%} of the differences "
            "between properties. With correlated terms the second stage can have the wrong sign."
        )
    return notes

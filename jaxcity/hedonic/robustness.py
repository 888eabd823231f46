"""How the prices depend on the bandwidth and on the decay rate: the paper's Tables 3 and C3."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from jaxcity.errors import InputError, warn
from jaxcity.hedonic.attributes import find_attributes
from jaxcity.hedonic.first_stage import leave_one_out_error
from jaxcity.hedonic.outcomes import Stages, mean_of_known, variation
from jaxcity.hedonic.places import AGGLOMERATION, potential, require_positive
from jaxcity.hedonic.terms import Terms, build_model
from jaxcity.numerics.precision import in_float64

BANDWIDTHS = (1.5, 2.0, 2.5)
DECAYS = (0.5, 1.0, 2.5, 5.0, 10.0)

_leave_one_out_error = jax.jit(leave_one_out_error)


@in_float64
def sensitivity(
    table: pd.DataFrame,
    terms: Terms,
    *,
    bandwidths: Sequence[float] = BANDWIDTHS,
    jobs: pd.DataFrame | None = None,
    decays: Sequence[float] | None = None,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """The first stage again, with a row for each decay rate, bandwidth and attribute.

    With ``jobs``, the column ``agglomeration`` is computed afresh at each of the ``decays``. Its
    scale then changes, so ``willingness_to_pay`` is for a standard deviation from the mean.
    """
    if jobs is None and decays is not None:
        raise InputError("Other decay rates need the jobs, to compute the potential again.")
    rates = [np.nan] if jobs is None else DECAYS if decays is None else decays
    if not len(bandwidths) or not len(rates):
        raise InputError("Give at least one bandwidth and one decay rate.")
    for bandwidth in bandwidths:
        require_positive("bandwidth", bandwidth)
    rows: list[Mapping[str, object]] = []
    for decay in rates:
        if progress:
            progress("bandwidths" if jobs is None else f"decay {decay:g}")
        if jobs is not None:
            table = potential(table.drop(columns=AGGLOMERATION, errors="ignore"), jobs, decay=decay)
        try:
            rows += [{"decay": decay, **row} for row in _over_bandwidths(table, terms, bandwidths)]
        except InputError as error:
            if jobs is None:
                raise
            raise InputError(f"At a decay of {decay:g}: {error}") from None
    frame = pd.DataFrame(rows)
    if frame["singular"].any():
        warn(
            "Some rows of the sensitivity table leave out singular local regressions. Its column "
            "'singular' counts them."
        )
    return frame


def _over_bandwidths(
    table: pd.DataFrame, terms: Terms, bandwidths: Sequence[float]
) -> Iterator[dict[str, object]]:
    model = build_model(table, terms)
    attributes = find_attributes(table, model, {})
    for bandwidth in bandwidths:
        stages = Stages(model.sample, bandwidth, attributes)
        prices = stages.prices(stages.first())
        error = float(_leave_one_out_error(model.sample, np.float64(bandwidth)))
        for k, attribute in enumerate(attributes):
            price, alpha, _ = mean_of_known(prices[:, k])
            yield {
                "bandwidth": float(bandwidth),
                "attribute": attribute.name,
                "implicit_price": price,
                "alpha": alpha,
                "alpha_variation": float(variation(prices[:, k, 1])),
                "willingness_to_pay": alpha * attribute.worth()[1],
                "leave_one_out_error": error,
                "singular": int(np.isnan(prices[:, k, 1]).sum()),
            }

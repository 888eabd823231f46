"""What a fitted model keeps of its estimates' error, to draw other models that fit the data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class SamplingError(NamedTuple):
    """The error of the parameters, and of the sizes of new firms.

    Attributes:
        covariance: A row and a column for each parameter, by name.
        degrees_of_freedom: One less than the clusters, or None for independent firms.
        birth_sizes: For each table of sizes at birth, the standard error of the log of its mean.
    """

    covariance: pd.DataFrame
    degrees_of_freedom: int | None
    birth_sizes: Mapping[str, float]

    def taking_as_known(self, names: Collection[str]) -> "SamplingError":
        free = ~self.covariance.index.isin(list(names))
        return self._replace(covariance=self.covariance * np.outer(free, free))

    def among(self, names: Sequence[str]) -> np.ndarray:
        return self.covariance.reindex(index=names, columns=names, fill_value=0.0).to_numpy()

    def to_json(self) -> dict[str, Any]:
        return {
            "parameters": list(self.covariance.index),
            "covariance": self.covariance.to_numpy().tolist(),
            "degrees_of_freedom": self.degrees_of_freedom,
            "birth_sizes": dict(self.birth_sizes),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "SamplingError":
        names, freedom = saved["parameters"], saved["degrees_of_freedom"]
        matrix = np.array(saved["covariance"], float)
        births = {sector: float(error) for sector, error in saved["birth_sizes"].items()}
        sound = np.isfinite([*matrix.flat, *births.values()]).all() and np.diag(matrix).min() >= 0
        if not (sound and len(set(names)) == len(names) and (freedom is None or freedom >= 1)):
            raise ValueError("sampling_error")
        return cls(pd.DataFrame(matrix, index=names, columns=names), freedom, births)

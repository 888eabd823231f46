"""The second stage (10): which kinds of tenant value an attribute."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcity._tables import labels, numbers, positions, require_columns, source, unique_ids
from jaxcity.errors import InputError, warn
from jaxcity.inference.covariance import Clustered
from jaxcity.inference.formula import build_design, variables_in
from jaxcity.inference.regression import regress


class Tenants(NamedTuple):
    """A row for each tenant: its traits after a constant, its property's row and its weight."""

    names: list[str]
    traits: np.ndarray
    row: np.ndarray
    weight: np.ndarray

    def preferences(self, alpha: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weighted least squares of the properties' alpha on the traits. NaN if not identified."""
        known = np.isfinite(alpha[self.row])
        root = np.sqrt(self.weight * weights[self.row])[known]
        traits = self.traits[known] * root[:, None]
        if len(traits) <= len(self.names):
            return np.full(len(self.names), np.nan)
        lengths = np.linalg.norm(traits, axis=0)
        lengths[lengths == 0] = 1.0
        left, sizes, right = np.linalg.svd(traits / lengths, full_matrices=False)
        kept = sizes > 1e-10
        values = right[kept].T @ (left[:, kept].T @ (alpha[self.row][known] * root) / sizes[kept])
        return np.where((np.abs(right[~kept]) > 1e-6).any(axis=0), np.nan, values / lengths)

    def conventional(self, alpha: np.ndarray) -> tuple[np.ndarray, float, int]:
        """The errors that treat alpha as data, clustered by property; R²; the tenants used."""
        known = np.isfinite(alpha[self.row])
        rows = self.row[known]
        if np.isnan(self.preferences(alpha, np.ones(len(alpha)))).any():
            return np.full(len(self.names), np.nan), np.nan, len(rows)
        fit = regress(
            alpha[rows],
            self.traits[known],
            names=self.names,
            weights=self.weight[known],
            errors=Clustered(rows),
        )
        return fit.std_errors, fit.statistics.get("r_squared", np.nan), len(rows)


def match_tenants(table: pd.DataFrame, traits: str, tenants: pd.DataFrame | None) -> Tenants:
    """Tenants from their own table, or else one for each row of the table of properties."""
    if tenants is None:
        frame, rows, weights = table, np.arange(len(table)), np.ones(len(table))
        if "id" in table.columns and table["id"].duplicated().any():
            warn(
                f"{source(table)} repeats some ids, and each row counts as a property. If the rows "
                "are tenants who share one, list each property once and give a table of tenants."
            )
    else:
        where = f"{source(tenants, 'The tenants')} names properties that {source(table)} lacks"
        rows = positions(labels(tenants, "property"), unique_ids(table), where)
        shares = np.ones(len(rows))
        if "weight" in tenants.columns:
            shares = numbers(tenants, "weight", "positive")
        weights = shares / np.bincount(rows, shares)[rows]
        borrowed = table.columns.intersection(variables_in(traits)).difference(tenants.columns)
        frame = tenants.assign(**{name: table[name].to_numpy()[rows] for name in borrowed})
    needed = variables_in(traits)
    require_columns(frame, needed)
    complete = frame[needed].notna().all(axis=1).to_numpy()
    if not complete.any():
        raise InputError(f"{source(frame)}: no row has all the traits {traits!r}. Use fewer.")
    if not complete.all():
        warn(
            f"{source(frame)}: {(~complete).sum():,} of {len(frame):,} rows lack a trait, and are "
            "left out of the second stage only."
        )
        if "id" not in frame.columns:  # messages should count the rows as the file does
            frame = frame.assign(id=[f"data row {row + 1}" for row in range(len(frame))])
    design = build_design(traits, frame[complete], constant=True)
    return Tenants(design.names, design.matrix, rows[complete], weights[complete])

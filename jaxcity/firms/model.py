"""A fitted model: formulas, named parameters and the sizes of new firms, all plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcity._results import Origin, Record, Result
from jaxcity.errors import InputError, name_some, option, worded
from jaxcity.firms.data.region import Settings, times_note
from jaxcity.firms.equations import EVENTS, Coefficients
from jaxcity.firms.sampling_error import SamplingError
from jaxcity.inference.estimates import Estimates
from jaxcity.inference.formula import Spec

POOLED = ""
# The index of an event that was never observed, at which its probability is 0.
_NEVER = -750.0


def parameter_name(event: str, term: str, sector: str = POOLED) -> str:
    return f"{event}:{term}[{sector}]" if sector else f"{event}:{term}"


@dataclass(frozen=True, kw_only=True)
class Model(Result):
    """The result of `fit` and of `calibrate`, which `simulate` and `forecast` run forward.

    Attributes:
        parameters: A sector uses ``EVENT:TERM[SECTOR]`` if there is one, or else ``EVENT:TERM``.
        formulas: The terms of each event.
        sectors: The sectors that it was fitted on.
        birth_sizes: For a sector, or "" for the others, sizes and their shares.
        settings: How surroundings are measured.
        times_given: Whether it was fitted with a table of times.
        estimates: Of the fit, or of the calibrated parameters. A loaded or changed model has none.
        samples: The fit's observations and events, by event and sector.
        read_from: The files that it was loaded from, which no result made from it may replace.
        sampling_error: What a scenario's intervals need of the fit. ``model.json`` keeps it.
        estimated: Whether the parameters come from data, and so have an error, known or not.
    """

    command = "firms fit"

    parameters: Mapping[str, float]
    formulas: Mapping[str, Spec]
    sectors: Sequence[str]
    birth_sizes: Mapping[str, tuple[Sequence[float], Sequence[float]]]
    settings: Settings = Settings()
    times_given: bool = False
    estimates: Estimates | None = field(default=None, repr=False, compare=False)
    samples: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    read_from: tuple[Path, ...] = field(default=(), repr=False, compare=False)
    sampling_error: SamplingError | None = field(default=None, repr=False, compare=False)
    estimated: bool = field(default=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.read_from:
            # Saving a loaded model over its fit would lose the estimates.
            object.__setattr__(self, "_origin", Origin(paths=self.read_from))
        for name, value in self.parameters.items():
            signed = not name.startswith(("growth:sigma", "formation:rate"))
            if not math.isfinite(value) or (value < 0 and not signed):
                raise InputError(f"The parameter {name!r} cannot be {value}. Correct it.")
        for sizes, shares in self.birth_sizes.values():
            if not (
                len(sizes) == len(shares) > 0 and all(0 < v < np.inf for v in [*sizes, *shares])
            ):
                raise InputError("Sizes at birth and their shares must be positive, and as many.")

    def summary(self) -> str:
        """A fit's counts and shared parameters, a calibration's estimates, or else every value."""
        if self.estimates is None:
            lines = [
                f"A model of {len(self.sectors)} sectors, with no standard errors.",
                "",
                _text(self.tables()["parameters"]),
            ]
        elif self.samples is None:
            held = len(self.parameters) - len(self.estimates.names)
            lines = [self.estimates.summary(), f"The other {held} parameters were held."]
        else:
            lines = _fit_lines(self.estimates, self.samples, self.sectors)
        return "\n".join([*lines, times_note(self.times_given)])

    def tables(self) -> dict[str, pd.DataFrame]:
        """A fit's ``estimates`` and ``samples``. Any other model lists its ``parameters``."""
        tables = estimates_table(self.estimates)
        if self.estimates is not None and self.samples is not None:
            return tables | {"samples": self.samples}
        columns = {"parameter": list(self.parameters), "value": list(self.parameters.values())}
        return tables | {"parameters": pd.DataFrame(columns)}

    def record(self) -> Record:
        found = self.estimates
        facts = found.statistics | {"notes": found.notes} if found else {}
        return record_of(self, self.times_given, facts, found, with_model=True)

    def with_parameters(self, changes: Mapping[str, float]) -> "Model":
        """A copy with other values of some parameters.

        Args:
            changes: New values by name.

        Returns:
            The model, without estimates. A scenario's intervals take the new values as known.
        """
        self.require_parameters(list(changes))
        values, error = {**self.parameters, **changes}, self.sampling_error
        error = error and error.taking_as_known(changes)
        return replace(self, parameters=values, estimates=None, sampling_error=error)

    def require_parameters(self, names: Sequence[str]) -> None:
        """Refuse names that the model lacks.

        Args:
            names: Parameters, as `parameters` names them.
        """
        if unknown := [name for name in names if name not in self.parameters]:
            raise InputError(
                f"The model has no parameter {name_some(unknown)}. It has "
                f"{name_some(self.parameters, 20)}."
            )

    def to_json(self) -> dict[str, Any]:
        """The contents of ``model.json``."""
        return {
            "format": 1,
            "model": "firms",
            "parameters": dict(self.parameters),
            "formulas": {event: spec.to_json() for event, spec in self.formulas.items()},
            "sectors": list(self.sectors),
            "birth_sizes": {
                sector: {"sizes": list(sizes), "shares": list(shares)}
                for sector, (sizes, shares) in self.birth_sizes.items()
            },
            "settings": asdict(self.settings) | {"bands": list(self.settings.bands)},
            "times_given": self.times_given,
            "sampling_error": self.sampling_error and self.sampling_error.to_json(),
            "estimated": self.estimated,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Model":
        """A saved model.

        Args:
            saved: What `to_json` gave, or ``io.read_document(folder, "model.json")``.

        Returns:
            The model, without estimates. ``io.read_estimates(folder)`` has those.

        Examples:
            >>> import jaxcity
            >>> from jaxcity import firms, io
            >>> model = firms.simulate_register(years=1).model
            >>> files = jaxcity.save(model, "model", report=False)
            >>> firms.Model.from_json(io.read_document("model", "model.json")) == model
            True
        """
        try:
            if (saved["format"], saved["model"]) != (1, "firms"):
                raise KeyError("model")
            births, error = saved["birth_sizes"], saved.get("sampling_error")
            return cls(
                parameters={name: float(value) for name, value in saved["parameters"].items()},
                formulas={event: Spec.from_json(saved["formulas"][event]) for event in EVENTS},
                sectors=[str(sector) for sector in saved["sectors"]],
                birth_sizes={
                    s: (births[s]["sizes"], births[s]["shares"]) for s in [POOLED, *births]
                },
                settings=Settings(**saved["settings"] | {"bands": (*saved["settings"]["bands"],)}),
                times_given=bool(saved["times_given"]),
                read_from=getattr(saved, "read_from", ()),
                sampling_error=None if error is None else SamplingError.from_json(error),
                estimated=bool(saved.get("estimated", True)),
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            folder = worded(
                python="folder in which the result of firms.fit was saved",
                command=f"{option('out')} folder of `jaxcity firms fit`",
            )
            raise InputError(
                f"model.json is damaged, or is not a model of firms. Use the {folder}."
            ) from None


def record_of(
    model: Model,
    times_given: bool,
    facts: Mapping[str, Any],
    estimates: Estimates | None = None,
    *,
    with_model: bool = False,
) -> Record:
    """What every result saves of its model, before its own ``facts``."""
    about = {
        "formulas": {event: spec.terms for event, spec in model.formulas.items()},
        "settings": asdict(model.settings),
        "times": "table" if times_given else "coordinates",
    }
    return Record(
        facts={**about, **facts},
        parameters=model.parameters,
        covariance=estimates.covariance if estimates else None,
        documents={"model.json": model.to_json()} if with_model else {},
        estimates=estimates,
    )


def estimates_table(estimates: Estimates | None) -> dict[str, pd.DataFrame]:
    return {"estimates": estimates.to_frame()} if estimates else {}


def _fit_lines(estimates: Estimates, samples: pd.DataFrame, sectors: Sequence[str]) -> list[str]:
    table, counts = estimates.to_frame(), samples.groupby("event")["events"].sum()
    own = table["parameter"].str.endswith(tuple(f"[{sector}]" for sector in sectors))
    return [
        f"{estimates.observations:,} firm-years in {len(sectors)} sectors: "
        f"{counts['exit']:,} exits, {counts['move']:,} moves, {counts['formation']:,} births.",
        "",
        _text(table[~own][["parameter", "estimate", "std_error"]]),
        "",
        f"{own.sum()} more parameters, by sector, are in estimates.csv.",
        *estimates.notes,
    ]


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.4g}".format, na_rep="")


def parameter_positions(model: Model, sectors: Sequence[str]) -> Coefficients:
    """For each coefficient and sector, its position in ``parameter_vector``."""
    known = {name: position for position, name in enumerate(model.parameters)}
    zero, never = len(known), len(known) + 1

    def find(event: str, term: str, sector: str) -> int:
        pooled = parameter_name(event, term)
        position = known.get(parameter_name(event, term, sector), known.get(pooled))
        if position is not None:
            return position
        if any(name.startswith(f"{pooled}[") for name in known):
            raise InputError(
                f"The model has no {pooled!r} for the sector {sector!r}, and no pooled one. Recode "
                "the sector, or fit on a register that has it."
            )
        return never if event in ("exit", "move") and term == "constant" else zero

    def table(event: str, terms: Sequence[str]) -> Any:
        found = [[find(event, term, sector) for term in terms] for sector in sectors]
        return np.array(found, int).reshape(len(sectors), len(terms))

    names = {event: ["constant", *model.formulas[event].names] for event in EVENTS}
    names["choice"] = model.formulas["choice"].names
    return Coefficients(
        **{event: table(event, terms) for event, terms in names.items()},
        **{name: table("growth", [name])[:, 0] for name in ("beta", "rho", "sigma")},
        formation=table("formation", ["rate"])[:, 0],
    )


def parameter_vector(model: Model) -> np.ndarray:
    return np.array([*model.parameters.values(), 0.0, _NEVER])


def coefficients_from(vector: Any, positions: Coefficients) -> Coefficients:
    """This can be traced."""
    vector = vector if isinstance(vector, np.ndarray) else jnp.asarray(vector)
    return Coefficients(*(vector[position] for position in positions))


def birth_tables(model: Model, sectors: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Sizes at birth and their cumulative shares, with a row of one length for each sector."""
    chosen = [model.birth_sizes.get(sector, model.birth_sizes[POOLED]) for sector in sectors]
    width = max(len(sizes) for sizes, _ in chosen)

    def padded(values: Any) -> np.ndarray:
        return np.pad(np.asarray(values, float), (0, width - len(values)), mode="edge")

    cumulative = np.array([padded(np.cumsum(shares)) for _, shares in chosen])
    return np.array([padded(sizes) for sizes, _ in chosen]), cumulative / cumulative[:, -1:]

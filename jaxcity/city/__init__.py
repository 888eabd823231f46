"""The general-equilibrium city of Ahlfeldt, Redding, Sturm and Wolf."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcity.city.equilibrium import solve
from jaxcity.city.flows import commuting_flows
from jaxcity.city.frames import from_frame, to_frame
from jaxcity.city.gradients import Gradient, gradient
from jaxcity.city.inversion import invert
from jaxcity.city.model import Baseline, City, Equilibrium, Params, Scenario, Status
from jaxcity.city.scenario_frames import scenario_from_frames
from jaxcity.city.simulate import simulate_locations
from jaxcity.city.tipping import Stability, stability
from jaxcity.city.uncertainty import ErrorBars, draw_outcomes, error_bars
from jaxcity.numerics.fixed_point import Solver
from jaxcity.numerics.geometry import Speeds
from jaxcity.numerics.transit import Lines

if TYPE_CHECKING:
    from jaxcity.city.calibration import Calibration, calibrate
    from jaxcity.city.choice import Choice
    from jaxcity.city.commuting_times import compare_commuting_times
    from jaxcity.city.did import fit_did
    from jaxcity.city.estimation import Survey, estimate
    from jaxcity.city.estimation_result import CityEstimates
    from jaxcity.city.experiment_simulator import simulate_division
    from jaxcity.city.floor_plan import FloorPlan, optimize_floor_space
    from jaxcity.city.gravity import fit_gravity
    from jaxcity.city.loss import calibrate_loss
    from jaxcity.city.optimization import optimize
    from jaxcity.city.wages import calibrate_epsilon

# These need SciPy and formulaic, which a solve does not, so they load on first use.
_ON_DEMAND = {
    "calibration": ["Calibration", "calibrate"],
    "choice": ["Choice"],
    "commuting_times": ["compare_commuting_times"],
    "did": ["fit_did"],
    "estimation": ["Survey", "estimate"],
    "estimation_result": ["CityEstimates"],
    "experiment_simulator": ["simulate_division"],
    "floor_plan": ["FloorPlan", "optimize_floor_space"],
    "gravity": ["fit_gravity"],
    "loss": ["calibrate_loss"],
    "optimization": ["optimize"],
    "wages": ["calibrate_epsilon"],
}

__all__ = [
    "Baseline",
    "Calibration",
    "Choice",
    "City",
    "CityEstimates",
    "Equilibrium",
    "ErrorBars",
    "FloorPlan",
    "Gradient",
    "Lines",
    "Params",
    "Scenario",
    "Solver",
    "Speeds",
    "Stability",
    "Status",
    "Survey",
    "calibrate",
    "calibrate_epsilon",
    "calibrate_loss",
    "commuting_flows",
    "compare_commuting_times",
    "draw_outcomes",
    "error_bars",
    "estimate",
    "fit_did",
    "fit_gravity",
    "from_frame",
    "gradient",
    "invert",
    "optimize",
    "optimize_floor_space",
    "scenario_from_frames",
    "simulate_division",
    "simulate_locations",
    "solve",
    "stability",
    "to_frame",
]


def __getattr__(name: str) -> Any:
    for module, names in _ON_DEMAND.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

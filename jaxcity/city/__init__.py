"""The general-equilibrium city of Ahlfeldt, Redding, Sturm and Wolf."""

from jaxcity.city.calibration import Calibration, calibrate
from jaxcity.city.choice import Choice
from jaxcity.city.commuting_times import compare_commuting_times
from jaxcity.city.did import fit_did
from jaxcity.city.equilibrium import solve
from jaxcity.city.estimation import Survey, estimate
from jaxcity.city.estimation_result import CityEstimates
from jaxcity.city.experiment_simulator import simulate_division
from jaxcity.city.floor_plan import FloorPlan, optimize_floor_space
from jaxcity.city.flows import commuting_flows
from jaxcity.city.frames import from_frame, to_frame
from jaxcity.city.gradients import Gradient, gradient
from jaxcity.city.gravity import fit_gravity
from jaxcity.city.inversion import invert
from jaxcity.city.loss import calibrate_loss
from jaxcity.city.model import Baseline, City, Equilibrium, Params, Scenario, Status
from jaxcity.city.optimization import optimize
from jaxcity.city.scenario_frames import scenario_from_frames
from jaxcity.city.simulate import simulate_locations
from jaxcity.city.tipping import Stability, stability
from jaxcity.city.uncertainty import ErrorBars, draw_outcomes, error_bars
from jaxcity.city.wages import calibrate_epsilon
from jaxcity.numerics.fixed_point import Solver
from jaxcity.numerics.geometry import Speeds
from jaxcity.numerics.transit import Lines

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

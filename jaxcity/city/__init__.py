"""The general-equilibrium city of Ahlfeldt, Redding, Sturm and Wolf."""

from jaxcity.city.commuting_times import compare_commuting_times
from jaxcity.city.did import fit_did
from jaxcity.city.equilibrium import solve
from jaxcity.city.flows import commuting_flows
from jaxcity.city.frames import from_frame, to_frame
from jaxcity.city.gravity import fit_gravity
from jaxcity.city.inversion import invert
from jaxcity.city.model import Baseline, City, Equilibrium, Params, Scenario, Status
from jaxcity.city.scenario_frames import scenario_from_frames
from jaxcity.city.simulate import simulate_locations
from jaxcity.numerics.fixed_point import Solver
from jaxcity.numerics.geometry import Speeds
from jaxcity.numerics.transit import Lines

__all__ = [
    "Baseline",
    "City",
    "Equilibrium",
    "Lines",
    "Params",
    "Scenario",
    "Solver",
    "Speeds",
    "Status",
    "commuting_flows",
    "compare_commuting_times",
    "fit_did",
    "fit_gravity",
    "from_frame",
    "invert",
    "scenario_from_frames",
    "simulate_locations",
    "solve",
    "to_frame",
]

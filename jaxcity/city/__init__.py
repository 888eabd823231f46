"""The general-equilibrium city of Ahlfeldt, Redding, Sturm and Wolf."""

from jaxcity.city.equilibrium import solve
from jaxcity.city.flows import commuting_flows
from jaxcity.city.frames import from_frame, to_frame
from jaxcity.city.inversion import invert
from jaxcity.city.model import Baseline, City, Equilibrium, Params, Scenario, Status
from jaxcity.city.scenario_frames import scenario_from_frames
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
    "from_frame",
    "invert",
    "scenario_from_frames",
    "solve",
    "to_frame",
]

"""Where each public name lives."""

# ruff: noqa: F401
from dplast.convergence.converge import converge
from dplast.convergence.result import Convergence
from dplast.fitting.fit import fit
from dplast.fitting.result import Fit
from dplast.fracture.problem import Fracture
from dplast.heat.problem import Heat, Temperature
from dplast.loads.ramp import Ramp
from dplast.materials.diffusivity import Diffusivity, StrainDependence
from dplast.materials.hardening import (
    LinearHardening,
    PerfectPlasticity,
    SwiftHardening,
    TabulatedHardening,
    VoceHardening,
)
from dplast.materials.solid import Elasticity, Solid, Swelling
from dplast.materials.species import KineticTrap, OrianiTrap, Reaction, StressDrift
from dplast.materials.thermal import Arrhenius, ThermalExpansion
from dplast.mechanics.conditions import BodyForce, Displacement, Force, KField, Pressure, Traction
from dplast.mechanics.problem import Mechanics
from dplast.mechanics.rings import CrackTip
from dplast.mesh.domain import Domain
from dplast.mesh.line import line_mesh
from dplast.mesh.read import generate_mesh, read_mesh
from dplast.output.history import History, read_history
from dplast.output.snapshot import Snapshot
from dplast.simulation import Simulation
from dplast.simulation.coupling import OneWay, TwoWay, Uncoupled
from dplast.simulation.stepping import Stepping
from dplast.transport.conditions import (
    Concentration,
    EquilibriumConcentration,
    Flux,
    Recombination,
    Sieverts,
    Source,
    SurfaceExchange,
)
from dplast.transport.problem import Transport

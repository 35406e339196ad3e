"""Where each public name lives."""

# ruff: noqa: F401
from dplast.conditions import (
    BodyForce,
    Concentration,
    Displacement,
    EquilibriumConcentration,
    Flux,
    Pressure,
    Source,
    SurfaceExchange,
    Traction,
)
from dplast.coupling import OneWay, TwoWay, Uncoupled
from dplast.loads import Ramp
from dplast.materials.diffusivity import Diffusivity, StrainDependence
from dplast.materials.hardening import (
    LinearHardening,
    PerfectPlasticity,
    SwiftHardening,
    TabulatedHardening,
    VoceHardening,
)
from dplast.materials.solid import Elasticity, Solid, Swelling
from dplast.materials.species import KineticTrap, OrianiTrap, StressDrift
from dplast.mechanics.problem import Mechanics
from dplast.mesh.domain import Domain
from dplast.mesh.read import generate_mesh, read_mesh
from dplast.output.history import History, read_history
from dplast.output.snapshot import Snapshot
from dplast.simulation import Simulation
from dplast.stepping import Stepping
from dplast.transport.problem import Transport

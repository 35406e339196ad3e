"""Kernels, reductions over ranks, solver options, and the protocol that every solver follows."""

from dplast.fem.body import Body
from dplast.fem.fields import Field, Inputs
from dplast.fem.fingerprint import Fingerprint
from dplast.fem.solver import Arrays, Cost, Problem, Sample, Solver

__all__ = ["Arrays", "Body", "Cost", "Field", "Fingerprint", "Inputs", "Problem", "Sample", "Solver"]

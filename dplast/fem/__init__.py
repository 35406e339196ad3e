"""Kernels, reductions over ranks, solver options, and the protocol that every solver follows."""

from dplast.fem.body import Body
from dplast.fem.fields import Field, Inputs
from dplast.fem.fingerprint import Fingerprint
from dplast.fem.places import DrivenLaw
from dplast.fem.solver import Arrays, Cost, Layout, Part, Problem, Sample, Solver
from dplast.fem.verdict import Attempt, StepRejected, Verdict, strictest

__all__ = [
    "Arrays", "Attempt", "Body", "Cost", "DrivenLaw", "Field", "Fingerprint", "Inputs", "Layout", "Part", "Problem",
    "Sample", "Solver", "StepRejected", "Verdict", "strictest",
]  # fmt: skip

"""Flow stress as a function ``(kappa, c)`` of equivalent plastic strain and concentration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np
import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.symbolic import Parameter, RuntimeValue, check_parameter, parameter
from dplast.tables import Column, increasing, read_table, table_columns


@dataclass(frozen=True)
class PerfectPlasticity:
    """A flow stress that does not harden."""

    yield_stress: Parameter

    def __post_init__(self) -> None:
        check_parameter("yield_stress", self.yield_stress, above=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        return parameter("yield_stress", self.yield_stress, c)


@dataclass(frozen=True)
class LinearHardening:
    """``yield_stress + modulus kappa``. For a uniaxial slope ``Et``, ``modulus = Et / (1 - Et/E)``."""

    yield_stress: Parameter
    modulus: Parameter

    def __post_init__(self) -> None:
        check_parameter("yield_stress", self.yield_stress, above=0)
        check_parameter("modulus", self.modulus, least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        return parameter("yield_stress", self.yield_stress, c) + parameter("modulus", self.modulus, c) * kappa


@dataclass(frozen=True)
class SwiftHardening:
    """``yield_stress (1 + kappa/reference_strain)^exponent``."""

    yield_stress: Parameter
    reference_strain: Parameter
    exponent: Parameter

    def __post_init__(self) -> None:
        check_parameter("yield_stress", self.yield_stress, above=0)
        check_parameter("reference_strain", self.reference_strain, above=0)
        check_parameter("exponent", self.exponent, least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        stretch = 1 + kappa / parameter("reference_strain", self.reference_strain, c)
        return parameter("yield_stress", self.yield_stress, c) * stretch ** parameter("exponent", self.exponent, c)


@dataclass(frozen=True)
class VoceHardening:
    """``saturation_stress - (saturation_stress - yield_stress) exp(-rate kappa)``."""

    yield_stress: Parameter
    saturation_stress: Parameter
    rate: Parameter

    def __post_init__(self) -> None:
        check_parameter("yield_stress", self.yield_stress, above=0)
        check_parameter("saturation_stress", self.saturation_stress, above=0)
        check_parameter("rate", self.rate, least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        initial = parameter("yield_stress", self.yield_stress, c)
        final = parameter("saturation_stress", self.saturation_stress, c)
        return final - (final - initial) * ufl.exp(-parameter("rate", self.rate, c) * kappa)


@dataclass(frozen=True)
class TabulatedHardening:
    """Straight lines through ``(plastic_strain, stress)``, level after the last, all times ``factor``."""

    plastic_strain: Sequence[float]
    stress: Sequence[float]
    factor: Parameter = 1.0

    def __post_init__(self) -> None:
        strain, stress = table_columns("TabulatedHardening", plastic_strain=self.plastic_strain, stress=self.stress)
        if strain[0] != 0 or min(stress) <= 0:
            raise InputError(
                "TabulatedHardening needs positive stresses from a plastic strain of 0, but starts at "
                f"({strain[0]:g}, {stress[0]:g}) and falls to {min(stress):g}. Give plastic strain first, not total "
                "strain, and start at the yield stress."
            )
        increasing("TabulatedHardening's plastic strains", strain)
        check_parameter("factor", self.factor, above=0)
        object.__setattr__(self, "plastic_strain", strain)
        object.__setattr__(self, "stress", stress)

    @classmethod
    def from_csv(
        cls,
        path: str | PathLike[str],
        columns: tuple[Column, Column] | None = None,
        *,
        factor: Parameter = 1.0,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> TabulatedHardening:
        """Read plastic strain and stress. ``columns`` picks two of several, by heading or by position from 0."""
        return cls(*read_table(path, columns, decimal, encoding, "strain"), factor)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        slopes = np.append(np.diff(self.stress) / np.diff(self.plastic_strain), 0)
        table = RuntimeValue(np.array([self.plastic_strain, self.stress, slopes]))

        def segment(first: int, end: int) -> Expr:
            if end - first == 1:
                return table[1, first] + table[2, first] * (kappa - table[0, first])
            middle = (first + end) // 2
            return ufl.conditional(kappa < table[0, middle], segment(first, middle), segment(middle, end))

        return parameter("factor", self.factor, c) * segment(0, len(slopes))

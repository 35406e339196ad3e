"""Flow stress as a function ``(kappa, c)`` of equivalent plastic strain and concentration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Self

import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.laws import Law, checked, parameters
from dplast.fem.lookup import piecewise_linear
from dplast.fem.symbolic import Parameter
from dplast.fem.text import of_dataclass
from dplast.materials.records import read_flow_curve, read_record
from dplast.materials.tensile import flow_curve
from dplast.tables.lists import increasing, table_columns
from dplast.tables.read import Column


@dataclass(frozen=True)
class PerfectPlasticity(Law):
    """A flow stress that does not harden."""

    yield_stress: Parameter = checked(above=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        return parameters(self, c).yield_stress


@dataclass(frozen=True)
class LinearHardening(Law):
    """``yield_stress + modulus kappa``. For a uniaxial slope ``Et``, ``modulus = Et / (1 - Et/E)``."""

    yield_stress: Parameter = checked(above=0)
    modulus: Parameter = checked(least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        p = parameters(self, c)
        return p.yield_stress + p.modulus * kappa


@dataclass(frozen=True)
class SwiftHardening(Law):
    """``yield_stress (1 + kappa/reference_strain)^exponent``."""

    yield_stress: Parameter = checked(above=0)
    reference_strain: Parameter = checked(above=0)
    exponent: Parameter = checked(least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        p = parameters(self, c)
        return p.yield_stress * (1 + kappa / p.reference_strain) ** p.exponent


@dataclass(frozen=True)
class VoceHardening(Law):
    """``saturation_stress - (saturation_stress - yield_stress) exp(-rate kappa)``."""

    yield_stress: Parameter = checked(above=0)
    saturation_stress: Parameter = checked(above=0)
    rate: Parameter = checked(least=0)

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        p = parameters(self, c)
        return p.saturation_stress - (p.saturation_stress - p.yield_stress) * ufl.exp(-p.rate * kappa)


@dataclass(frozen=True)
class TabulatedHardening(Law):
    """Straight lines through ``(plastic_strain, stress)``, level after the last, all times ``factor``."""

    plastic_strain: Sequence[float]
    stress: Sequence[float]
    factor: Parameter = checked(1.0, above=0)
    necking_strain: float | None = field(default=None, init=False, compare=False)  # where a tensile test ended it

    __repr__ = of_dataclass

    def __post_init__(self) -> None:
        strain, stress = table_columns("TabulatedHardening", plastic_strain=self.plastic_strain, stress=self.stress)
        if strain[0] != 0 or min(stress) <= 0:
            raise InputError(
                "TabulatedHardening needs positive stresses from a plastic strain of 0, but starts at "
                f"({strain[0]:g}, {stress[0]:g}) and falls to {min(stress):g}. Give plastic strain first, not total "
                "strain, and start at the yield stress."
            )
        increasing("TabulatedHardening's plastic strains", strain)
        super().__post_init__()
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
        sheet: str | int | None = None,
        units: tuple[str | None, str | None] | None = None,
    ) -> Self:
        """Read plastic strain and stress from a text file or a workbook.

        ``columns`` picks them, by heading or position from 0, and ``units`` gives their units, if headings do not.
        """
        options = {"columns": columns, "sheet": sheet, "units": units, "decimal": decimal, "encoding": encoding}
        _, strain, stress = read_flow_curve(path, **options)
        return cls(strain.tolist(), stress.tolist(), factor)

    @classmethod
    def from_tensile_test(
        cls,
        record: str | PathLike[str] | tuple[Any, Any],
        young: float | None = None,
        *,
        columns: tuple[Column, Column] | None = None,
        factor: Parameter = 1.0,
        decimal: str | None = None,
        encoding: str | None = None,
        area: float | None = None,
        gauge_length: float | None = None,
        sheet: str | int | None = None,
        units: tuple[str | None, str | None] | None = None,
    ) -> Self:
        """The flow curve up to necking, from strain and stress in a text file, a workbook or a pair of arrays.

        A record of extension needs the ``gauge_length`` in its unit, and one of force needs the ``area``: stress is
        then in newtons over the unit of that. The elastic slope is measured from the record. ``young`` checks it, and
        stands in if the record has none.
        """
        options = {"columns": columns, "sheet": sheet, "units": units, "decimal": decimal, "encoding": encoding}
        strain, stress, _ = read_record(record, area, gauge_length, **options)
        curve = flow_curve(strain, stress, young)
        law = cls(curve.plastic_strain.tolist(), curve.stress.tolist(), factor)
        object.__setattr__(law, "necking_strain", law.plastic_strain[-1])
        return law

    def __call__(self, kappa: Expr, c: Expr) -> Expr:
        return parameters(self, c).factor * piecewise_linear(kappa, self.plastic_strain, self.stress)

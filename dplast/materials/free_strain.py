"""What swelling and thermal expansion have in common: a strain that is free of stress, and may differ by direction."""

from typing import Any, NamedTuple

import ufl
from ufl.classes import Expr

from dplast.errors import InputError
from dplast.fem.laws import call_law, parameters
from dplast.materials.tensors import resolved, turned


class FreeStrain(NamedTuple):
    """``mean`` in every direction, plus a 3 x 3 ``deviator``, which is UFL's zero if the law is isotropic."""

    mean: Any = 0
    deviator: Expr = ufl.zero(3, 3)

    def plus(self, other: "FreeStrain") -> "FreeStrain":
        return FreeStrain(self.mean + other.mean, self.deviator + other.deviator)

    def logarithmic(self, times: int) -> "FreeStrain":
        """The mean becomes ``ln(1 + times mean) / times``, and each direction keeps its share of it."""
        growth = times * self.mean
        small = abs(growth) < 1e-6
        ratio = ufl.conditional(small, 1 - growth / 2, ufl.ln(1 + growth) / ufl.conditional(small, 1, growth))
        return FreeStrain(ufl.ln(1 + growth) / times, ratio * self.deviator)


def proportional(law: Any, field: Expr, c: Expr) -> FreeStrain:
    """``coefficient (field - reference)``, from a law that has those two and an ``angle``."""
    name, p = f"{type(law).__name__}'s coefficient", parameters(law, c)
    given, change = resolved(name, law.coefficient, lambda value: call_law(name, value, c=c)), field - p.reference
    if not given.ufl_shape:
        return FreeStrain(given * change)
    if given.ufl_shape not in ((3,), (3, 3)):
        raise InputError(
            f"{name} has shape {given.ufl_shape}. A solid has three directions on any mesh, so give one value, "
            "three principal values or a 3 x 3 tensor."
        )
    tensor = turned(given, p.angle)
    return FreeStrain(ufl.tr(tensor) / 3 * change, ufl.dev(tensor) * change)

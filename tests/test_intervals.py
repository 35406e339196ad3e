"""Interval arithmetic on laws, against NumPy at many points."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from scipy.special import erf

from dplast.fem.interval_law import IntervalLaw, Shape
from dplast.fem.lookup import piecewise_linear

XS, YS = [-9, -1, 0, 0.1, 2, 3], [0, 2, -1, 4, 1, 1]
LAWS = {
    "bell": (lambda x, y: ufl.exp(-((x - y) ** 2)), lambda x, y: np.exp(-((x - y) ** 2))),
    "pole": (lambda x, y: y / x + x**-2, lambda x, y: y / x + x**-2),
    "waves": (lambda x, y: ufl.sin(3 * x) * ufl.cos(y), lambda x, y: np.sin(3 * x) * np.cos(y)),
    "tangent": (lambda x, y: ufl.tan(x), lambda x, y: np.tan(x)),
    "roots": (lambda x, y: ufl.sqrt(x) + ufl.ln(abs(y)), lambda x, y: np.sqrt(x) + np.log(abs(y))),
    "power": (lambda x, y: abs(x) ** y + x**3, lambda x, y: abs(x) ** y + x**3),
    "root as a power": (lambda x, y: x**0.5, lambda x, y: x**0.5),
    "steps": (lambda x, y: ufl.erf(x) * ufl.tanh(y) / ufl.cosh(x), lambda x, y: erf(x) * np.tanh(y) / np.cosh(x)),
    "clipped": (lambda x, y: ufl.min_value(x, ufl.max_value(-x, y)), lambda x, y: np.minimum(x, np.maximum(-x, y))),
    "branches": (
        lambda x, y: ufl.conditional(ufl.And(x > 0.2, ufl.Not(y >= x)), x * y, -x),
        lambda x, y: np.where((x > 0.2) & (y < x), x * y, -x),
    ),
    "tensors": (
        lambda x, y: ufl.det(ufl.outer(v := ufl.as_vector([x, y]), v) + ufl.Identity(2)),
        lambda x, y: 1 + x**2 + y**2,
    ),
    "table": (lambda x, y: piecewise_linear(x, XS, YS), lambda x, y: np.interp(x, XS, YS)),
}


@pytest.fixture(scope="module")
def symbols():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(1), "CG", 1)
    return fd.Function(space), fd.Function(space)


@pytest.mark.parametrize("name", LAWS)
@np.errstate(all="ignore")
def test_the_bounds_hold_every_value_and_are_exact_at_a_point(name, symbols):
    symbolic, numeric = LAWS[name]
    law, random = IntervalLaw(symbolic(*symbols)), np.random.default_rng(0)
    low, width = random.uniform(-4, 4, (2, 300)), 10 ** random.uniform(-3, 0.7, (2, 300))
    points = low[:, None] + width[:, None] * random.random((2, 200, 300))
    order = [int(each.whole is symbols[1]) for each in law.arguments.values()]
    values, (least, most) = numeric(*points), law([(low[i], low[i] + width[i]) for i in order])
    slack = 1e-12 * np.abs(values)
    assert (np.isnan(values) | ((least - slack <= values) & (values <= most + slack))).all()
    np.testing.assert_allclose(law([(points[i],) * 2 for i in order])[0], values, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("law", "turns", "shape"),
    [
        (lambda x, y: 3 * x * y - 1, False, Shape.STRAIGHT),
        (lambda x, y: ufl.conditional(y > 0, x / y, 0), False, Shape.STRAIGHT),
        (lambda x, y: x * (1 - x), True, Shape.RATIONAL),
        (lambda x, y: y * ufl.exp(-5 / x), False, Shape.GRADUAL),
        (lambda x, y: 1 / (1 + ufl.exp(x)), False, Shape.ABRUPT),
        (lambda x, y: ufl.conditional(x > 1, 2, 0), False, Shape.ABRUPT),
        (lambda x, y: ufl.conditional(x > 1, 2, x), True, Shape.ABRUPT),
        (lambda x, y: abs(x - y), True, Shape.ABRUPT),
    ],
)
def test_the_form_shows_what_is_monotone_and_what_is_gradual(law, turns, shape, symbols):
    law = IntervalLaw(law(*symbols))
    reduced = law.reduced(tuple(number for number, each in law.arguments.items() if each.whole is symbols[0]))
    assert (reduced.turns, reduced.shape) == (turns, shape)

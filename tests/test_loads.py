"""What a load does between the requested times is seen."""

import io
import re

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ELASTIC, YIELD, YOUNG, assert_close, bar, interval, long_on_two_ranks, run, warns

import dplast as dp
from dplast.loads.load import Load
from dplast.loads.nodal import NodalValue
from dplast.loads.survey import turns_of
from dplast.simulation import watch

TIMES = [0, 50, 200, 1000]
HARDENING = dp.Solid(ELASTIC, dp.LinearHardening(YIELD, 1e4))


def pulse(time):
    return 1.0 if 100 <= time <= 105 else 0.0


def closed(*conditions, domain=None, **options):
    return dp.Transport(domain or interval(50), dp.Diffusivity(1e-3), conditions, transient=True, **options)


LINEAR = {
    "function": pulse,
    "jumps": dp.Ramp([0, 100, 100, 105, 105], [0, 0, 1, 1, 0]),
    "slopes": dp.Ramp([0, 100, 101, 105, 106], [0, 0, 1, 1, 0]),
    "triangle": lambda t: max(1 - abs(t - 600) / 5, 0),
    "ends on a row": lambda t: float(195 < t < 200),
    "starts on a row": lambda t: float(200 <= t < 205),
    "a thousandth": lambda t: 6.25 * (333.3 < t < 334.1),
    "undefined once": lambda t: pulse(t) * (t - 125) / (t - 125),
    "cycles": dp.Ramp([0, 0, 0.1, 0.1, 0.3], [0, 5, 5, 0, 0]).repeat(10),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", LINEAR)
def test_a_pulse_delivers_its_exact_amount(name):
    history = run(transport=closed(dp.Source(LINEAR[name])), times=TIMES)
    assert_close(history["content"][-1], 5, 1e-9)
    assert history["substeps"].sum() < 150


def test_fixed_steps_deliver_a_linear_load_exactly():
    for condition in (dp.Source(lambda t: 5 * t), dp.Flux("left", dp.Ramp([0, 1, 2], [-10, -5, 0]))):
        history = run(transport=closed(condition), times=[2], stepping=dp.Stepping(tolerance=None))
        assert_close(history["content"], 10, 1e-10)
        assert history["substeps"][0] == 2


def test_a_smooth_pulse_and_one_on_a_slope():
    history = run(transport=closed(dp.Flux("left", lambda t: -np.exp(-(((t - 630) / 2) ** 2)))), times=TIMES)
    assert_close(history["content"][-1], 2 * np.sqrt(np.pi), 2e-3)
    history = run(transport=closed(dp.Source(lambda t: t / 1000 + pulse(t) / 1000)), times=TIMES)
    assert_close(history["content"][-1] - 500, 5e-3, 1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["factor", "branch", "constant", "conditional", "function"])
def test_a_pulse_in_an_expression(kind):
    domain = interval(50)
    shape, k, field = (
        2 * fd.SpatialCoordinate(domain.mesh)[0],
        fd.Constant(0),
        fd.Function(fd.FunctionSpace(domain.mesh, "CG", 1)),
    )
    loads = {
        "factor": lambda t: 3 * pulse(t) * shape / 3,
        "branch": lambda t: shape if pulse(t) else 0,
        "constant": lambda t: k.assign(pulse(t)) * shape,
        "conditional": lambda t: fd.conditional(abs(fd.Constant(t) - 102.5) < 2.5, shape, 0),
        "function": lambda t: field.assign(pulse(t)),
    }
    history = run(transport=closed(dp.Source(loads[kind]), domain=domain), times=TIMES)
    assert_close(history["content"][-1], 5, 1e-9)


@pytest.mark.parallel([1, 2])
@long_on_two_ranks
def test_a_source_that_travels_across_the_body():
    domain = interval(50)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    beam = dp.Source(lambda t: fd.exp(-(((x - 0.05 * (t - 620)) / 0.2) ** 2)))
    history = run(transport=closed(beam, domain=domain), times=TIMES)
    assert_close(history["content"][-1], 0.2 * np.sqrt(np.pi) / 0.05, 5e-3)


def test_a_peak_that_is_the_product_of_two_rising_and_falling_factors():
    domain = bar(HARDENING, "plane_stress", dp.Traction("top", y=0)).domain
    y, rollers = fd.SpatialCoordinate(domain.mesh)[1], [dp.Displacement("left", x=0), dp.Displacement("bottom", y=0)]
    mechanics = dp.Mechanics(
        domain, HARDENING, "plane_stress", [*rollers, dp.Traction("top", y=lambda t: 1200 * t * y * (1 - t))]
    )
    assert_close(run(mechanics, times=[0, 1])["kappa_max"][-1], 50 / 1e4, 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda load: closed(dp.Concentration("left", load), dp.Concentration("right", 0)),
        lambda load: closed(dp.SurfaceExchange("left", load, 1)),
        lambda load: closed(dp.SurfaceExchange("left", 0.1, load)),
        lambda load: closed(initial=-1, bounds=(lambda t: load(t) - 1, None)),
    ],
    ids=["concentration", "coefficient", "ambient", "bound"],
)
@pytest.mark.filterwarnings("ignore:At t = .* the bounds")
def test_a_function_acts_as_its_ramp_does_in_every_kind_of_load(make):
    found, expected = (
        run(transport=make(LINEAR[name]), times=[0, 200])["stored"][-1] for name in ("function", "jumps")
    )
    assert found == pytest.approx(expected, rel=1e-3)
    assert found > 1e-3


def test_a_surface_that_is_switched_on_and_off():
    """The half-space keeps the difference of two square roots."""
    history = run(transport=closed(dp.Concentration("left", pulse), domain=interval(400)), times=[0, 130])
    assert_close(history["content"][-1], 2 * np.sqrt(1e-3 / np.pi) * (np.sqrt(30) - np.sqrt(25)), 0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "load",
    [
        lambda t: 300 * pulse(t),
        lambda t: 300 * np.exp(-((t - 123.456) ** 2)),
        lambda t: max(300 - 200 * abs(t - 77.77), 0),
        dp.Ramp([0, 1e-8, 1e-8], [0, 300, 0]),
    ],
    ids=["jumps", "bell", "spike", "early"],
)
def test_a_peak_load_leaves_its_plastic_strain(load):
    history = run(bar(HARDENING, "plane_stress", dp.Traction("top", y=load)), times=[0, 1000])
    assert_close(history["kappa_max"][-1], 50 / 1e4, 1e-4)


def test_a_pulse_of_displacement_or_of_the_solids_concentration():
    plastic = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))
    history = run(bar(plastic, "plane_stress", dp.Displacement("top", y=lambda t: 2e-3 * pulse(t))), times=TIMES)
    assert_close(history["kappa_max"][-1], 2e-3 - YIELD / YOUNG, 1e-5)
    solid = dp.Solid(ELASTIC, dp.LinearHardening(lambda c: YIELD * (1 - 0.4 * c), 1e4))
    history = run(bar(solid, "plane_stress", dp.Traction("top", y=200), concentration=pulse), times=TIMES)
    assert_close(history["kappa_max"][-1], 50 / 1e4, 1e-5)


def test_a_jump_in_a_load_is_cut_like_a_step():
    plastic = dp.Solid(ELASTIC, dp.PerfectPlasticity(YIELD))
    mechanics = bar(plastic, "plane_stress", dp.Traction("top", y=dp.Ramp([0, 1, 1], [200, 200, 300])))
    with pytest.raises(dp.ConvergenceError, match=r"(?s)(50|49\.\d+) % of the jump in the loads at t = 1 .*collapse"):
        run(mechanics, times=[0, 2])


def test_a_load_without_turns_takes_no_more_steps():
    table = {0: 0.0, 1: 100.0, 2: 280.0}
    for load in (lambda t: 70 * t**2, lambda t: 17 * t**4, lambda t: 280 * np.tanh(30 * t), table.__getitem__):
        history = run(bar(HARDENING, "plane_stress", dp.Traction("top", y=load)), times=[0, 1, 2])
        assert history["substeps"].tolist() == [1, 1, 1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("max_step", [None, 40])
def test_fixed_steps_warn_of_a_pulse_that_they_miss(max_step):
    with warns("Source has a peak between t = 50 and 200"):
        run(transport=closed(dp.Source(pulse)), times=TIMES, stepping=dp.Stepping(tolerance=None, max_step=max_step))


def test_another_pulse_between_the_same_rows_is_another_problem(folder):
    def write(load, times):
        return dp.Simulation(transport=closed(dp.Source(load))).run(times, None, folder, True, progress=False)

    write(pulse, TIMES[:3])
    with pytest.raises(dp.InputError, match="other loads"):
        write(lambda t: 2 * pulse(t), TIMES)
    assert_close(write(pulse, TIMES)["content"][-1], 5, 1e-9)


@pytest.fixture(scope="module")
def space():
    return fd.FunctionSpace(interval(2).mesh, "CG", 1)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(start=st.integers(1, 980), width=st.integers(1000, 9000), size=st.integers(-20, 20), origin=st.integers(-2, 2))
def test_both_ends_of_any_pulse_of_a_thousandth_are_found(space, start, width, size, origin):
    on, off = origin + start / 1000, origin + start / 1000 + width / 1e6

    def load(time):
        return 10.0**size * (np.sin(3 * time) + 0.05 * (on < time < off))

    turns = turns_of(NodalValue(Load("pulse", load), space), origin, origin + 1)
    assert sorted(turn.after for turn in turns if turn.after > turn.before) == pytest.approx([on, off], abs=1e-14)


def test_ramps_with_jumps():
    ramp = dp.Ramp([0, 1, 1, 2], [0, 2, 5, 5])
    assert [ramp(time) for time in (0.5, 1, 3)] == [1, 5, 5]
    with pytest.raises(dp.InputError, match="three times"):
        dp.Ramp([0, 1, 1, 1], [0, 1, 2, 3])
    with pytest.raises(dp.InputError, match="must increase, but 1 follows 2"):
        dp.Ramp([0, 2, 1], [0, 1, 2])
    twice = dp.Ramp([0, 0, 1, 1], [0, 1, 2, 0]).repeat(2)
    assert [twice(time) for time in (0.5, 1, 1.5, 2)] == [1.5, 1, 1.5, 0]


def shown(monkeypatch, terminal, **options):
    """What a run prints when each look at the clock finds it a second later."""
    stream, clock = io.StringIO(), iter(range(10**6))
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(watch, "monotonic", lambda: next(clock))
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    history = dp.Simulation(transport=closed(dp.Concentration("left", 1))).run([1000], **options)
    return stream.getvalue(), history["substeps"][0]


def test_progress_between_rows(monkeypatch):
    log, steps = shown(monkeypatch, terminal=False)
    lines = re.findall(r"^  t = \S+ of 1000, dt = \S+, about [\d:]+ left$", log, re.MULTILINE)
    assert 1 <= len(lines) < steps / 5
    assert ("\r" in log, "step 1/1" in log) == (False, True)
    screen, _ = shown(monkeypatch, terminal=True)
    assert len(re.findall(r"\rt = \S+ of 1000, dt = \S+ +\d+ %\|.*?\| [\d:]+ left", screen)) > steps / 5
    assert shown(monkeypatch, terminal=True, progress=False)[0] == ""

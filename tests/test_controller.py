"""The step controller, on verdicts that are formulas. It needs no mesh."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dplast.fem.verdict import Verdict, strictest
from dplast.simulation.controller import Controller, NoProgress


def march(controller, judge):
    """The accepted steps as (start, end), and the number of attempts. A verdict of None is a failure to converge."""
    steps, attempts = [], 0
    while not controller.finished:
        start, end = controller.position, controller.following
        attempts += 1
        assert attempts < 5000
        verdict = judge(start, end)
        if verdict is None and controller.last_attempt:
            break
        if verdict is None:
            controller.cut()
        elif controller.judge(verdict):
            steps.append((start, end))
    return np.array(steps), attempts


def test_without_errors_an_interval_is_one_step_or_equal_parts_of_the_longest():
    assert march(Controller(2, 5), lambda *_: Verdict())[0].tolist() == [[2, 5]]
    controller = Controller(0, 1, max_step=0.3)
    assert controller.reason == "max_step"
    np.testing.assert_allclose(np.diff(march(controller, lambda *_: Verdict())[0]), 0.25)


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(
    order=st.sampled_from([1, 2, 4]), count=st.integers(10, 300), unit=st.integers(-12, 12), first=st.integers(-6, 1)
)
def test_steps_settle_just_under_the_length_that_is_allowed(order, count, unit, first):
    end = 10.0**unit
    allowed = end / (count + 0.5)
    controller = Controller(0, end, suggested=end * 10**first)
    steps, attempts = march(controller, lambda a, b: Verdict(((b - a) / allowed) ** order, order, "the test"))
    assert (steps[0, 0], steps[-1, 1]) == (0, end)
    assert (steps[1:, 0] == steps[:-1, 1]).all()
    assert np.diff(steps).max() <= allowed * (1 + 1e-12)
    assert attempts <= 1.55 * end / allowed + 12
    assert attempts - len(steps) <= 2


def test_the_reason_is_that_of_the_verdict_that_shortened_the_step():
    controller = Controller(0, 1)
    assert "requested times" in controller.reason
    assert not controller.judge(Verdict(9, 2, "the front"))
    assert controller.reason == "the front"
    controller.cut()
    assert "did not converge" in controller.reason


def test_a_short_step_to_a_requested_time_does_not_shorten_the_next():
    controller = Controller(0, 1e-3, suggested=1)
    assert controller.judge(Verdict(1e-6, 2))
    assert controller.suggested == 1


@pytest.mark.parametrize("max_cuts", [0, 3, 10])
def test_failures_close_in_on_a_limit_until_the_cuts_are_used_up(max_cuts):
    controller = Controller(0, 1, max_cuts=max_cuts)
    _, attempts = march(controller, lambda a, b: Verdict() if b < 0.7 else None)
    assert 0.7 - 2.0**-max_cuts <= controller.position < 0.7
    assert attempts <= 2 * max_cuts + 1


def test_steps_grow_again_after_a_failure():
    steps, _ = march(Controller(0, 1), lambda a, b: None if a < 0.01 and b - a > 0.004 else Verdict())
    assert steps[-1, 1] == 1
    assert len(steps) <= 4 + math.ceil(math.log2(1 / 0.004))  # they double


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(count=st.integers(1, 9972))
def test_an_event_is_found_by_bisection(count):
    time = count / 9973

    def judge(start, end):
        if start < time <= end:
            return Verdict((end - start) / 1e-3, 1, "the event", event=True, jump=True)
        return Verdict()

    steps, attempts = march(Controller(0, 1), judge)
    [(start, end)] = steps[(steps[:, 0] < time) & (time <= steps[:, 1])]
    assert end - start <= 1e-3
    assert attempts <= 2 * math.ceil(math.log2(1e3))  # they halve, and then grow at least as fast


def test_a_jump_in_the_data_is_passed_and_an_error_that_never_falls_is_named():
    steps, attempts = march(Controller(0, 1), lambda a, b: Verdict(50 * (a < 0.3 <= b), 2))
    assert (steps[-1, 1], attempts < 200) == (1, True)
    with pytest.raises(NoProgress, match="the noise"):
        march(Controller(0, 1), lambda *_: Verdict(50, 2, "the noise"))


def test_the_strictest_verdict_decides_unless_the_state_has_jumped():
    slow, fast, over = Verdict(0.9, 1, "slow"), Verdict(0.9, 4, "fast"), Verdict(1.1, 4, "over")
    assert (strictest([fast, slow]), strictest([slow, over]), strictest([])) == (slow, over, Verdict())
    for overruling in (Verdict(0.1, jump=True), Verdict(ending="it broke")):
        assert strictest([over, overruling]) is overruling


def test_an_error_that_falls_more_slowly_than_its_order_costs_few_rejections():
    controller, rejections = Controller(0, 1), 0
    while not controller.judge(Verdict(3 * controller.length**0.3, 4)):
        rejections += 1
    assert rejections <= 3  # by its stated order it would take 17


@pytest.mark.parametrize("ratio", [math.nan, math.inf])
@pytest.mark.parametrize("event", [False, True])
def test_an_error_that_has_no_value_shortens_the_step_and_at_last_ends_the_run(ratio, event):
    def judge(start, end):
        return strictest([Verdict(0.5), Verdict(ratio if end - start > 0.01 else 0, 2, event=event)])

    assert np.diff(march(Controller(0, 1), judge)[0]).max() <= 0.01
    with pytest.raises(NoProgress):
        march(Controller(0, 1), lambda *_: Verdict(ratio, 2, event=event))


def test_a_plan_that_stops_short_is_followed_as_far_as_it_goes():
    controller = Controller(0, 2)
    controller.follow([0.25, 0.5], 1)
    assert march(controller, lambda *_: Verdict())[0].tolist() == [[0, 0.5], [0.5, 1], [1, 2]]

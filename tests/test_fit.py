"""dp.fit on models that are formulas, where least squares has closed forms."""

import os
import signal
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import curve_fit
from support import measured, warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
X = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(3).normal(size=len(X))


def fit(*arguments, **options):
    return dp.fit(*arguments, **{"workers": 1, "progress": False} | options)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(*arguments, **options)


def line(a, b):
    return a + b * X


def decay(height, rate):
    return height * np.exp(-rate * X)


@pytest.mark.parametrize("sigma", [None, 0.1, 0.05 + 0.03 * X], ids=["estimated", "one", "each"])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e20])
def test_a_line_has_the_errors_of_linear_regression(sigma, unit):
    deviation = np.broadcast_to(0.1 if sigma is None else sigma, X.shape)
    y = unit * (line(1, 2) + deviation * NOISE)
    design = np.column_stack([1 + 0 * X, X]) / deviation[:, None]
    values, [squares], *_ = np.linalg.lstsq(design, y / deviation)
    covariance = np.linalg.inv(design.T @ design) * (squares / 38 if sigma is None else unit**2)
    errors = np.sqrt(np.diag(covariance))
    result = fit(line, y, {"a": 0, "b": 5 * unit}, sigma=None if sigma is None else unit * sigma)
    np.testing.assert_allclose(list(result.values.values()), values, rtol=1e-6)
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=1e-6)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), rtol=1e-6)
    np.testing.assert_array_equal(result.predicted, line(**result.values))
    assert result.rms == pytest.approx(np.sqrt(np.mean((result.predicted - y) ** 2)) / y.max())
    assert (result.converged, result.undetermined, result.at_bounds, result.notes) == (True, [], [], [])
    at = np.array([[1, 2.0], [1, 9.0]])
    value, error = result.predict(lambda a, b: at @ [a, b])
    np.testing.assert_allclose([value, error], [at @ values, np.sqrt(np.diag(at @ covariance @ at.T))], rtol=1e-6)


@pytest.mark.parametrize("log", [(), "rate", ["height", "rate"]])
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parallel([1, 2])
def test_a_decay_from_a_poor_guess_agrees_with_scipy(log, workers):
    y = decay(3e21, 0.8) + 5e19 * NOISE
    values, covariance = curve_fit(lambda x, height, rate: decay(height, rate), X, y / 1e21, [3, 0.8])
    errors = np.sqrt(np.diag(covariance))
    result = fit(decay, y, {"height": 1e20, "rate": 6}, log=log, workers=workers)
    assert np.abs((np.array(list(result.values.values())) / [1e21, 1] - values) / errors).max() < 0.05
    np.testing.assert_allclose(list(result.errors.values()), errors * [1e21, 1], rtol=0.01)
    half_life, error = result.predict(lambda height, rate: np.log(2) / rate)
    assert isinstance(half_life, float)
    assert error / half_life == pytest.approx(errors[1] / values[1], rel=0.01)


def test_exact_data_give_the_exact_values():
    result = fit(decay, decay(3, 0.8).tolist(), {"height": 1, "rate": 2})
    assert result.values == pytest.approx({"height": 3, "rate": 0.8}, rel=1e-8)
    assert fit(decay, decay(3, 0.8), {"height": 3, "rate": 0.8}).values == {"height": 3, "rate": 0.8}


def test_each_experiment_is_weighted_by_its_own_scatter():
    """Both measure one slope, in different units and with different care."""
    deviations, other = np.array([0.01, 300]), np.random.default_rng(4).normal(size=len(X))
    data = [2 * X + deviations[0] * NOISE, 2000 * X + deviations[1] * other]
    result = fit(lambda slope: [slope * X, 1000 * slope * X], data, {"slope": 1})
    slope, [squares], *_ = np.linalg.lstsq(X[:, None], data[0])
    assert result.errors["slope"] == pytest.approx(np.sqrt(squares / 39 / (X @ X)), rel=0.06)
    assert abs(result.values["slope"] - slope[0]) < 0.1 * result.errors["slope"]
    assert [each.shape for each in result.predicted] == [X.shape] * 2
    figure = result.plot([X, X], xlabel="x", ylabel=["careful", "rough"])
    assert [ax.get_ylabel() for ax in figure.axes[:2]] == ["careful", "rough"]


def test_one_measurement_with_its_sigma_gives_one_parameter():
    result = fit(lambda rate: 1 / rate, 4.0, {"rate": 1}, sigma=0.04)
    assert (result.values["rate"], result.errors["rate"]) == pytest.approx((0.25, 0.0025), rel=1e-3)


def test_the_errors_cover_the_truth_as_often_as_they_claim():
    random, truth, misses = np.random.default_rng(0), {"height": 3, "rate": 0.8}, []
    for _ in range(200):
        result = quietly(decay, decay(**truth) + random.normal(0, 0.1, len(X)), {"height": 2, "rate": 1}, log="rate")
        misses += [abs(result.values[name] - truth[name]) / result.errors[name] for name in truth]
    for width, share in ((1, 0.676), (2, 0.947)):  # Student's distribution, with 38 degrees of freedom
        measured(f"share within {width}", found := np.mean(np.array(misses) < width))
        assert abs(found - share) < 3 * np.sqrt(share * (1 - share) / 200)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("log", [(), ("a", "b")])
def test_parameters_that_only_act_together_are_named(noise, log):
    with warns("cannot tell a and b apart"):
        result = fit(lambda a, b, r: decay(a * b, r), decay(6, 1) + noise * NOISE, {"a": 1, "b": 2, "r": 2}, log=log)
    alone = fit(decay, decay(6, 1) + noise * NOISE, {"height": 1, "rate": 2})
    assert (result.undetermined, result.errors["a"], result.converged) == (["a", "b"], np.inf, True)
    assert result.errors["r"] == pytest.approx(alone.errors["rate"], rel=0.03, abs=1e-9)
    assert result.predict(lambda a, b, r: a * b).error == pytest.approx(alone.errors["height"], rel=0.03, abs=1e-8)
    with warns("its error is infinite"):
        assert result.predict(lambda a, b, r: a / b).error == np.inf


def test_two_decays_that_are_nearly_alike_are_named():
    def model(h1, r1, h2, r2, level):
        return np.append(decay(h1, r1) + decay(h2, r2), np.full(40, level))

    y = model(1, 1, 1, 2, 1) + 0.01 * np.append(NOISE, NOISE[::-1])
    with warns("cannot tell"):
        result = fit(model, y, {"h1": 0.7, "r1": 0.8, "h2": 1.2, "r2": 2.5, "level": 2})
    assert {"h1", "h2"} <= set(result.undetermined)
    assert "level" not in result.undetermined
    assert "undetermined" in repr(result)


def test_a_parameter_without_effect_is_named_and_stays():
    with warns("do not determine idle"):
        result = fit(lambda a, b, idle: line(a, b), line(1, 2) + 0.1 * NOISE, {"a": 3, "b": 1, "idle": 7})
    assert (result.undetermined, result.values["idle"], result.errors["idle"]) == (["idle"], pytest.approx(7), np.inf)


@pytest.mark.parametrize("guess", [0.5, 1.5])
@pytest.mark.parametrize("log", [(), "b"])
def test_a_bound_is_never_passed_and_is_named(guess, log):
    def model(a, b):
        assert 0.5 <= b <= 1.5
        return line(a, b)

    y = line(1, 1.6) + NOISE
    result = quietly(model, y, {"a": 3, "b": guess}, bounds={"b": (0.5, 1.5), "a": (None, 9)}, log=log)
    assert (result.converged, result.at_bounds) == (True, ["b"])
    assert result.values == pytest.approx({"a": np.mean(y - 1.5 * X), "b": 1.5}, rel=0.01)
    assert "b is at its upper bound" in result.notes[0]
    assert result.predict(model).error[0] == pytest.approx(result.errors["a"])


@pytest.mark.parametrize("failure", [dp.ConvergenceError("no step"), ValueError("short"), np.nan * X, X[:3]])
@pytest.mark.parallel([1, 2])
def test_a_trial_that_fails_shortens_the_step(failure):
    failed = []

    def model(height, rate):
        if len(failed) < 2 and abs(rate - 2) > 0.05:
            failed.append(rate)
            if isinstance(failure, Exception):
                raise failure
            return failure
        return decay(height, rate)

    assert fit(model, decay(3, 0.8), {"height": 1, "rate": 2}).values["rate"] == pytest.approx(0.8)
    assert abs(failed[1] - 2) < abs(failed[0] - 2)


@pytest.mark.parallel([1, 2])
def test_a_fit_that_failures_hold_back_has_not_converged():
    def model(height, rate):
        if rate < 1.5:
            raise dp.ConvergenceError("No step converges.")
        return decay(height, rate)

    with warns("has not converged.*No step converges"):
        result = fit(model, decay(3, 0.8) + 0.01 * NOISE, {"height": 1, "rate": 2})
    assert not result.converged
    assert "NOT converged" in repr(result)
    with pytest.raises(dp.ConvergenceError):
        fit(model, decay(3, 0.8), {"height": 1, "rate": 1})


@pytest.mark.parametrize("workers", [1, 2][: MPI.COMM_WORLD.size])
@pytest.mark.parametrize("calls", [2, 8])
@pytest.mark.parallel([1, 2])
def test_ctrl_c_on_one_rank_gives_the_best_so_far(calls, workers):
    seen = []

    def model(height, rate):
        seen.append(np.sum((decay(height, rate) - decay(3, 0.8)) ** 2))
        if len(seen) == calls and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGINT)
        return decay(height, rate)

    with warns("interrupted"):
        result = fit(model, decay(3, 0.8), {"height": 1, "rate": 2}, workers=workers)
    assert not result.converged
    assert (np.sum((result.predicted - decay(3, 0.8)) ** 2) < 0.9 * seen[0]) == (calls == 8)
    assert np.isnan(result.errors["rate"]) == (calls == 2)
    assert fit(decay, decay(3, 0.8), result.values).converged


@pytest.mark.parametrize(
    ("y", "sigma", "message"),
    [
        (line(1, 2) + 0.3 * (X - 2) ** 2, None, "Neighbouring residuals are alike"),
        (line(1, 2) + 0.02 * np.exp(X) * NOISE, None, "scatter grows with the signal"),
        (line(1, 2) + 0.1 * NOISE, 0.01, "times sigma, so the errors have been enlarged"),
    ],
)
def test_errors_that_cannot_be_taken_as_they_are_get_a_warning(y, sigma, message):
    with warns(message):
        result = fit(line, y, {"a": 1, "b": 1}, sigma=sigma)
    assert result.errors == pytest.approx(quietly(line, y, {"a": 1, "b": 1}).errors)


@pytest.mark.parallel([1, 2])
def test_only_the_final_run_warns_and_progress_is_shown(capsys):
    def model(a, b):
        warnings.warn(f"b is {b:.1f}", dp.DplastWarning, stacklevel=1)
        return line(a, b)

    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(model, line(1, 2), {"a": 1, "b": 1}, progress=True, workers=None)
    first = MPI.COMM_WORLD.rank == 0
    assert [str(each.message) for each in caught] == ["b is 2.0"] * first
    assert ("fit: step 1" in capsys.readouterr().err) == first


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"guess": [1, 2]}, "guess must be a dict"),
        ({"guess": {"a": 1, "c": 2}}, "arguments are the parameters: a, c"),
        ({"guess": {"a": 1, "b": np.nan}}, "guess for b must be a finite number"),
        ({"bounds": {"c": (0, 1)}}, "bounds names 'c'"),
        ({"bounds": {"a": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"a": (1, 1)}}, "no room"),
        ({"bounds": {"a": 1}}, r"must be \(low, high\)"),
        ({"log": ["c"]}, "log names 'c'"),
        ({"log": "b", "guess": {"a": 1, "b": 0}}, "must be positive"),
        ({"measured": X[:-1]}, r"shape \(40,\), and must have \(39,\)"),
        ({"measured": [X, X]}, "for each of the 2 experiments"),
        ({"measured": np.append(X[1:], np.nan)}, "measured is nan at the index 39"),
        ({"measured": np.ma.masked_greater(X, 3)}, "measured has masked values"),
        ({"measured": "spectrum.csv"}, "must be an array of numbers"),
        ({"measured": [1, 2]}, "2 measurements cannot give 2 parameters"),
        ({"model": lambda a, b: None}, "result must be an array of numbers"),
        ({"model": lambda a, b: np.append(np.nan, X[1:])}, "no value at the start"),
        ({"sigma": 0}, "must be positive"),
        ({"sigma": [1, 2]}, "sigma has the shape"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(dp.InputError, match=message):
        fit(**{"model": line, "measured": X, "guess": {"a": 1, "b": 1}} | change)

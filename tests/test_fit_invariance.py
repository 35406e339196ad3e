"""What must not change a fit: the origin and the unit of the data, and the guess. And what it must own up to."""

import warnings

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import warns

import dplast as dp

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
X = np.linspace(0.1, 5, 40)
NOISE = np.random.default_rng(0).normal(size=len(X))


def fit(*arguments, **options):
    return dp.fit(*arguments, workers=1, progress=False, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(*arguments, **options)


def rise(a, b):
    return a * (1 - np.exp(-X / b))


def peak(a, b):
    return a * np.exp(-(((X - 2.5) / b) ** 2))


def decay(a, b):
    return a * np.exp(-b * X)


# The model, its data, sigma, and a part of each note that is due.
CASES = {
    "right": (rise, rise(2, 1) + 0.02 * NOISE, None, []),
    "wrong": (rise, rise(2, 0.3) + rise(2, 3) + 0.005 * NOISE, None, ["residuals are alike"]),
    "small peak": (peak, peak(0.1, 0.5) + 0.002 * NOISE, 0.002, []),
    "relative scatter": (decay, decay(2, 1) * (1 + 0.1 * NOISE), None, ["scatter grows"]),
    "two": (lambda a, b: [rise(a, b), peak(50 * a, b)], [rise(2, 1) + NOISE / 9, peak(100, 1) - NOISE], None, []),
    "one value": (lambda a, b: [rise(a, b), [a * b]], [rise(2, 1) + 0.02 * NOISE, [2.03]], None, ["2 is too short"]),
    "zeros": (lambda a, b: rise(a, b) - rise(2, 1) - 0.02 * NOISE, 0 * X, None, []),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(2))
def test_the_origin_and_the_unit_of_the_data_change_nothing(case, seed):
    model, data, sigma, notes = CASES[case]
    random = np.random.default_rng(seed)
    unit, origin = 10 ** random.uniform(-12, 20), (-1) ** seed * 10 ** random.uniform(2, 4)

    def moved(values):
        return [moved(np.array(each)) for each in values] if isinstance(values, list) else unit * (values + origin)

    guess = {"a": 1.3, "b": 0.8}
    plain = quietly(model, data, guess, sigma=sigma)
    other = quietly(lambda a, b: moved(model(a, b)), moved(data), guess, sigma=sigma and unit * sigma)
    assert plain.converged
    assert other.notes == plain.notes
    assert len(plain.notes) == len(notes)
    assert all(part in note for part, note in zip(notes, plain.notes, strict=True))
    assert all(abs(other.values[name] - plain.values[name]) < 1e-3 * plain.errors[name] for name in guess)
    assert other.errors == pytest.approx(plain.errors, rel=1e-3)


@pytest.mark.parametrize("origin", [0, 300, -1e5])
def test_a_prediction_has_the_error_of_its_gradient_at_any_origin(origin):
    result = fit(rise, rise(2, 1) + 0.002 * NOISE, {"a": 1, "b": 2})
    (a, b), errors = result.values.values(), np.array(list(result.errors.values()))
    gradient = errors * [0.1 * np.sin(20 * b), 2 * a * np.cos(20 * b)]
    found = result.predict(lambda a, b: origin + 0.1 * a * np.sin(20 * b))
    assert found.error == pytest.approx(np.sqrt(gradient @ result.correlation @ gradient), rel=1e-3)


@pytest.mark.parametrize("function", [lambda a, b: 300 + np.exp(200 * (b - 1)), lambda a, b: round(a, 1)])
def test_a_prediction_that_is_far_from_linear_says_so(function):
    result = fit(rise, rise(2, 1) + 0.02 * NOISE, {"a": 1, "b": 2})
    with warns("far from linear"):
        result.predict(lambda a, b: function(a, b) if b < 1.05 else function(a, 1.05))


@pytest.mark.parametrize("model", [rise, decay, peak])
@pytest.mark.parametrize("name", "ab")
@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("log", [(), ("a", "b")])
def test_a_guess_may_be_ten_thousand_times_off(model, name, factor, log):
    data, guess = model(2, 0.8) + 0.02 * NOISE, {"a": 3, "b": 1.2}
    values, covariance = curve_fit(lambda x, a, b: model(a, b), X, data, [2, 0.8])
    errors = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        result = fit(model, data, guess | {name: guess[name] * factor}, log=log)
    assert result.converged
    assert np.abs((np.abs(list(result.values.values())) - values) / errors).max() < 0.2
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=0.02)


def test_three_repeats_have_their_own_scatter_and_a_warning():
    repeats = np.array([0.9, 1.02, 1.11])
    with warns("Experiment 2 is too short to show its scatter"):
        result = fit(lambda a, b: [rise(a, 1), [b] * 3], [rise(2, 1) + 0.002 * NOISE, repeats], {"a": 1, "b": 2})
    assert result.errors["b"] == pytest.approx(repeats.std(ddof=1) / 3**0.5, rel=0.01)
    with warns("The experiment is too short"):
        fit(lambda b: [b] * 3, repeats, {"b": 2})
    assert fit(lambda b: [b] * 3, repeats, {"b": 2}, sigma=0.1).errors["b"] == pytest.approx(0.1 / 3**0.5)


@pytest.mark.parametrize(
    ("model", "message"),
    [(lambda a: 7.0, "does not change with the parameters"), (lambda a: 7.0 + 2 * (a > 1.1), "jumps with a")],
)
def test_a_fit_without_a_derivative_has_not_converged(model, message):
    result = quietly(model, 7.0, {"a": 1}, sigma=0.1)
    assert not result.converged
    assert message in result.notes[0]


def test_noise_in_the_model_does_not_pass_for_a_slope():
    def noisy(a, b):
        return rise(a, b) + 1e-5 * np.sin(1e9 * (a + b) * X)

    data = rise(2, 1) + 0.02 * NOISE
    guess = {"a": 1, "b": 2}
    assert fit(noisy, data, guess).errors == pytest.approx(fit(rise, data, guess).errors, rel=0.01)


@pytest.mark.parametrize("model", [lambda a, b: rise(round(a, 1), b), lambda a, b: rise(a, b).round(1)])
def test_a_model_with_stairs_has_not_converged(model):
    assert "jumps with" in quietly(model, rise(2, 1) + 0.01 * NOISE, {"a": 1, "b": 2}).notes[0]


def test_a_tiny_height_does_not_drive_the_other_parameter_over_a_pole():
    result = fit(lambda a, b: a * X / (b + X), 3 * X / (1.2 + X), {"a": 3e-4, "b": 1.2})
    assert result.values == pytest.approx({"a": 3, "b": 1.2})


def test_a_parameter_may_be_far_from_its_origin():
    data = peak(2, 0.8) + 0.02 * NOISE
    near = fit(lambda at: 2 * np.exp(-(((X - at) / 0.8) ** 2)), data, {"at": 2.2})
    far = fit(lambda at: 2 * np.exp(-(((X + 1.7e9 - at) / 0.8) ** 2)), data, {"at": 1.7e9 + 2.2})
    assert far.values["at"] - 1.7e9 == pytest.approx(near.values["at"], abs=0.2 * near.errors["at"])
    assert far.errors == pytest.approx(near.errors, rel=0.01)


def test_a_guess_from_which_the_search_runs_along_a_valley():
    strain = np.linspace(0.005, 0.3, 25)

    def voce(start, end, rate):
        return end - (end - start) * np.exp(-rate * strain)

    measured = voce(250, 500, 12) + np.random.default_rng(0).normal(0, 3, 25)
    guess = {"start": 250, "end": 5, "rate": 12}
    fit = dp.fit(voce, measured, guess, log=list(guess), workers=1, progress=False)
    assert abs(fit.values["end"] - 500) < 3 * fit.errors["end"] < 15


def test_noise_in_proportion_to_the_signal_is_nearly_always_pointed_out_and_even_noise_is_not():
    times, random = np.linspace(0.05, 3, 25), np.random.default_rng(0)

    def decay(height, rate):
        return height * np.exp(-rate * times)

    def warned(spread):
        measured = decay(2, 1.3) + spread * random.normal(size=25)
        with warnings.catch_warnings(action="ignore"):
            return bool(dp.fit(decay, measured, {"height": 1, "rate": 1}, workers=1, progress=False).notes)

    assert sum(warned(0.05 * decay(2, 1.3)) for _ in range(60)) >= 54
    assert sum(warned(0.05) for _ in range(60)) <= 1

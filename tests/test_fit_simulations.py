"""dp.fit on simulations. The data come from closed forms and from independent code."""

import os

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from support import ELASTIC, YOUNG, assert_close, bar, interval, measured, python, run

import dplast as dp
from dplast.fitting.record import Record
from dplast.simulation.supervisor import supervised

pytestmark = pytest.mark.filterwarnings("error::dplast.DplastWarning")
TIMES = np.linspace(0.04, 0.6, 15)


def series(D, level):
    """The flow through a slab of unit thickness."""
    n = np.arange(1, 60)[:, None]
    return D * level * (1 + 2 * ((-1.0) ** n * np.exp(-D * (n * np.pi) ** 2 * TIMES)).sum(axis=0))


def permeation(D, level, domain=None, **options):
    faces = [dp.Concentration("left", level), dp.Concentration("right", 0)]
    transport = dp.Transport(domain or dp.line_mesh(np.linspace(0, 1, 81)), dp.Diffusivity(D), faces, transient=True)
    return dp.Simulation(transport=transport).run(TIMES, **options)["flux_right"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("shared", [False, True])
def test_permeation_gives_the_fit_of_its_fourier_series(shared, folder, capsys):
    domain, data = interval(80) if shared else None, series(1, 2) + np.random.default_rng(0).normal(0, 0.04, 15)

    def model(D, level):
        (folder / f"{os.getpid()} {D} {level}").touch()
        return permeation(D, level, domain)

    guess = {"D": 1.3, "level": 1.5}
    result, exact = dp.fit(model, data, guess, log="D", workers=2), dp.fit(series, data, guess, progress=False)
    assert all(abs(result.values[name] - exact.values[name]) < 0.15 * exact.errors[name] for name in guess)
    assert_close(list(result.errors.values()), list(exact.errors.values()), 0.01)
    assert_close(result.predicted, permeation(**result.values, domain=domain, progress=False), 1e-8)
    said, ranks = capsys.readouterr().err, MPI.COMM_WORLD.size
    assert "substeps" not in said
    assert ("ranks share the model's mesh" in said) == (shared and ranks > 1 and MPI.COMM_WORLD.rank == 0)
    MPI.COMM_WORLD.barrier()
    calls = [file.name.split(" ", 1) for file in folder.iterdir()]
    assert len({process for process, _ in calls}) > 1
    assert (len(calls) == 2 * len({values for _, values in calls})) == (shared and ranks > 1)


def test_a_run_is_smooth_on_the_steps_of_another_and_leaves_them_if_they_are_too_long():
    def on_plan(D, plan, leniency=100):
        with supervised(record := Record(plan, leniency)):
            return permeation(D, 1, progress=False), record.taken

    middle, plan = on_plan(1, {})
    (above, same), (below, _) = on_plan(1.001, plan), on_plan(0.999, plan)
    assert same == plan
    slope = (series(1.001, 1) - series(0.999, 1)) / 0.002
    for found in ((above - middle) / 0.001, (middle - below) / 0.001):
        measured("error of the slope", error := np.abs(found - slope).max() / slope.max())
        assert error < 0.005
    found, taken = on_plan(1, {key: [1.0] for key in plan}, leniency=2)
    assert len(taken[1, 2]) > 1
    assert np.abs(found - series(1, 1)).max() < 0.005


@pytest.mark.long
def test_a_force_curve_and_a_permeation_transient_are_fitted_together():
    strains = np.linspace(0.0005, 0.01, 8)

    def model(D, yield_stress, modulus):
        solid = dp.Solid(ELASTIC, dp.LinearHardening(yield_stress, modulus))
        forces = run(bar(solid, "plane_stress", dp.Displacement("top", y=lambda t: t)), times=strains)["reaction_y_top"]
        return [forces, permeation(D, 2)]

    forces = np.minimum(YOUNG * strains, (250 + 9e3 * strains) / (1 + 9e3 / YOUNG))
    guess = {"D": 1.2, "yield_stress": 200, "modulus": 5e3}
    result = dp.fit(model, [forces, series(1, 2)], guess, sigma=[1, 0.01], progress=False)
    assert_close(list(result.values.values()), [1, 250, 9e3], 2e-3)


def test_an_output_folder_is_refused(folder):
    with pytest.raises(dp.InputError, match="Leave output out of the model"):
        dp.fit(lambda D: permeation(D, 2, output=folder), series(1, 2), {"D": 1})


def breaking_force(toughness):
    """The run ends when the bar breaks, and so its time is known only to within a short step."""
    mechanics = bar(dp.Solid(ELASTIC), "plane_stress", dp.Force("top", y=lambda t: t))
    return run(mechanics, times=[0, 1e4], fracture=dp.Fracture(mechanics.domain, toughness, 2.0, model="AT1"))["time"][
        -1
    ]


@pytest.mark.filterwarnings("ignore:.*too large for the length")
def test_a_time_of_failure_has_the_error_that_its_closed_form_has():
    """An AT1 bar breaks at the stress sqrt(3 E Gc / 8 l)."""
    fitted = dp.fit(lambda toughness: toughness, 4.0, {"toughness": 3}, sigma=0.04, progress=False)
    value, error = fitted.predict(breaking_force)
    assert_close(value, np.sqrt(3 * YOUNG * 4 / 16), 0.01)
    assert_close(error / value, 0.005, 0.05)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*too large for the length")
def test_a_toughness_is_fitted_to_a_time_of_failure():
    force = np.sqrt(3 * YOUNG * 4 / 16)
    result = dp.fit(breaking_force, force, {"toughness": 2}, sigma=0.02 * force, progress=False)
    assert result.converged
    assert_close(result.values["toughness"], 4, 0.01)
    assert_close(result.errors["toughness"], 0.16, 0.05)


@pytest.mark.long
def test_ctrl_c_ends_the_workers_and_the_script_goes_on(tmp_path):
    script = """if True:
        import os, signal, time, numpy as np, dplast as dp
        parent, x = os.getpid(), np.arange(9.0)
        def model(a, b):
            if os.getpid() != parent:
                os.killpg(0, signal.SIGINT) if a != 1 else None
                time.sleep(600)
            return a + b * x
        print("converged:", dp.fit(model, x, {"a": 1, "b": 2}, workers=2).converged)
    """
    code, output = python("-c", script, cwd=tmp_path)
    assert (code, "converged: False" in output, "Traceback" in output) == (0, True, False), output


T = np.linspace(310, 600, 30)
VERTICES = np.sin(np.linspace(0, np.pi / 2, 16))


def rates(energy, T):
    return 2e-3, 0.5, 1e8 * np.exp(-energy / (8.617333262e-5 * T))


def by_the_method_of_lines(energy, density):
    """A slab with full traps and one open face, heated at 0.1 K/s, on the same nodes."""
    lengths = np.diff(VERTICES)
    volumes = (lengths + np.append(0, lengths[:-1])) / 2

    def change(t, y):
        (c, held), (D, capture, release) = y[:-1].reshape(2, -1), rates(energy, 300 + 0.1 * t)
        flux = -D * np.diff(np.append(c, 0)) / lengths
        trapping = capture * c * (density - held) - release * held
        return np.concatenate([-np.diff(flux, prepend=0) / volumes - trapping, trapping, [-release * y[-1]]])

    start = np.concatenate([0 * volumes, np.full(len(VERTICES), density)])
    y = solve_ivp(change, (0, 3000), start, "BDF", (T - 300) / 0.1, rtol=1e-8, atol=1e-12).y
    D, _, release = rates(energy, T)
    return D * y[len(volumes) - 1] / lengths[-1] + lengths[-1] / 2 * release * y[-1]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::dplast.DplastWarning")
def test_on_spectra_from_another_code_the_errors_cover_the_truth_as_often_as_they_claim():
    domain, (D, capture, _) = dp.line_mesh(VERTICES), rates(0, 300)

    def spectrum(energy, density):
        trap = dp.KineticTrap(density, capture, dp.Arrhenius(1e8, energy, "eV"), 1)
        transport = dp.Transport(
            domain, dp.Diffusivity(D), [dp.Concentration("right", 0)], transient=True, traps=[trap]
        )
        return run(None, transport, (T - 300) / 0.1, temperature=dp.Ramp([0, 3000], [300, 600]))["flux_right"]

    truth, random, misses, count = {"energy": 0.8, "density": 1.0}, np.random.default_rng(0), [], 60
    exact = by_the_method_of_lines(**truth)
    for _ in range(count):
        data = exact + random.normal(0, 0.03 * exact.max(), len(T))
        result = dp.fit(spectrum, data, {"energy": 0.79, "density": 1.1}, log="density", workers=1, progress=False)
        assert result.converged
        misses += [abs(result.values[name] - truth[name]) / result.errors[name] for name in truth]
    for width, share in ((1, 0.674), (2, 0.945)):  # Student's distribution, with 28 degrees of freedom
        measured(f"share within {width}", found := np.mean(np.array(misses) < width))
        assert abs(found - share) < 3 * np.sqrt(share * (1 - share) / len(misses))


@pytest.mark.long
def test_a_yield_stress_is_fitted_to_a_collapse_load():
    """The runs fail, so their steps stop short. In plane strain the load is 2 / sqrt(3) of the yield stress."""

    def collapse_load(yield_stress):
        solid = dp.Solid(ELASTIC, dp.PerfectPlasticity(yield_stress))
        try:
            run(bar(solid, "plane_strain", dp.Traction("top", y=dp.Ramp([0, 1], [0, 400])), 2), times=[0, 1])
        except dp.ConvergenceError as collapse:
            return 400 * collapse.time
        return 400

    with pytest.warns(dp.DplastWarning, match="Plastic flow changes direction"):
        result = dp.fit(collapse_load, 300, {"yield_stress": 250}, sigma=1, workers=1, progress=False)
    assert result.converged
    assert_close(result.values["yield_stress"], 150 * 3**0.5, 0.003)
    assert_close(result.errors["yield_stress"], 3**0.5 / 2, 0.03)

"""From the record of a tensile test to a flow curve."""

from typing import NamedTuple

import numpy as np

from dplast.errors import InputError, check_number
from dplast.fem import parallel

_ROWS = 60  # of the flow curve, at most
# The elastic strain at the largest load: the least that is possible, the largest that is usual, and that is possible.
_LEAST, _USUAL, _MOST = 1e-4, 0.05, 0.15


class FlowCurve(NamedTuple):
    """With the record's elastic line, which has zero stress at the strain ``origin``."""

    plastic_strain: np.ndarray
    stress: np.ndarray
    slope: float
    origin: float


def flow_curve(strain: np.ndarray, stress: np.ndarray, young: float | None) -> FlowCurve:
    """From engineering strain and stress. It is smooth, never falls, and ends at the largest load."""
    from scipy.ndimage import median_filter

    if young is not None:
        check_number("young", young, above=0)
    if len(stress) < 5 or stress.max() <= -stress.min() or strain.max() <= -strain.min():
        raise InputError("A tensile test needs at least five rows, with strain and stress positive in tension.")
    scatter = _noise(strain), _noise(stress)
    if len(stress) >= 50:  # a spike is a row far from its neighbours; so is the last before a sudden break
        calm = [
            np.abs(x - median_filter(x, 5, mode="nearest")) <= 6 * noise + 0.02 * x.max()
            for x, noise in zip((strain, stress), scatter, strict=True)
        ]
        strain, stress = strain[calm[0] & calm[1]], stress[calm[0] & calm[1]]
    loading = strain >= np.maximum.accumulate(strain) - 8 * scatter[0]  # not in a loop of unloading
    strain, stress = strain[loading], stress[loading]
    # As many rows as it takes to average the noise down to 0.1 %.
    group = int(np.clip((scatter[1] / (1e-3 * stress.max())) ** 2, 1, max(len(stress) / 12, 1)))
    end = _necking(strain, stress, group)
    strain, stress = strain[:end], stress[:end]

    compliance, origin, doubt, fitted = _elastic_line(strain, stress, scatter[0], young)
    true_stress = stress * (1 + strain - origin)
    plastic = np.log1p(strain - origin) - compliance * true_stress
    # Yield starts where plastic strain has left the noise for good.
    floor = max(3 * np.hypot(scatter[0], compliance * scatter[1]), 0.01 * compliance * stress.max())
    floor += doubt * stress[fitted].max(initial=0)
    elastic = np.flatnonzero(median_filter(plastic, 1 if len(plastic) < 50 else 5, mode="nearest") <= floor)
    start = max(elastic.max(initial=-1) + 1, fitted.stop)
    if len(plastic) - start < 2:
        raise InputError("The tensile test shows no plastic strain before its largest load, so it has no flow curve.")
    if (gap := plastic[start:].min()) > 2e-3:
        parallel.warn(
            parallel.world(),
            f"The tensile test shows no plastic strain below {gap:.2g}, so its yield stress is extrapolated. "
            "Record it at a higher rate if small plastic strains matter.",
        )
    return FlowCurve(*_rising_fit(np.maximum(plastic[start:], 0), true_stress[start:], group), 1 / compliance, origin)


def _noise(values: np.ndarray) -> float:
    """The standard deviation of the scatter, from third differences, or of the rounding of a coarse gauge."""
    if len(values) < 50:
        return 0.0
    rough = np.abs(np.diff(values, 3))
    return float(np.sqrt(np.mean(rough[rough <= np.quantile(rough, 0.95)] ** 2) / 15))


def _necking(strain: np.ndarray, stress: np.ndarray, group: int) -> int:
    """The number of rows up to the largest load. An upper yield point, which may be larger still, does not count."""
    from scipy.ndimage import uniform_filter1d

    smooth = uniform_filter1d(stress, group | 1, mode="nearest")
    peak = int(np.argmax(smooth))
    lowest = np.minimum.accumulate(smooth[peak:])
    rises = smooth[peak:] - lowest > 0.03 * smooth[peak]
    if strain[peak] < 0.02 and (rises := rises & (lowest > 0.5 * smooth[peak])).any():
        peak += int(np.argmax(np.where(rises, smooth[peak:], 0)))
    return int(np.flatnonzero(smooth == smooth[peak]).max(initial=peak)) + 1


class _Line(NamedTuple):
    """``strain = origin + compliance stress``, fitted to some ``rows``."""

    compliance: float
    origin: float
    doubt: float  # of the compliance
    rows: slice


def _measured_line(strain: np.ndarray, stress: np.ndarray, noise: float) -> _Line | None:
    """Among fits over stretches of the first rise, the surest of those that could be the steepest."""
    from scipy.stats import linregress, t

    lines, reached = [], np.maximum.accumulate(stress)
    for top in reached[-1] * 0.9 ** np.arange(1, 25):
        first, end = np.searchsorted(reached, [0.3 * top, top])
        rows = slice(first if end - first > 5 else 0, end)
        if (count := len(stress[rows])) > 2 and np.ptp(stress[rows]) and np.ptp(strain[rows]):
            fit = linregress(stress[rows], strain[rows])
            doubt = t.ppf(0.9995, count - 2) * fit.stderr
            # Slack in the grips puts the record's start left of the elastic line; nothing puts it to the right.
            beyond = strain[0] - fit.intercept - fit.slope * stress[0]
            if doubt < 0.5 * fit.slope and stress[0] < 0.5 * top and beyond < 4 * noise + 0.03 * fit.slope * top:
                lines.append(_Line(fit.slope, fit.intercept, doubt, rows))
    steepest = min((line.compliance + line.doubt for line in lines), default=0)
    return min(
        (line for line in lines if line.compliance - line.doubt <= steepest), key=lambda x: x.doubt, default=None
    )


def _elastic_line(strain: np.ndarray, stress: np.ndarray, noise: float, young: float | None) -> _Line:
    line, strength = _measured_line(strain, stress, noise), stress.max()
    slope = f"elastic slope is {1 / line.compliance:.4g}" if line else f"strain reaches {strain.max():.4g}"
    ratio = young * line.compliance if line and young else 1
    elastic = line.compliance * strength if line else _USUAL
    found = f"The tensile test's {slope}, with a strength of {strength:.4g}{f' and young={young:g}' if young else ''}"
    if not 0.1 < ratio < 20 or strain.max() > 2 or not _LEAST < elastic < _MOST:
        raise InputError(
            f"{found}. Give strain as a fraction, or its unit in its heading or with units=. Give gauge_length in the "
            "unit of the extension, and stress and young in one unit."
        )
    if elastic > _USUAL:
        parallel.warn(
            parallel.world(),
            f"{found}. That is an elastic strain of {100 * elastic:.2g} %, which no metal has. Check the unit of "
            "strain, and gauge_length.",
        )
    if line is None:
        if young is None:
            raise InputError("The tensile test has too few rows before yield to give an elastic slope. Pass young=.")
        return _Line(1 / young, strain[0] - stress[0] / young if stress[0] < 0.1 * strength else 0, 0, slice(0, 0))
    if young and abs(line.compliance - 1 / young) < line.doubt:
        return _Line(1 / young, float(np.mean(strain[line.rows] - stress[line.rows] / young)), 0, line.rows)
    if abs(ratio - 1) > 0.2:
        parallel.warn(
            parallel.world(),
            f"The tensile test's {slope}, but young is {young:g}. Plastic strain is measured from the record's own "
            "slope, which removes the give of the machine. Check the gauge length.",
        )
    return line


def _rising_fit(x: np.ndarray, y: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
    """The straight pieces that fit best and never fall. They are short at first, where a flow curve bends most."""
    from scipy.optimize import nnls

    ordered, knots, below = np.sort(x), [0.0], 1
    for wish in ordered[-1] * np.linspace(0, 1, _ROWS)[1:-1] ** 2:
        index = max(int(np.searchsorted(ordered, wish)), below + group - 1)
        if index < len(x) - group and wish > max(knots[-1], 3 * ordered[0]) and ordered[index] < ordered[-1]:
            knots, below = [*knots, ordered[index]], index + 1
    rows = np.array([*knots, ordered[-1]])
    ramps = np.column_stack([np.ones(len(x)), np.clip((x[:, None] - rows[:-1]) / np.diff(rows), 0, 1)])
    return rows, np.cumsum(nnls(ramps, y, maxiter=100 * _ROWS)[0])

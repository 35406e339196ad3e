"""What ``dplast curve`` does once its flags are parsed."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from dplast import plot
from dplast.errors import InputError
from dplast.materials.hardening import TabulatedHardening
from dplast.materials.records import Record, read_flow_curve, read_record
from dplast.materials.tensile import FlowCurve, flow_curve

_RECORD: dict[str, Any] = {"color": "0.65", "marker": ".", "markersize": 3, "linewidth": 0.5, "label": "Record"}
_CURVE: dict[str, Any] = {"color": "C3", "linewidth": 1.5, "label": "Flow curve"}


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def run(flags: Namespace) -> None:
    out = flags.out or Path("results", "curve", f"{flags.file.stem}.png")
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out must name a .png, .pdf or .svg file, not '{out}'.")
    options = {name: getattr(flags, name) for name in ("columns", "sheet", "units", "decimal", "encoding")}
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    figure.suptitle(flags.file.name.replace("$", r"\$"))
    try:
        if flags.flow_curve:
            _draw_flow_curve(figure, flags.file, options)
        else:
            _draw_test(figure, read_record(flags.file, flags.area, flags.gauge_length, **options), flags.young)
    except InputError as error:
        error.add_note("Here each argument is a flag: --area, --gauge-length, --columns, --units, --sheet, --young.")
        error.add_note("For a file of plastic strain and stress, add --flow-curve.")
        raise
    finally:
        if figure.axes:  # a record that gives no curve is drawn too, since that shows why
            plot.save(figure, out, dpi=120)
            _say(f"Wrote {out}")


def _draw_flow_curve(figure: Figure, path: Path, options: dict[str, Any]) -> None:
    table, strain, stress = read_flow_curve(path, **options)
    figure.set_size_inches(6, 4.2)
    ax = figure.subplots()
    ax.plot(strain, stress, marker="o" if len(strain) < 100 else None, **_CURVE)
    ax.set(xlabel="Plastic strain", ylabel="Flow stress", ylim=(0, None))
    TabulatedHardening(strain.tolist(), stress.tolist())
    names = " and ".join(repr(heading.text) for heading in table.headings)
    _say(f"Read {len(strain):,} rows of {names}, from {table.block.place}.")


def _draw_test(figure: Figure, record: Record, young: float | None) -> None:
    _say(f"Read {len(record.strain):,} rows of {record.source}.")
    whole, start, flow = figure.subplots(1, 3)
    for ax, title in ((whole, "The whole test"), (start, "Yield")):
        ax.plot(record.strain, record.stress, **_RECORD)
        ax.set(title=title, xlabel="Engineering strain", ylabel="Engineering stress")
    try:
        curve = flow_curve(record.strain, record.stress, young)
    except InputError:
        start.remove()
        flow.remove()
        raise

    strain, stress = _as_recorded(curve)
    for ax in (whole, start):
        ax.plot([curve.origin, strain[0]], [0, stress[0]], "C0--", label=f"Elastic slope, {curve.slope:.4g}")
        ax.plot(strain, stress, **_CURVE)
    whole.plot(strain[-1], stress[-1], "ko", label="Largest load")
    whole.legend(frameon=False, loc="lower center")
    elastic = strain[0] - curve.origin
    end = strain[0] + 3 * elastic
    start.set(xlim=(curve.origin - 0.2 * elastic, end), ylim=(0, 1.15 * np.interp(end, strain, stress)))
    start.locator_params(axis="x", nbins=5)
    flow.plot(curve.plastic_strain, curve.stress, marker=".", **_CURVE)
    flow.set(title="What the solid gets", xlabel="Plastic strain", ylabel="True stress", ylim=(0, None))
    proof = np.interp(0.002, curve.plastic_strain, curve.stress)
    _say(
        f"The elastic slope is {curve.slope:.4g}. The flow stress starts at {curve.stress[0]:.4g}, is {proof:.4g} at "
        f"0.2 %, and reaches {curve.stress[-1]:.4g} at a plastic strain of {curve.plastic_strain[-1]:.3g}.",
    )


def _as_recorded(curve: FlowCurve) -> tuple[np.ndarray, np.ndarray]:
    """The engineering strain and stress that the flow curve stands for."""
    stretch = np.exp(curve.plastic_strain + curve.stress / curve.slope)
    return curve.origin + stretch - 1, curve.stress / stretch

"""The ``dplast`` command. Nothing here imports Firedrake until the flags have been accepted."""

import argparse
import gc
import importlib
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dplast
from dplast.errors import DplastError, DplastWarning

_COMMANDS = {
    "curve": "dplast.curve_command",
    "mesh": "dplast.mesh_command",
    "plate": "dplast.plate.command",
    "study": "dplast.plate.study.command",
}


def _passes(text: str) -> int | None:
    if text == "converged":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1, or 'converged', not {text!r}")
    return int(text)


def _add_plate(parser: argparse.ArgumentParser) -> None:
    problem = parser.add_argument_group("problem (the first choice is the default)")
    for flag, choices, text in (
        ("--model", ("I", "II"), "c degrades the stiffness (I) or the flow stress (II)"),
        ("--solid", ("elastoplastic", "elastic", "perfect"), "the model itself, or it without yield or hardening"),
        ("--coupling", ("two-way", "one-way", "uncoupled"), "which field sees which"),
        (
            "--formulation",
            ("nn", "cg", "conservative"),
            "bounded (nn), plain Galerkin (cg), or bounded and conservative",
        ),
        ("--case", ("I", "II"), "the paper's parameter set"),
        ("--solver", ("amg", "direct"), "BoomerAMG or a sparse factorisation"),
    ):
        problem.add_argument(flag, choices=choices, default=choices[0], help=text)
    problem.add_argument("--anisotropy", choices=("high", "low", "isotropic"), help="for Case II: d2 = 500, 5 or 1")
    problem.add_argument("--passes", type=_passes, default=1, metavar="1|N|converged", help="two-way passes a step")

    values = parser.add_argument_group("values that override the case's")
    for flag, text in (
        ("--c-ref", "model I: the concentration that lowers each Lame constant by 850 MPa"),
        ("--zeta", "model II: the flow stress is multiplied by 1 + zeta c"),
        ("--phi", "the diffusivity's factor at the reference strain"),
        ("--d1", "first principal diffusivity"),
        ("--d2", "second principal diffusivity"),
    ):
        values.add_argument(flag, type=float, metavar="X", help=text)
    values.add_argument("--theta", type=float, default=math.pi / 3, metavar="X", help="angle of d1 in radians (pi/3)")
    values.add_argument("--floor", type=float, default=0.01, metavar="X", help="least diffusivity factor (0.01)")

    files = parser.add_argument_group("mesh and output")
    mesh = files.add_mutually_exclusive_group()
    mesh.add_argument("--mesh", type=Path, metavar="FILE", help="a mesh with boundaries left, bottom, right, top, hole")
    mesh.add_argument("--mesh-size", type=float, metavar="H", help="largest cell of the Netgen mesh in mm (0.65)")
    files.add_argument("--max-cells", type=int, metavar="N", help="refuse a larger mesh (5,000,000)")
    files.add_argument("--out", type=Path, metavar="DIR", help="output folder (results/plate, which is replaced)")
    again = files.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="carry on from the folder's checkpoint")
    again.add_argument("--overwrite", action="store_true", help="replace another run in the folder")
    files.add_argument("--no-plots", action="store_true", help="draw no figures")
    files.add_argument("--no-paraview", action="store_true", help="write no ParaView series")
    files.add_argument("--checkpoint-every", type=int, default=1, metavar="N", help="steps per checkpoint (1); 0: none")


def _add_mesh(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a mesh in any format that read_mesh takes")
    parser.add_argument("--out", type=Path, metavar="PICTURE", help="(results/mesh/NAME.png, which is replaced)")
    parser.add_argument("--names", nargs="+", metavar="NAME", help="draw only these parts, by name or number")
    parser.add_argument("--no-plots", action="store_true", help="draw nothing")
    parser.add_argument("--instances", nargs="+", metavar="NAME", help="Abaqus: read only these instances")
    parser.add_argument("--facets", nargs="+", type=Path, metavar="FILE", help="XDMF: the files that hold its groups")
    parser.add_argument("--size", type=float, metavar="H", help="STEP: the largest cell edge")
    parser.add_argument("--max-cells", type=int, metavar="N", help="refuse a larger mesh (5,000,000)")


def _name_or_position(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _add_curve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a tensile test's record, as text or as a workbook")
    parser.add_argument("--out", type=Path, metavar="PICTURE", help="(results/curve/NAME.png, which is replaced)")
    parser.add_argument("--area", type=float, metavar="A", help="for a force; stress is in newtons over its unit")
    parser.add_argument("--gauge-length", type=float, metavar="L", help="for an extension, in its unit")
    parser.add_argument("--young", type=float, metavar="E", help="checks the elastic slope, or stands in for it")
    parser.add_argument(
        "--columns", nargs=2, type=_name_or_position, metavar=("STRAIN", "STRESS"), help="headings, or positions from 0"
    )
    parser.add_argument("--units", nargs=2, metavar=("STRAIN", "STRESS"), help="in place of the headings', as: %% kN")
    parser.add_argument("--sheet", type=_name_or_position, metavar="NAME", help="of a workbook, or its position from 0")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if it is in doubt")
    parser.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    parser.add_argument("--flow-curve", action="store_true", help="the file has plastic strain and flow stress")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="dplast", description="Elastoplasticity coupled with bounded diffusion.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"dplast {dplast.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    text = "load and unload the plate with a hole (mm, MPa)"
    _add_plate(commands.add_parser("plate", help=text, description=text, allow_abbrev=False))
    text = "run the paper's whole study and write it as a report; an interrupted study carries on"
    study = commands.add_parser("study", help=text, description=text, allow_abbrev=False)
    study.add_argument("--out", type=Path, default=Path("results", "study"), metavar="DIR", help="(results/study)")
    study.add_argument("--coarse", action="store_true", help="a quick trial on coarse meshes; not for quoting")
    text = "list the cells, extent and names of a mesh, and draw each named part"
    _add_mesh(commands.add_parser("mesh", help=text, description=text, allow_abbrev=False))
    text = "draw a tensile test's record with the flow curve that is taken from it"
    _add_curve(commands.add_parser("curve", help=text, description=text, allow_abbrev=False))
    return top


def _show_warning(message: Any, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
    plain = issubclass(category, DplastWarning)
    sys.stderr.write(f"warning: {message}\n" if plain else warnings.formatwarning(message, category, filename, lineno))


def _report(heading: str, error: BaseException) -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print("\n".join([heading, *getattr(error, "__notes__", [])]), file=sys.stderr, flush=True)


def _load(module: str) -> Any:
    """Import without garbage collection, which would walk Firedrake's many lasting objects again and again."""
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    flags = parser().parse_args(arguments)
    # PETSc would take our flags for its own. PETSC_OPTIONS still reaches it.
    sys.argv[1:] = []
    os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        command = _load(_COMMANDS[flags.command])
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            command.run(flags)
    except (DplastError, ImportError) as error:
        _report(f"error: {error}", error)
        return 1
    except KeyboardInterrupt as interrupt:
        _report("Interrupted.", interrupt)
        return 130
    return 0

"""Let the virtual environment that runs this work in a plain shell, with nothing activated.

PyOP2 calls PETSc's compilers by name. So the environment gets a launcher of each name, and one for MPI, and its
Python puts those first on the path. With ``--own-petsc`` it also ignores the variables that name a PETSc.
"""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

import petsctools

BIN = Path(sysconfig.get_path("scripts"))
MARK = "# Written by dplast's installer."
# conda's mpicc calls gcc by a name that PyOP2 does not know.
GNU = {"OMPI_CC": "gcc", "OMPI_CXX": "g++", "MPICH_CC": "gcc", "MPICH_CXX": "g++"}
FIRST_ON_PATH = (
    "import os, sys; path, own = os.environ.get('PATH', os.defpath), os.path.join(sys.prefix, 'bin') + os.pathsep; "
    "os.environ['PATH'] = own + path.removeprefix(own)\n"
)
# Open MPI does not start without a HOME, which a batch job may lack.
HOME = "import os; os.environ.setdefault('HOME', os.path.expanduser('~'))\n"
# Firedrake refuses to start where these name another PETSc, as a profile often does after an earlier build.
OWN_PETSC = "import os; os.environ.pop('PETSC_DIR', None); os.environ.pop('PETSC_ARCH', None)\n"


def find(name: str, *first: Path) -> Path | None:
    folders = [folder for folder in map(Path, os.get_exec_path()) if folder.resolve() != BIN.resolve()]
    found = shutil.which(name, path=os.pathsep.join(map(str, [*first, *folders])))
    return Path(found) if found else None


def write(name: str, command: list[str | Path], first: Path = BIN, **variables: str) -> None:
    """A launcher of ``command``, which finds programs in the folder ``first``. A program of that name stays."""
    launcher = BIN / name
    if launcher.exists() and MARK.encode() not in launcher.read_bytes():
        return
    settings = [f'PATH={shlex.quote(str(first))}:"$PATH"', *(f"{key}={value}" for key, value in variables.items())]
    launcher.write_text(f'#!/bin/sh\n{MARK}\nexport {" ".join(settings)}\nexec {shlex.join(map(str, command))} "$@"\n')
    launcher.chmod(0o755)


def main() -> None:
    petsc = Path(petsctools.get_petsc_dir())
    conda = [petsc / "bin"] if (petsc / "conda-meta").is_dir() else []
    variables = GNU if conda and (petsc / "bin" / "gcc").exists() else {}
    names = [petsctools.get_petscvariables().get(key, "") for key in ("CC", "CXX")]
    compilers = {name: found for name in names if (found := find(name, *conda))}
    for name, compiler in compilers.items():
        if name == compiler.name:
            write(name, [compiler], compiler.parent, **variables)
    if mpiexec := find("mpiexec", *(compiler.parent for compiler in compilers.values())):
        write("mpiexec", [mpiexec], HOME='"${HOME:-/}"')
    elif not (BIN / "mpiexec").exists():
        print("There is no mpiexec on the path. Use this system's own launcher for MPI.", file=sys.stderr)
    write("pip", [sys.executable, "-m", "pip"])  # a pip that came with Firedrake has no script here
    own_petsc = OWN_PETSC if "--own-petsc" in sys.argv else ""
    Path(sysconfig.get_path("purelib"), "dplast-path.pth").write_text(FIRST_ON_PATH + HOME + own_petsc)


if __name__ == "__main__":
    main()

"""PETSc's headers, compiled once for all kernels. Reading them is half of the C compiler's work on most kernels."""

import os
import shlex
import subprocess
from pathlib import Path

import firedrake as fd
import petsctools
from mpi4py import MPI
from pyop2.compilation import sniff_compiler

FIRST_LINES = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"  # of every kernel


def precompile():
    """For this process and those that it starts. A compiler reads the plain header if the other does not suit."""
    options = fd.parameters["pyop2_options"]
    header = Path(options["cache_dir"], "kernel.h")
    compiled, own = header.with_suffix(".h.gch"), header.with_name(f"{os.getpid()}.h")
    if not compiled.exists():
        includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)(includes)
        header.parent.mkdir(parents=True, exist_ok=True)
        own.write_text(FIRST_LINES)
        own.replace(header)  # whole, for other processes are doing the same
        subprocess.run([compiler.cc, *compiler.cflags, "-c", header, "-o", own], check=True)
        own.replace(compiled)
    options["cflags"] = os.environ["PYOP2_CFLAGS"] = f"{options['cflags']} -include {shlex.quote(str(header))}"

import os
import signal
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
# Several tests start mpiexec while other tests hold the cores. Open MPI 5 reads the first two, and 4 the next two.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# A shell starts background jobs with Ctrl-C ignored, and several tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def precompiled_headers():
    from headers import precompile

    precompile()


@pytest.fixture(scope="session")
def reference():
    from dplast.plate.benchmark import reference_mesh

    return reference_mesh()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    from mpi4py import MPI

    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))

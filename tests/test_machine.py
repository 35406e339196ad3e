"""The limits of a container, and the workers of a fit."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import lu_factor
from support import start_python
from threadpoolctl import threadpool_limits

import dplast as dp
from dplast.fem import machine, parallel

GB = 10**9
X = np.arange(9.0)
V1 = "5:memory:/job/step\n4:cpu,cpuacct:/job/step\n0::/\n"
V2 = "0::/job/step\n"


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Makes a machine of 16 cores and 64 GB, with these files of control groups."""

    def make(membership, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        files["proc/meminfo"] = f"MemTotal: 99000000 kB\nMemAvailable: {64 * GB // 1024} kB\nHugePages_Total: 0\n"
        for name, text in (files | {"proc/self/cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}".rstrip("\n") + "\n")

    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    return make


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        (V2, {}, 16),
        (V2, {"job/step/cpu.max": "max 100000"}, 16),
        (V2, {"job/step/cpu.max": "max 100000", "job/cpu.max": "300000 100000"}, 3),
        (V2, {"job/step/cpu.max": "6400000 100000"}, 16),
        (V2, {"other/cpu.max": "100000 100000"}, 16),
        ("0::/\n", {"cpu.max": "10000 50000"}, 1),
        (V1, {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, 16),
        (V1, {"cpu/cpu.cfs_quota_us": 250000, "cpu/cpu.cfs_period_us": 100000}, 3),  # as Docker mounts it
    ],
)
def test_the_cores_are_those_of_the_tightest_quota(host, membership, files, cores):
    host(membership, files)
    assert machine.cores() == cores


@pytest.mark.parametrize(
    ("membership", "files", "free"),
    [
        (V2, {"job/step/memory.max": "max", "job/step/memory.current": GB}, 64),
        (V2, {"job/memory.max": 8 * GB}, 8),
        (V2, {"job/step/memory.max": 8 * GB, "job/memory.max": 9 * GB, "job/memory.current": 7 * GB}, 2),
        (V2, {"memory.max": 8 * GB, "memory.current": 8 * GB, "memory.stat": f"anon 1\ninactive_file {5 * GB}"}, 5),
        (V2, {"job/memory.high": 2 * GB, "job/memory.current": 3 * GB}, 0),
        (V1, {"memory/job/memory.limit_in_bytes": 2**63 - 4096, "memory/job/memory.usage_in_bytes": GB}, 64),
        (
            V1,
            {
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": 3 * GB,
                "memory/memory.stat": f"active_file 0\ntotal_active_file {GB}\ntotal_inactive_file {GB}",
            },
            3,
        ),
    ],
)
def test_the_free_memory_is_what_the_tightest_limit_leaves(host, membership, files, free):
    host(membership, files)
    assert parallel.free_memory(MPI.COMM_SELF) == free * GB


def test_a_system_without_these_files_has_cores_and_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert machine.cores() == os.cpu_count()
    assert 1e8 < machine.free_memory() < 1e14


def fit_line(before=lambda: None, **options):
    def model(a, b):
        before()
        return a + b * X

    result = dp.fit(model, 3 + 4 * X, {"a": 1, "b": 2}, progress=False, **options)
    assert result.converged
    assert result.values == pytest.approx({"a": 3, "b": 4})


@pytest.mark.parametrize(
    ("files", "alone"), [({}, False), ({"cpu.max": "100000 100000"}, True), ({"memory.max": 10**8}, True)]
)
def test_a_fit_makes_no_more_workers_than_its_container_holds(host, tmp_path, files, alone):
    host(V2, files)
    fit_line(lambda: (tmp_path / f"{os.getpid()}.run").touch())
    assert (len(list(tmp_path.glob("*.run"))) == 1) == alone


def test_the_workers_can_run_openmp_code_that_has_run_before(tmp_path, capsys):
    source, library = tmp_path / "team.c", tmp_path / "team.so"
    source.write_text("int team() { int n = 0;\n#pragma omp parallel num_threads(2) reduction(+:n)\nn++; return n; }")
    subprocess.run(["mpicc", "-fopenmp", "-shared", "-fPIC", source, "-o", library], check=True)
    team = ctypes.CDLL(str(library)).team
    fit_line(lambda: (tmp_path / f"{os.getpid()}.{team()}").touch(), workers=2)
    assert len(list(tmp_path.glob("*.2"))) > 1
    assert "one at a time" not in capsys.readouterr().err


def test_a_fit_goes_on_alone_if_its_workers_wait_for_a_thread(capsys):
    with ThreadPoolExecutor(1) as threads:
        fit_line(lambda: threads.submit(int).result(), workers=2)
    assert capsys.readouterr().err.count("one at a time") == 1
    assert not multiprocessing.active_children()


def test_a_fit_goes_on_alone_if_a_worker_dies(capsys):
    parent = os.getpid()
    fit_line(lambda: os.getpid() == parent or os._exit(1), workers=2)
    assert capsys.readouterr().err.count("A worker has died") == 1


def test_runs_that_share_a_file_are_made_one_at_a_time(tmp_path, capsys):
    def model(a, b):
        np.savetxt(tmp_path / "input.txt", [a, b])
        time.sleep(0.05)
        a, b = np.loadtxt(tmp_path / "input.txt")
        return a + b * X

    result = dp.fit(model, 3 + 4 * X, {"a": 1, "b": 2}, progress=False, workers=2)
    assert result.values == pytest.approx({"a": 3, "b": 4})
    assert capsys.readouterr().err.count("input.txt") == 1


def test_the_workers_can_use_a_threaded_blas(capsys):
    matrix = np.eye(600)
    with threadpool_limits(2):
        fit_line(lambda: lu_factor(matrix @ matrix), workers=2)
    assert "one at a time" not in capsys.readouterr().err


def test_a_fit_leaves_no_thread_and_ends_no_process_of_the_script():
    other = multiprocessing.get_context("fork").Process(target=time.sleep, args=[600], daemon=True)
    other.start()
    threads = threading.active_count()
    fit_line(workers=2)
    assert (multiprocessing.active_children(), threading.active_count()) == ([other], threads)
    other.kill()
    other.join()


def test_a_fit_works_in_a_process_that_may_have_no_children():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(fit_line, kwds={"workers": 2})


@pytest.mark.long
def test_the_workers_end_when_the_script_is_killed():
    script = """if True:
        import os, time, numpy as np, dplast as dp
        parent, x = os.getpid(), np.arange(9.0)
        def model(a, b):
            if os.getpid() != parent:
                os.write(1, f"{os.getpid()}\\n".encode())
                time.sleep(600)
            return a + b * x
        dp.fit(model, x, {"a": 1, "b": 2}, workers=2, progress=False)
    """
    with start_python("-c", script) as process:
        workers = [int(process.stdout.readline()) for _ in range(2)]
        assert all(Path(f"/proc/{worker}").exists() for worker in workers)
        process.send_signal(signal.SIGKILL)
        assert process.communicate(timeout=60)[0] == ""  # the pipe closes with the last of them

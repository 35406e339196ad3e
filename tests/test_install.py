"""The installer's choice of a route, on machines made of stand-in programs, and the environment that it has made."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

TOOLS = ["bash", "cat", "dirname", "ls", "mkdir", "rm", "sleep", "tail", "touch", "uname"]
WITHOUT_FIREDRAKE = f'case "$*" in *"import firedrake"*) exit 1 ;; esac; exec "{sys.executable}" "$@"'


def program(file, commands):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(f"#!/bin/sh\n{commands}\n")
    file.chmod(0o755)


class Machine:
    """A checkout in a folder with a space, and a path that has only the programs that a test puts there."""

    def __init__(self, home):
        self.home, self.bin, self.checkout = home, home / "bin", home / "my work"
        self.venv, self.scripts = self.checkout / ".venv", self.checkout / "scripts"
        shutil.copytree(ROOT / "scripts", self.scripts)
        program(self.bin / "python3", WITHOUT_FIREDRAKE)
        for name in TOOLS:
            (self.bin / name).symlink_to(shutil.which(name))

    def bash(self, *arguments, **variables):
        environment = {"PATH": str(self.bin), "HOME": str(self.home)} | variables
        done = subprocess.run([self.bin / "bash", *arguments], env=environment, capture_output=True, text=True)
        assert done.returncode, "each of these installs is made to stop"
        return done.stderr

    def route(self, programs, **variables):
        """What the installer says, up to the start of its first build."""
        for name in programs:
            program(self.bin / name, "exit 1")
        if "firedrake" in programs:
            program(self.bin / "python3", 'case "$*" in *sys.executable*) echo python3 ;; -c*) ;; *) exit 1 ;; esac')
        for name in ("conda", "apt"):
            program(self.scripts / f"{name}-stack.sh", f"echo 'Building with {name}' >&2; exit 1")
        return self.bash(self.scripts / "setup.sh", **variables)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize(
    ("programs", "variables", "said"),
    [
        (["firedrake", "conda", "apt-get"], {}, "Using the Firedrake that python3 imports"),
        (["micromamba", "apt-get"], {}, "Building with conda"),
        (["mamba", "apt-get"], {}, "Building with conda"),
        (["conda", "apt-get"], {}, "Building with conda"),
        (["hidden", "apt-get"], {"CONDA_EXE": "hidden"}, "Building with conda"),
        (["apt-get"], {}, "Building with apt"),
        ([], {}, "Install micromamba"),
        (["firedrake", "conda"], {"DPLAST_STACK": "conda"}, "Building with conda"),
        (["conda", "apt-get"], {"DPLAST_STACK": "apt"}, "Building with apt"),
        (["conda"], {"DPLAST_STACK": "apt"}, "needs Debian's apt"),
        (["conda"], {"DPLAST_STACK": "existing"}, "does not import Firedrake"),
        (["conda"], {"DPLAST_STACK": "brew"}, "must be existing, conda or apt"),
    ],
)
def test_the_route(machine, programs, variables, said):
    assert said in machine.route(programs, **variables)


def test_an_environment_of_release_2_stays_on_its_route(machine):
    machine.venv.mkdir()
    (machine.venv / "base-python").write_text(f"{machine.bin / 'python3'}\n")
    assert "Building with apt" in machine.route(["conda", "apt-get"])
    assert "was made with DPLAST_STACK=apt. Remove it" in machine.route([], DPLAST_STACK="conda")


def test_conda_does_not_take_over_an_environment_of_the_user(machine):
    program(machine.venv / "bin" / "python", "exit 1")
    assert "has a Python of its own" in machine.route(["conda"])
    assert (machine.venv / "bin" / "python").exists()


def test_an_interrupted_build_carries_on_and_asks_conda_forge_alone(machine):
    stack, calls = machine.home / "stack", machine.home / "calls"
    (machine.bin / "mv").symlink_to(shutil.which("mv"))
    create = f'mkdir -p "{stack}/env/etc" && touch "{stack}/env/etc/openmpi-mca-params.conf"'
    program(machine.bin / "conda", f'echo "conda $*" >>"{calls}"; [ -e "{machine.home}/online" ] && {create}')
    program(machine.bin / "python", f'echo "python $*" >>"{calls}"; exit 1')
    for _ in range(3):
        assert "The same command carries on" in machine.bash(machine.scripts / "conda-stack.sh", stack)
        (machine.home / "online").touch()
    lines = calls.read_text().splitlines()
    assert [line.split()[0] for line in lines] == ["conda", "conda", "python", "python"]
    assert "--override-channels --channel conda-forge " in lines[0]
    assert lines[0].count("channel") == 2


def test_the_ranks_find_this_python_and_the_compiler_in_a_plain_shell(tmp_path):
    script = """if True:
        import os, subprocess, sys, petsctools
        from mpi4py import MPI
        subprocess.run([petsctools.get_petscvariables()["CC"], "--version"], check=True, capture_output=True)
        os.write(1, f"{MPI.COMM_WORLD.size} ranks of {sys.prefix}\\n".encode())
    """
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment = {"PATH": "/usr/bin:/bin", **as_root}
    command = [Path(sys.prefix, "bin", "mpiexec"), "--oversubscribe", "-n", "2", "python", "-c", script]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert done.stdout.splitlines() == 2 * [f"2 ranks of {sys.prefix}"], done.stderr

#!/usr/bin/env bash
# setup.sh [--stack-only | --no-dev] [VENV]: make a virtual environment (default .venv) with Firedrake,
# this checkout and its development tools. --no-dev leaves the tools out, and --stack-only the checkout too.
#
# DPLAST_STACK says where Firedrake comes from: existing, conda or apt. PYTHON picks the interpreter
# for the first and the last, and DPLAST_CACHE the folder that keeps what is compiled.
set -euo pipefail
scripts=$(CDPATH='' cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"

checkout=$(dirname "$scripts")
package="${checkout}[dev]"
case ${1:-} in
--stack-only) package="" && shift ;;
--no-dev) package=$checkout && shift ;;
-*) die "unknown option $1. Usage: setup.sh [--stack-only | --no-dev] [VENV]" ;;
esac
forced=${DPLAST_STACK:-}
case $forced in
"" | existing | conda | apt) ;;
*) die "DPLAST_STACK is '$forced'. It must be existing, conda or apt." ;;
esac
venv=$(folder "${1:-$checkout/.venv}")
cache=${DPLAST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dplast}
python=${PYTHON:-python3}
log=$venv/setup.log
export OMP_NUM_THREADS=1
unset PYTHONDONTWRITEBYTECODE # pip is told to leave that to the first import
WITHOUT_ROOT="
Or do without root, and with less waiting. $GET_CONDA"

imports_firedrake() { (cd / && "$1" -c 'import firedrake') >/dev/null 2>&1; }

# Print the route on which the environment was made, if it was. Release 0.2.0 did not write that down.
earlier_route() {
    if [ -e "$venv/route" ]; then
        cat "$venv/route"
    elif ls "$venv"/lib/python*/site-packages/firedrake.pth >/dev/null 2>&1; then
        echo existing
    elif [ -e "$venv/base-python" ]; then
        echo apt
    elif imports_firedrake "$venv/bin/python"; then
        echo existing
    fi
}

best_route() {
    if imports_firedrake "$python"; then
        echo existing
    elif find_conda >/dev/null; then
        echo conda
    elif has apt-get; then
        echo apt
    else
        die "$python does not import Firedrake, and there is neither conda nor apt to install it with. $GET_CONDA"
    fi
}

check_python() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "'$python' is not Python 3.11 or newer. Name one with: make setup PYTHON=/path/to/python"
}

make_venv() {
    # venv would keep a link to an interpreter that has gone.
    [ -e "$venv/bin/python" ] || rm -f "$venv"/bin/python*
    echo "$route" >"$venv/route"
    echo "$python" >"$venv/base-python"
    "$python" -m venv --without-pip "$venv"
}

add_pip() { "$venv/bin/python" -m pip --version || "$venv/bin/python" -m ensurepip --default-pip; }

borrow_firedrake() {
    make_venv
    # --system-site-packages would miss a Firedrake that is itself in a virtual environment.
    "$python" -c 'import site, sys
for path in sys.path:
    if path.endswith("-packages"):
        print(f"import site; site.addsitedir({path!r})")' \
        >"$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/firedrake.pth"
    add_pip
}

install_wheels() {
    make_venv
    add_pip
    "$venv/bin/python" -m pip install --no-deps "$stack"/wheels/*.whl
    "$venv/bin/python" -m pip install -c "$stack/constraints.txt" "firedrake[vtk]==$FIREDRAKE_VERSION"
}

use_existing() {
    if imports_firedrake "$venv/bin/python"; then
        say "Using the Firedrake that $venv has; nothing is compiled."
        return
    fi
    imports_firedrake "$python" || die "'$python' does not import Firedrake. Load or activate the one that you have, \
or name its interpreter with PYTHON=/path/to/python. For another route, remove $venv and unset DPLAST_STACK."
    check_python
    python=$("$python" -c 'import sys; print(sys.executable)')
    say "Using the Firedrake that $python imports; nothing is compiled."
    logged "linking $venv to it" borrow_firedrake
}

use_conda() {
    [ -e "$venv/base-python" ] || [ ! -e "$venv/bin/python" ] ||
        die "$venv has a Python of its own, and conda's PETSc needs conda's. Name a new folder, or set DPLAST_STACK=apt."
    [ "${PYTHON:-python3}" = python3 ] || say "PYTHON is not used, for conda brings its own. DPLAST_STACK=apt would use it."
    stack=$(folder "$cache")/firedrake$FIREDRAKE_VERSION-petsc$PETSC_VERSION-conda-$(uname -m)
    bash "$scripts/conda-stack.sh" "$stack"
    python=$stack/env/bin/python
    rm -f "$venv"/bin/python* # they may lead to another cache
    unset PYTHONHOME PYTHONPATH
    export PYTHONNOUSERSITE=1
    say "Filling $venv. Log: $log"
    logged "linking it to Firedrake" borrow_firedrake
}

use_apt() {
    local interpreter
    has apt-get || die "DPLAST_STACK=apt needs Debian's apt, which is not here. $GET_CONDA"
    if ! "$python" -c 'import ensurepip, os, sysconfig
assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null; then
        need_packages python3 python3-venv python3-dev ca-certificates
    fi
    check_python
    python=$("$python" -c 'import sys; print(sys.executable)')
    interpreter=$("$python" -c 'import hashlib, platform, sys
home = hashlib.sha256(sys.base_prefix.encode()).hexdigest()[:6]
print(f"py{platform.python_version()}-{home}-{platform.machine()}")')
    stack=$(folder "$cache")/firedrake$FIREDRAKE_VERSION-petsc$PETSC_VERSION-$interpreter
    WITHOUT_ROOT=$WITHOUT_ROOT bash "$scripts/apt-stack.sh" "$stack" "$python"
    say "Filling $venv (about a minute). Log: $log"
    logged "installing Firedrake" install_wheels
}

# pip must not replace the packages that Firedrake was compiled against.
install_dplast() {
    "$venv/bin/python" -c 'from importlib.metadata import version
for name in ("numpy", "mpi4py", "petsc4py", "h5py"):
    print(f"{name}=={version(name)}")' >"$venv/constraints.txt"
    "$venv/bin/python" -m pip install --no-compile -c "$venv/constraints.txt" -e "$package"
}

check_stack() {
    "$venv/bin/python" "$scripts/launchers.py" $own_petsc
    cd /
    "$venv/bin/python" -c 'import firedrake as fd
for package in ("hypre", "mumps"):
    assert fd.PETSc.Sys.hasExternalPackage(package), f"this PETSc was built without {package}"
assert abs(fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(2))) - 1) < 1e-12, "a compiled kernel gave a wrong length"'
}

route=$(earlier_route)
if [ -z "$route" ]; then
    route=${forced:-$(best_route)}
elif [ "${forced:-$route}" != "$route" ]; then
    die "$venv was made with DPLAST_STACK=$route. Remove it to make one with DPLAST_STACK=$forced."
elif [ -e "$venv/base-python" ] && [ -x "$(cat "$venv/base-python")" ]; then
    python=$(cat "$venv/base-python")
fi

own_petsc=""
if [ "$route" != existing ]; then
    own_petsc=--own-petsc
    unset PETSC_DIR PETSC_ARCH
fi

"use_$route"
[ -z "$package" ] || logged "installing dplast" install_dplast
logged "checking PETSc and the compiler" check_stack

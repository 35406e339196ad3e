#!/usr/bin/env bash
# setup.sh [--stack-only] [VENV]: make a virtual environment (default .venv) with Firedrake,
# this checkout and its development tools. --stack-only leaves the last two out.
#
# PYTHON picks the interpreter, DPLAST_CACHE the folder that keeps the compiled stack.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"

stack_only=false
if [ "${1:-}" = --stack-only ]; then
    stack_only=true
    shift
fi
checkout=$(dirname "$scripts")
venv=$(realpath -m "${1:-$checkout/.venv}")
python=${PYTHON:-python3}
cache=$(realpath -m "${DPLAST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dplast}")
log=$venv/setup.log
mkdir -p "$venv"
export OMP_NUM_THREADS=1

# An activated .venv is what we are about to fill, not a Firedrake to borrow.
if [ "$("$python" -c 'import sys; print(sys.prefix)' 2>/dev/null)" = "$venv" ]; then
    python=$(cat "$venv/base-python")
fi

if ! "$python" -c 'import ensurepip, os, sysconfig
assert os.path.exists(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null; then
    need_packages python3 python3-venv python3-dev ca-certificates
fi
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "'$python' is not Python 3.11 or newer. Name one with: make setup PYTHON=/path/to/python"
python=$("$python" -c 'import sys; print(sys.executable)')

make_venv() {
    "$python" -m venv "$venv"
    echo "$python" >"$venv/base-python"
}

borrow_firedrake() {
    make_venv
    # --system-site-packages would miss a Firedrake that is itself in a virtual environment.
    "$python" -c 'import site, sys
for path in sys.path:
    if path.endswith("-packages"):
        print(f"import site; site.addsitedir({path!r})")' \
        >"$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/firedrake.pth"
}

install_firedrake() {
    make_venv
    "$venv/bin/pip" install --no-deps "$stack"/wheels/*.whl
    "$venv/bin/pip" install -c "$stack/constraints.txt" "firedrake[vtk]==$FIREDRAKE_VERSION"
}

constraints=()
if (cd / && "$python" -c 'import firedrake') >/dev/null 2>&1; then
    say "Using the Firedrake that $python imports; nothing is compiled."
    logged "linking $venv to it" borrow_firedrake
else
    interpreter=$("$python" -c 'import hashlib, platform, sys
home = hashlib.sha256(sys.base_prefix.encode()).hexdigest()[:6]
print(f"py{platform.python_version()}-{home}-{platform.machine()}")')
    stack=$cache/firedrake$FIREDRAKE_VERSION-petsc$PETSC_VERSION-$interpreter
    bash "$scripts/build-stack.sh" "$stack" "$python"
    constraints=(-c "$stack/constraints.txt")
    say "Filling $venv (about a minute). Log: $log"
    logged "installing Firedrake" install_firedrake
fi

if ! $stack_only; then
    logged "installing dplast" "$venv/bin/pip" install "${constraints[@]}" -e "$checkout[dev]"
fi
logged "checking PETSc" "$venv/bin/python" -c 'import firedrake
for package in ("hypre", "mumps"):
    assert firedrake.PETSc.Sys.hasExternalPackage(package), f"this PETSc was built without {package}"'

#!/usr/bin/env bash
# conda-stack.sh DIR: make DIR/env, a conda environment with conda-forge's PETSc, and build Firedrake in it.
#
# It needs no root, and no compiler of the system's. A finished stage leaves a stamp, so a second
# call carries on where the first stopped. DIR must not move.
set -euo pipefail
source "$(dirname "$0")/common.sh"

conda=$(find_conda) || conda=""
enter_stack "$1"
prefix=$stack/env

[ -e stamps/conda ] || [ -n "$conda" ] || die "there is no micromamba, mamba or conda on the path. $GET_CONDA"
[ -e stamps/firedrake ] ||
    say "Installing PETSc $PETSC_VERSION from conda-forge, and building Firedrake $FIREDRAKE_VERSION, in $stack.
This happens once and takes about two minutes on two cores. Log: $log"

# What a cluster's modules or another environment have set must not reach this build.
unset CC CXX FC CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH LIBRARY_PATH \
    LD_LIBRARY_PATH PKG_CONFIG_PATH CMAKE_PREFIX_PATH PETSC_ARCH PYTHONHOME PYTHONPATH PYTHONDONTWRITEBYTECODE
export PYTHONNOUSERSITE=1 PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0 PETSC_DIR=$prefix

# h5py shares PETSc's parallel HDF5 library, as Firedrake's CheckpointFile needs, but has no MPI driver of its own.
create_environment() {
    rm -rf "$prefix"
    "$conda" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        python=3.12 "petsc=$PETSC_VERSION=real*" "petsc4py=$PETSC_VERSION" openmpi mpi4py h5py numpy scipy \
        c-compiler cxx-compiler fortran-compiler cmake ninja pkg-config pip
    # Ranks talk through shared memory alone. Looking for a network takes a second at each start, and may print errors.
    local settings=$prefix/etc/openmpi-mca-params.conf
    { cat "$settings" && printf '\npml = ob1\nbtl = self,sm\n'; } >mpi.conf
    mv mpi.conf "$settings" # the old file may be a hard link into conda's own cache
}

# Python compiles a module when it is first imported, and most never are.
pip_install() { python -m pip install --no-compile "$@"; }

install_tools() {
    pip_install 'setuptools>=77' wheel cython scikit-build-core pybind11 pkgconfig petsctools rtree firedrake-rtree
    printf '[build_ext]\nparallel = 2\n' >parallel.cfg
}

# build NAME[==VERSION]: compile and install it. Build isolation would compile another mpi4py and petsc4py, and
# pip's cache may hold a wheel that links to another PETSc.
#
# Optimisation would double the time for little gain: dplast does not call libsupermesh, and Firedrake's extensions
# run once for each mesh or matrix. The kernels are compiled later, with PyOP2's own flags.
build() {
    CC=mpicc CXX=mpicxx CFLAGS='-O0 -g0' CXXFLAGS='-O0 -g0' DIST_EXTRA_CONFIG=$stack/parallel.cfg \
        CMAKE_ARGS='-DCMAKE_Fortran_FLAGS_RELEASE=-O1 -DCMAKE_CXX_FLAGS_RELEASE=-O0' \
        pip_install --force-reinstall --no-deps --no-build-isolation --no-cache-dir --no-binary "${1%%=*}" "$1"
}

# Much of a build uses one core, so the other fetches the larger of Firedrake's dependencies and imports them once.
# That only saves time: the last line settles their versions.
install_firedrake() {
    trap wait EXIT
    { pip_install fenics-ufl firedrake-fiat loopy && python -c 'import finat, loopy, sympy, ufl'; } &
    stage libsupermesh "compiling libsupermesh" build libsupermesh
    stage extensions "compiling Firedrake" build "firedrake==$FIREDRAKE_VERSION"
    wait
    pip_install "firedrake==$FIREDRAKE_VERSION"
}

stage conda "[1/3] PETSc, MPI and compilers" create_environment
export PATH=$prefix/bin:$PATH
unset OMPI_CC OMPI_CXX OMPI_FC
stage tools "[2/3] build tools" install_tools
stage firedrake "[3/3] compiling Firedrake" install_firedrake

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
    LD_LIBRARY_PATH PKG_CONFIG_PATH CMAKE_PREFIX_PATH PETSC_ARCH PYTHONHOME PYTHONPATH
export PYTHONNOUSERSITE=1 PIP_USER=0 PIP_REQUIRE_VIRTUALENV=0 PETSC_DIR=$prefix

create_environment() {
    rm -rf "$prefix"
    "$conda" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        python=3.12 "petsc=$PETSC_VERSION=real*" "petsc4py=$PETSC_VERSION" openmpi mpi4py numpy scipy \
        c-compiler cxx-compiler fortran-compiler cmake ninja pkg-config pip cython
}

# Python compiles a module when it is first imported, and most never are.
pip_install() { python -m pip install --no-compile "$@"; }

install_tools() {
    pip_install 'setuptools>=77' wheel scikit-build-core pybind11 pkgconfig petsctools rtree firedrake-rtree
    printf '[build_ext]\nparallel = 2\n' >parallel.cfg
}

# build NAME[==VERSION] FLAGS: make a wheel, unless an earlier call has. Build isolation would compile another mpi4py
# and petsc4py, and pip's cache may hold a wheel that links to another PETSc.
build() {
    local name=${1%%=*}
    [ ! -e "stamps/$name-wheel" ] || return 0
    CC=mpicc CXX=mpicxx CFLAGS="$2 -g0" CXXFLAGS='-O0 -g0' DIST_EXTRA_CONFIG=$stack/parallel.cfg \
        python -m pip wheel --wheel-dir wheels --no-deps --no-build-isolation --no-cache-dir --no-binary "$name" "$1"
    touch "stamps/$name-wheel"
}

# conda-forge has no Firedrake, no libsupermesh, and no h5py for this PETSc's HDF5. More optimisation would triple the
# time of this stage for little gain: h5py passes calls on, dplast does not call libsupermesh, and Firedrake's
# extensions run once for each mesh or matrix. The kernels are compiled later, with PyOP2's own flags.
build_wheels() {
    trap wait EXIT
    HDF5_MPI=ON HDF5_DIR=$prefix build h5py -O0 &
    CMAKE_ARGS='-DCMAKE_Fortran_FLAGS_RELEASE=-O1 -DCMAKE_CXX_FLAGS_RELEASE=-O0' build libsupermesh -O0
    pip_install --no-deps --force-reinstall wheels/libsupermesh-*.whl
    build "firedrake==$FIREDRAKE_VERSION" -O1
    wait $!
}

install_firedrake() {
    pip_install --no-deps --force-reinstall wheels/*.whl
    pip_install "firedrake==$FIREDRAKE_VERSION"
}

stage conda "[1/4] PETSc, MPI and compilers" create_environment
export PATH=$prefix/bin:$PATH
unset OMPI_CC OMPI_CXX OMPI_FC
stage tools "[2/4] build tools" install_tools
stage wheels "[3/4] compiling Firedrake, h5py and libsupermesh" build_wheels
stage firedrake "[4/4] installing Firedrake" install_firedrake

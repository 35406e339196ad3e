#!/usr/bin/env bash
# apt-stack.sh DIR PYTHON: build PETSc, and wheels of h5py, petsc4py and Firedrake, in DIR.
#
# Only Debian and PyPI packages are fetched. A finished stage leaves a stamp, so a second
# call carries on where the first stopped. DIR must not move: the wheels link by absolute
# path to DIR/petsc and to libraries in DIR/build-env.
set -euo pipefail
source "$(dirname "$0")/common.sh"

enter_stack "$1"
python=$2
sources=$stack/petsc-$PETSC_VERSION
hypre_headers=/usr/include/hypre

[ -e stamps/firedrake ] ||
    say "Building PETSc $PETSC_VERSION and Firedrake $FIREDRAKE_VERSION in $stack.
This happens once and takes 10 to 15 minutes on two cores. Log: $log"

need_packages build-essential gfortran pkg-config zlib1g-dev openmpi-bin libopenmpi-dev \
    libopenblas-dev libscalapack-openmpi-dev libhypre-dev libmumps-dev libsuitesparse-dev \
    libmetis-dev libptscotch-dev libhdf5-openmpi-dev

unset PETSC_DIR PETSC_ARCH
export PATH=$stack/build-env/bin:$PATH

build_tools() {
    "$python" -m venv --clear build-env
    pip install --upgrade pip 'setuptools>=77' wheel
    pip install cython pybind11 pkgconfig petsctools numpy mpi4py rtree firedrake-rtree libsupermesh
    # The extensions are compiled against these, so every environment takes the same versions.
    pip freeze | grep -iE '^(numpy|mpi4py|rtree|firedrake[-_]rtree|libsupermesh)==' >constraints.txt
}

hypre_lacks() { ! grep -rqs "$1" "$hypre_headers"; }

# PETSc's configure accepts Debian 12's hypre 2.26, but its sources use names that came
# later. Each edit is made only where the installed headers lack the name.
fit_petsc_to_hypre() {
    local matrix=src/mat/impls/hypre/mhypre.c preconditioner=src/ksp/pc/impls/hypre/impl/ihypre.c
    if hypre_lacks HYPRE_INT_MAX; then
        sed -i 's/HYPRE_INT_MAX/INT_MAX/g; s/HYPRE_INT_MIN/INT_MIN/g' \
            include/petsc/private/petschypre.h "$matrix"
    fi
    if hypre_lacks HYPRE_IJMatrixGetValues2; then
        sed -i -E 's/HYPRE_IJMatrixGetValues2(\(.*rows,) NULL,/HYPRE_IJMatrixGetValues\1/' "$matrix"
    fi
    if hypre_lacks hypre_IntArrayDataI; then
        sed -i -E 's/hypre_IntArrayDataI\(([^,]*), k\)/hypre_IntArrayData(\1)[k]/' "$preconditioner"
    fi
    if hypre_lacks HYPRE_ILUSetIterativeSetup; then
        # Drops the iterative set-up of hypre's ILU and the ILU viewer. BoomerAMG is untouched.
        sed -i -E -e '/^static PetscErrorCode PCView_HYPRE_ILU/,/^}/d' -e '/= PCView_HYPRE_ILU;/d' \
            -e '/HYPRE_ILUSetIterativeSetup|BoomerAMGSetILUIterSetup/d' \
            -e '/hypre_ParAMGDataILUIterSetup/,+1d' "$preconditioner"
    fi
}

configure_petsc() {
    rm -rf "$sources"
    pip download --no-deps --no-build-isolation --no-binary petsc "petsc==$PETSC_VERSION"
    tar -xzf "$sources.tar.gz"
    cd "$sources"
    fit_petsc_to_hypre
    ./configure --prefix="$stack/petsc" --with-make-np="$(env -u OMP_NUM_THREADS nproc)" \
        --with-debugging=0 COPTFLAGS=-O3 CXXOPTFLAGS=-O3 FOPTFLAGS=-O3 \
        --with-fortran-bindings=0 --with-c2html=0 --with-x=0 --with-cuda=0 \
        --with-zlib=1 --with-metis=1 --with-blaslapack-lib=-lopenblas \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-hypre-include="$hypre_headers" --with-hypre-lib=-lHYPRE \
        --with-mumps-include=/usr/include \
        --with-mumps-lib='-ldmumps -lsmumps -lzmumps -lcmumps -lmumps_common -lpord' \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib='-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig' \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib='-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr' \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5"
}

compile_petsc() {
    make -C "$sources" all
    make -C "$sources" install
}

# Build isolation would compile an old mpi4py for h5py, and pip's cache may hold a wheel
# that links to another PETSc.
build_wheel() {
    PETSC_DIR=$stack/petsc pip wheel --wheel-dir wheels --no-deps --no-build-isolation \
        --no-cache-dir --no-binary h5py "$1"
}

build_bindings() {
    export CFLAGS='-O1 -g0'
    CC=mpicc HDF5_MPI=ON build_wheel h5py &
    build_wheel "petsc4py==$PETSC_VERSION"
    wait $!
    pip install --no-deps --force-reinstall wheels/petsc4py-*.whl
}

build_firedrake() {
    CC=mpicc CXX=mpicxx CFLAGS='-O2 -g0' CXXFLAGS='-O2 -g0' build_wheel "firedrake==$FIREDRAKE_VERSION"
    rm -rf "$sources" "$sources.tar.gz"
}

stage tools "[1/5] build tools" build_tools
stage configure "[2/5] configuring PETSc" configure_petsc
stage petsc "[3/5] compiling PETSc" compile_petsc
stage bindings "[4/5] compiling petsc4py and h5py" build_bindings
stage firedrake "[5/5] compiling Firedrake" build_firedrake

# shellcheck shell=bash
# Builds PETSc, SLEPc and Firedrake into $VENV, from Debian's packages and PyPI.
# Sourced by environment.sh, which provides `step`, $ROOT and $VENV.

DEBIAN_PACKAGES=(
    build-essential gfortran cmake python3 python3-dev python3-venv ca-certificates pkg-config bison flex
    patchelf zlib1g-dev libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev
    libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev libhwloc-dev
    libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1  # for Gmsh, which reads STEP files
)

install_debian_packages() {
    if ! command -v dpkg-query >/dev/null; then
        fail "This system has no apt. Install Firedrake with SLEPc, activate its environment, and run this again."
    fi
    local package missing=() sudo=()
    for package in "${DEBIAN_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        say "Using sudo to install Debian packages: ${missing[*]}"
        command -v sudo >/dev/null || fail "There is no sudo. As root, run: apt-get install ${missing[*]}"
        sudo -v || fail "sudo refused. As root, run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    step "Updating the list of Debian packages" "${sudo[@]}" apt-get update
    step "Installing ${#missing[@]} Debian packages" \
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

# The folder that holds a Debian package's file.
folder_of() { dirname "$(dpkg-query -L "$1" | grep -m1 -E "/$2\$")"; }

# PETSc's "[a.so,b.so]" list of those of the named libraries that this system has.
library_list() {
    local name found=()
    for name in "$@"; do
        [[ $(gcc -print-file-name="lib$name.so") == /* ]] && found+=("lib$name.so")
    done
    (IFS=,; echo "[${found[*]}]")
}

hdf5_folder() { pkg-config --variable=libdir hdf5-openmpi | grep 'hdf5/openmpi$' || folder_of libhdf5-openmpi-dev 'openmpi/libhdf5\.so'; }

petsc_options() {
    # No hypre: Debian 12's is too old for this PETSc. No CUDA: PETSc would pick up any nvcc that it finds.
    echo --with-debugging=0 --with-fortran-bindings=0 --with-cudac=0 --with-x=0 \
        COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 --with-zlib=1 --with-suitesparse=1 \
        "--with-hdf5-dir=$(hdf5_folder)" --with-scalapack-lib=-lscalapack-openmpi \
        "--with-mumps-include=$(folder_of libmumps-headers-dev 'dmumps_c\.h')" \
        "--with-mumps-lib=$(library_list dmumps smumps zmumps cmumps mumps_common pord)" \
        "--with-ptscotch-include=$(folder_of libptscotch-dev 'scotch/ptscotch\.h')" \
        "--with-ptscotch-lib=$(library_list ptesmumps ptscotch ptscotcherr scotch scotcherr)"
}

pip_install() { "$VENV/bin/python" -m pip install -c "$ROOT/scripts/constraints.txt" "$@"; }

# Installs a package from the user's wheel cache, building its wheel first if that is not there.
cached_install() {
    local name=$1 scratch
    if ! compgen -G "$WHEELS/$name-*.whl" >/dev/null; then
        # Built aside and then moved, so that an interruption never leaves half a wheel in the cache.
        scratch=$(mktemp -d "$WHEELS/building.XXXXXX")
        "$VENV/bin/python" -m pip wheel -v -c "$ROOT/scripts/constraints.txt" --no-build-isolation --no-deps \
            --no-cache-dir --no-binary "$name" -w "$scratch" "$name" || return
        mv "$scratch"/*.whl "$WHEELS/" && rmdir "$scratch"
    fi
    pip_install --no-deps --force-reinstall "$WHEELS/$name"-*.whl
}

install_petsc() { PETSC_CONFIGURE_OPTIONS=$(petsc_options) cached_install petsc; }
install_binding() { CFLAGS="-O1 -g0" cached_install "$1"; }
install_h5py() { CC=mpicc HDF5_MPI=ON HDF5_DIR=$(hdf5_folder) CFLAGS="-O1 -g0" cached_install h5py; }

side_by_side() {
    local first status=0
    $1 & first=$!
    $2 || status=$?
    wait "$first" && return "$status"
}

# Firedrake's wheel records the path of its environment, so no cache may hold it.
# Dependencies that come only as source go first, while they can still fetch their own build tools.
install_firedrake() {
    pip_install firedrake-rtree libsupermesh petsctools rtree loopy firedrake-fiat &&
        CFLAGS="-O1 -g0" pip_install --no-build-isolation --no-cache-dir firedrake
}

create_venv() {
    local python
    # The system's Python comes first: it is the one whose headers the Debian packages above provide.
    for python in /usr/bin/python3 python3; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            "$python" -m venv "$VENV" && "$VENV/bin/python" -m pip install --upgrade pip
            return
        fi
    done
    echo "Python 3.11 or later is needed."
    return 1
}

build_stack() {
    install_debian_packages
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    once venv "Creating .venv" create_venv
    local key
    key=$({
        cat "$ROOT/scripts/constraints.txt"
        petsc_options
        dpkg-query -W libopenmpi-dev libhdf5-openmpi-dev libmumps-dev libptscotch-dev libsuitesparse-dev
        "$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))'
    } | digest)
    WHEELS=${XDG_CACHE_HOME:-$HOME/.cache}/nom_firedrake/wheels/$key
    mkdir -p "$WHEELS"
    once "tools-$key" "Installing NumPy, SciPy and the build tools" \
        pip_install numpy scipy cython mpi4py pybind11 pkgconfig setuptools wheel
    once "petsc-$key" "Installing PETSc (4 minutes unless cached)" install_petsc
    once "slepc-$key" "Installing SLEPc and petsc4py (2 minutes unless cached)" \
        side_by_side "cached_install slepc" "install_binding petsc4py"
    once "slepc4py-$key" "Installing slepc4py and h5py (2 minutes unless cached)" \
        side_by_side "install_binding slepc4py" install_h5py
    once "firedrake-$key" "Installing Firedrake (1 minute)" install_firedrake
}

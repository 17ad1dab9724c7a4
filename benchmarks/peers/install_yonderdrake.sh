#!/usr/bin/env bash
# Builds Yonderdrake and Firedrake in a new conda environment. It needs micromamba.
set -euo pipefail

prefix=$(realpath -m "${1:?usage: install_yonderdrake.sh PREFIX}")

micromamba create --yes -p "$prefix" -c conda-forge python=3.12 "petsc=3.25.5=real*" \
    petsc4py=3.25.5 openmpi=5.0 mpi4py h5py c-compiler cxx-compiler fortran-compiler pip \
    "libblas=*=*openblas" cython numpy scipy pkg-config make cmake setuptools wheel pybind11 \
    scikit-build-core ninja

pip_install() {
    micromamba run -p "$prefix" env OMPI_CC=gcc OMPI_CXX=g++ PETSC_DIR="$prefix" \
        HDF5_DIR="$prefix" pip install "$@"
}

pip_install hatchling hatch-vcs meson-python petsctools==2026.0 pkgconfig rtree
pip_install --no-build-isolation libsupermesh
pip_install --no-build-isolation firedrake==2026.4.3
pip_install yonderdrake==0.1.0a5

#!/bin/bash
# Build Kwant with MUMPS in an environment of its own, on Debian: make-kwant.sh FOLDER
set -eu
apt-get update
apt-get install -y --no-install-recommends libmumps-seq-dev libmumps-scotch-dev gfortran libopenblas-dev
python3 -m venv "$1"
"$1/bin/pip" install 'numpy<2' 'scipy<1.14' cython setuptools wheel tinyarray threadpoolctl
"$1/bin/pip" install --no-build-isolation kwant==1.5.0

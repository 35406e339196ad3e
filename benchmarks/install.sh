#!/usr/bin/env bash
# Install CalculiX and FESTIM, which the benchmark runs beside dplast.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
log=$PWD/.venv/setup.log
command -v ccx >/dev/null || need_packages calculix-ccx

# FESTIM 1.4 needs the legacy FEniCS, which only Debian's own Python has.
need_packages python3-dolfin python3-sympy python3-venv
festim=.venv/festim
if ! "$festim/bin/python" -c 'import festim' 2>/dev/null; then
    logged "making an environment for FESTIM" /usr/bin/python3 -m venv --system-site-packages "$festim"
    logged "installing FESTIM" "$festim/bin/pip" install --no-deps festim==1.4
fi

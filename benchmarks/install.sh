#!/usr/bin/env bash
# Install CalculiX, which the benchmark runs beside dplast.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
log=$PWD/.venv/setup.log
command -v ccx >/dev/null || need_packages calculix-ccx

#!/usr/bin/env bash
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$PYTHON" -m pip wheel --quiet --no-deps --wheel-dir dist "$root"
"$PYTHON" -m venv env
env/bin/pip install --quiet --no-compile --constraint "$root/requirements.txt" dist/flexlib-*.whl
mkdir empty
cd empty
../env/bin/flexlib run quick
../env/bin/flexlib status quick | grep "24 done, 0 missing"
test -s results/quick/figures/los_mra_nmse.pdf
../env/bin/flexlib init mine
../env/bin/flexlib status realistic | tail -n 1

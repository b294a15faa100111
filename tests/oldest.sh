#!/usr/bin/env bash
# The tests, on the lowest version of each direct dependency. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$PYTHON" -m venv "$scratch/uv"
"$scratch/uv/bin/pip" install --quiet uv
"$PYTHON" -m venv --without-pip "$scratch/env"
install=("$scratch/uv/bin/uv" pip install --quiet --python "$scratch/env")
"${install[@]}" --resolution lowest-direct --editable .
"${install[@]}" pytest hypothesis duckdb polars
"$scratch/env/bin/python" -m pytest "$@"

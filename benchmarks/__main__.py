"""``python -m benchmarks [NAME...]``. Flags after a name go to that benchmark."""

import os
import sys
from importlib import import_module
from itertools import takewhile

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

names = list(takewhile(lambda word: not word.startswith("-"), sys.argv[1:]))
flags = sys.argv[1 + len(names) :]
every = [
    "speed",
    "pipeline",
    "scaling",
    "planning",
    "data_aided",
    "wideband",
    "motion",
    "frames",
    "placement",
    "both_ends",
    "correlated",
    "links",
    "recordings",
]
for name in names or every:
    print(f"\n## {name}", flush=True)
    import_module(f"benchmarks.{name}").main(*([flags] if flags else []))

import os
import sys
from importlib import import_module

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

for name in sys.argv[1:] or ["speed", "pipeline", "scaling", "data_aided", "recordings"]:
    print(f"\n## {name}", flush=True)
    import_module(f"benchmarks.{name}").main()

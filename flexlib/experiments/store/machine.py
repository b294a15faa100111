"""The versions and the machine that made a record."""

import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyarrow as pa


@cache
def machine() -> dict[str, str]:
    return {
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": version("scipy"),  # Most jobs never import it, which would take them longer.
        "pyarrow": pa.__version__,
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu(),
    }


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.processor() or platform.machine()

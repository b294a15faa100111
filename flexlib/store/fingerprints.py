"""What made a record: the code, the user's files, the versions and the machine."""

import platform
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from flexlib.simulation.draws import trial_generator
from flexlib.study.plan import digest
from flexlib.version import __version__

_PACKAGE = Path(__file__).parents[1]
# Code that cannot change a record. Any other file, a new one too, counts as trial code.
_NOT_TRIAL_CODE = (
    "__init__.py",
    "__main__.py",
    "_bundle/",
    "cli/",
    "recordings/",
    "report/",
    "analysis/",
    "study/config.py",
    "study/products.py",
    "version.py",
)


def file_digest(path: Path) -> str:
    """Of the content, so that neither a touch nor a checkout's line endings change it."""
    return digest(path.read_bytes().replace(b"\r\n", b"\n"))


def _digests(pattern: str, left_out: tuple[str, ...]) -> dict[str, str]:
    names = (path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob(pattern))
    return {
        name: file_digest(_PACKAGE / name)
        for name in names
        if not name.startswith(left_out) and "/." not in f"/{name}"
    }


@cache
def trial_code() -> str:
    """A fingerprint of the simulator, the estimators, the metrics and NumPy's random streams.

    NumPy may change a stream between versions, and algorithms would then see different trials.
    """
    generator = trial_generator(0, 0)
    stream = [
        generator.random(),
        generator.integers(64, size=8, dtype=np.uint8).tolist(),
        generator.standard_normal(4).round(9).tolist(),
    ]
    return digest([_digests("*.py", _NOT_TRIAL_CODE), stream])


def report_code() -> str:
    left_out = ("_bundle/", "cli/", "recordings/")
    return digest([_digests("*.py", left_out), _digests("*.jinja", left_out)])


@cache
def machine() -> dict[str, str]:
    return {
        "flexlib": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "pyarrow": pa.__version__,
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu(),
    }


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return models[0] if models else platform.processor() or platform.machine()

import compileall
import os
from py_compile import PycInvalidationMode

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from studies import QUICK, ROOT, snakemake  # noqa: E402

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # Under PYTHONDONTWRITEBYTECODE each job would compile flexlib anew. Hashes, unlike file times,
    # hold in a copy and miss no edit.
    if not hasattr(config, "workerinput"):
        checked = PycInvalidationMode.CHECKED_HASH
        compileall.compile_dir(ROOT / "flexlib", quiet=2, invalidation_mode=checked)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def quick_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("étude rapide")
    snakemake(folder, *QUICK, env=os.environ)  # A first run, with nothing warmed up.
    return folder / "results" / "quick"

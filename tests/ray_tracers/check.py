"""Compare flexlib's channels from path tables with the tracers' own: `make test-ray-tracers`.

The argument is the Python of the tracers' environment. DeepMIMO and flexlib cannot share one, as
no version of NumPy suits both.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from flexlib import Scenario, simulate

LIMIT_DB = -40


def worst_error_db(ours, theirs):
    """Of (users, ports), up to each user's scale. Users are paired, as `simulate` shuffles them."""
    ours, theirs = (h / np.linalg.norm(h, axis=1, keepdims=True) for h in (ours, theirs))
    scales = theirs @ ours.conj().T
    errors = np.sum(abs(theirs[:, None] - scales[..., None] * ours) ** 2, axis=2)
    return 10 * np.log10(max(errors.min(axis=0).max(), errors.min(axis=1).max()))


def compare(table):
    with np.load(table.with_suffix(".npz")) as reference:
        theirs, spacing = reference["channels"].astype(complex), float(reference["spacing"])
    theirs = theirs[theirs.any(axis=(1, 2))]
    num_users, rows, columns = theirs.shape
    scenario = Scenario(
        grid=[columns, rows], spacing=spacing, path_table=table, num_users=num_users, num_blocks=1
    )
    ours = simulate(scenario, snr_db=10).channel[0].T
    error = worst_error_db(ours, theirs.reshape(num_users, -1))
    print(f"{table.stem}: {error:.1f} dB for the worst of {num_users} users")
    return error


def main(python):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([python, Path(__file__).with_name("references.py"), folder], check=True)
        errors = [compare(table) for table in sorted(Path(folder).glob("*.csv"))]
    if not np.max(errors) <= LIMIT_DB:
        sys.exit(f"The channels must agree to {LIMIT_DB} dB.")


if __name__ == "__main__":
    main(sys.argv[1])

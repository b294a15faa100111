"""Compare the correlations of flexlib's CDL channels with those of Sionna's: `make test-cdl`.

The argument is a Python that has Sionna PHY.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from flexlib import Scenario
from flexlib.simulation.trials import TrialBatch

# On channels of unit power. Two sets of 20,000 draws differ by about 0.01 an entry.
LIMIT = 0.04
USERS, BATCH = 10, 25


def covariance(channels):
    """Between every two pairs of a subcarrier and a port."""
    rows = channels.reshape(len(channels), -1).astype(complex)
    return rows.T @ rows.conj() / len(rows)


def our_channels(num_draws, **keys):
    scenario = Scenario(
        channel="cdl",
        num_users=USERS,
        power_range=[1, 1],
        ports=[0],
        pilot_spacing=1,
        num_pilots=USERS,
        **keys,
    )
    batches = np.arange(num_draws // USERS).reshape(-1, BATCH).tolist()
    truths = (TrialBatch(scenario, 0, trials, with_data=False).observe(0) for trials in batches)
    channels = np.concatenate([truth.at(truth.frequencies) for truth in truths])
    return np.moveaxis(channels, 3, 1).reshape(num_draws, -1)


def compare(profile, reference):
    plane = reference[profile]
    num_draws, subcarriers, rows, columns = plane.shape
    keys = {k: float(reference[k]) for k in ("spacing", "subcarrier_spacing", "delay_spread")}
    keys |= {"profile": profile, "num_subcarriers": subcarriers}
    cases = {
        "line": (plane[:, :, 0], {"num_ports": columns}),
        "plane": (plane, {"grid": [columns, rows]}),
    }
    for name, (theirs, array) in cases.items():
        gaps = abs(covariance(our_channels(num_draws, **keys, **array)) - covariance(theirs))
        # Halves have twice the variance of the whole.
        chance = abs(covariance(theirs[::2]) - covariance(theirs[1::2])) / np.sqrt(2)
        print(
            f"CDL-{profile} on a {name}: correlations differ by {gaps.max():.3f} at most and "
            f"{gaps.mean():.3f} on average; by chance, {chance.max():.3f} and {chance.mean():.3f}"
        )
        yield gaps.max()


def main(python):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "cdl.npz")
        subprocess.run([python, Path(__file__).with_name("cdl_references.py"), file], check=True)
        with np.load(file) as reference:
            gaps = [gap for profile in "ABCDE" for gap in compare(profile, reference)]
    if not np.max(gaps) <= LIMIT:
        sys.exit(f"The correlations must agree to {LIMIT}.")


if __name__ == "__main__":
    main(sys.argv[1])

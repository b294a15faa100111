"""Writes each tracer's path table and its own channels to a folder, for check.py."""

import sys
from pathlib import Path

import deepmimo
import numpy as np
from sionna import rt

sys.path.insert(0, str(Path(__file__).parents[2] / "examples" / "ray_tracers"))
import from_deepmimo
import from_sionna
from trace_munich import munich

# Not square, so that a transposed array fails.
COLUMNS, ROWS, SPACING = 5, 3, 0.4


def sionna_case(orientation_deg):
    scene = munich(num_users=12)
    scene.get("station").orientation = np.radians(orientation_deg).tolist()
    scene.tx_array = rt.PlanarArray(
        num_rows=ROWS,
        num_cols=COLUMNS,
        vertical_spacing=SPACING,
        horizontal_spacing=SPACING,
        pattern="iso",
        polarization="V",
    )
    paths = rt.PathSolver()(scene, samples_per_src=100_000, refraction=False)
    channels = paths.cfr([0.0], normalize_delays=False, out_type="numpy")
    # Sionna counts down each column, and flexlib along each row from the bottom one.
    channels = channels.reshape(-1, COLUMNS, ROWS)[..., ::-1].swapaxes(1, 2)
    return from_sionna.path_table(scene, paths), channels


def deepmimo_case(rotation_deg):
    """Paths from the whole sphere. User u has u of them, so the first has none."""
    rng = np.random.default_rng(0)
    num_users = 12
    ranges = {"power": (-110, -90), "phase": (-180, 180), "delay": (1e-7, 2e-6)}
    ranges |= dict.fromkeys(["aod_az", "aoa_az"], (-180, 180))
    ranges |= dict.fromkeys(["aod_el", "aoa_el"], (0, 180))
    padding = np.where(np.tri(num_users, k=-1), 0, np.nan)
    arrays = {name: rng.uniform(*ends, padding.shape) + padding for name, ends in ranges.items()}
    dataset = deepmimo.Dataset({name: array.astype(np.float32) for name, array in arrays.items()})
    dataset.rx_pos, dataset.tx_pos = np.ones((num_users, 3)), np.zeros((1, 3))
    dataset.scene = deepmimo.Scene()
    antenna = {"shape": [COLUMNS, ROWS], "spacing": SPACING, "rotation": rotation_deg}
    channels = dataset.compute_channels(deepmimo.ChannelParameters(bs_antenna=antenna))
    return from_deepmimo.path_table(dataset, rotation_deg), channels.reshape(-1, ROWS, COLUMNS)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    cases = {
        "sionna": sionna_case([72, 10, 0]),
        # Side-on to the users, so that strong paths come from behind.
        "sionna-turned": sionna_case([160, 20, 30]),
        "deepmimo": deepmimo_case([0, 0, 0]),
        "deepmimo-turned": deepmimo_case([30, 20, 160]),
    }
    for name, (table, channels) in cases.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        np.savez(folder / f"{name}.npz", channels=channels, spacing=SPACING)

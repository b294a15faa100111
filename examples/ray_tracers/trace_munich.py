"""Remakes config/traced/paths.csv with Sionna RT: `python trace_munich.py paths.csv`."""

import sys

import mitsuba as mi  # type: ignore[import-not-found]
import numpy as np
from from_sionna import path_table
from sionna import rt  # type: ignore[import-not-found]

# 2 m above the edge of a roof, facing squarely away from its wall and over an open square.
STATION = np.array([14.0, 20.0, 28.0])
BEARING_DEG, DOWNTILT_DEG = 72, 10
NUM_USERS, MAX_PATHS = 100, 25


def outdoor_places(scene: rt.Scene, count: int) -> np.ndarray:
    """(count, 3): uniform over the open ground of a 120° sector, from 20 to 150 m away."""
    area, turn = np.random.default_rng(0).uniform((20**2, -60), (150**2, 60), (10 * count, 2)).T
    places = complex(*STATION[:2]) + np.sqrt(area) * np.exp(1j * np.radians(BEARING_DEG + turn))
    from_above = mi.Ray3f(mi.Point3f(places.real, places.imag, 500), mi.Vector3f(0, 0, -1))
    places = places[scene.mi_scene.ray_intersect(from_above).p.z.numpy() < 0.1][:count]
    return np.column_stack([places.real, places.imag, np.full(count, 1.5)])


def munich(num_users: int) -> rt.Scene:
    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = 28e9
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.rx_array = scene.tx_array
    orientation = np.radians([BEARING_DEG, DOWNTILT_DEG, 0])
    scene.add(rt.Transmitter("station", STATION.tolist(), orientation.tolist()))
    for index, place in enumerate(outdoor_places(scene, num_users)):
        scene.add(rt.Receiver(f"user-{index}", place.tolist()))
    return scene


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    scene = munich(NUM_USERS)
    paths = rt.PathSolver(deterministic=True)(scene, max_depth=5, refraction=False)
    table = path_table(scene, paths).groupby("user").head(MAX_PATHS)
    table.to_csv(sys.argv[1], index=False, float_format="%.6g")

"""Writes channels.npy, which stands in for your own measured or ray-traced channels."""

from pathlib import Path

import numpy as np

from flexlib import LinearArray

rng = np.random.default_rng(0)
# Users in one street: their rays come from around 30°.
waves = LinearArray.uniform(64, spacing=5 / 63).steering(
    rng.normal(30, 10, (4000, 20)).clip(-90, 90)
)
gains = rng.normal(size=(4000, 20, 2)) @ np.array([1, 1j])
np.save(Path(__file__).with_name("channels.npy"), 1e-6 * np.einsum("dnk,dk->dn", waves, gains))

"""The known-symbol limit: the error of a genie with an ideal radio that knows every symbol.

It also knows each ray's power. It knows the directions of diffuse rays, and must estimate those
of specular paths. The result is the Bayesian Cramér-Rao bound, so it never exceeds 0 dB by much.
"""

import numpy as np

from flexlib import Simulation
from flexlib.arrays.geometry import directions_of
from flexlib.arrays.steering import steer

# Of a direction cosine that is uniform in [-1, 1].
_DIRECTION_VARIANCE = 1 / 3


def known_symbol_limit(truth: Simulation, is_specular: bool) -> np.ndarray:
    """The NMSE of each trial."""
    places = truth.array.coordinates - truth.array.coordinates.mean(axis=0)
    directions = np.nan_to_num(directions_of(truth.angles_deg, truth.elevations_deg))
    errors = np.zeros(len(truth.channel))
    for trial, noise in enumerate(truth.noise_variance):
        symbols = np.zeros(len(places))
        for block in (block[trial] for block in truth.blocks):
            assert block.data is not None
            symbols[list(block.ports)] += block.pilots.shape[1] + block.data.shape[1]
        for user in range(truth.channel.shape[2]):
            own = truth.users == user
            waves = steer(places, directions[trial, own]) * truth.gains[trial, own]
            columns = [waves / 2**0.5, 1j * waves / 2**0.5]
            if is_specular:
                columns += [
                    2j * np.pi * _DIRECTION_VARIANCE**0.5 * x[:, None] * waves for x in places.T
                ]
            errors[trial] += _posterior_variance(np.hstack(columns), symbols / noise)
    return errors / (np.abs(truth.channel) ** 2).sum(axis=(1, 2))


def _posterior_variance(columns: np.ndarray, precision: np.ndarray) -> float:
    """Summed over the ports, of ``columns @ x`` for real standard normal x."""
    seen = (columns * np.sqrt(2 * precision)[:, None])[precision > 0]
    _, strengths, basis = np.linalg.svd(np.vstack([seen.real, seen.imag]), full_matrices=False)
    inside = columns @ basis.T
    hidden = (np.abs(columns - inside @ basis) ** 2).sum()
    return float(hidden + (np.abs(inside) ** 2).sum(axis=0) @ (1 / (1 + strengths**2)))

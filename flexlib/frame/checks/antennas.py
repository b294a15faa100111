"""Antennas whose power alone shows that they are not sound, in snapshots and in blocks alike."""

import numpy as np

# Below this share of the usual power an antenna is zero but for rounding. A Rayleigh fade without
# any noise is as deep with the same probability.
_SILENT_SHARE = 1e-8
# Two antennas in a Rayleigh fade are both this far below a third six times in a million.
_FAR_STRONGER_RATIO = 1e3


def are_silent(powers: np.ndarray) -> np.ndarray:
    """Flag the antennas whose `powers` (..., M) are nothing beside the others'.

    A single strong antenna does not make the others silent, unless it is the only one with power.
    """
    ascending = np.sort(powers, axis=-1)
    strongest = ascending[..., -1:]
    usual = ascending[..., -2:-1] if powers.shape[-1] > 2 else strongest
    return powers < _SILENT_SHARE * np.maximum(usual, _SILENT_SHARE * strongest)


def are_far_stronger(powers: np.ndarray) -> np.ndarray:
    """Flag an antenna whose power is 30 dB above that of all others, if there are two or more."""
    if powers.shape[-1] < 3:
        return np.zeros(powers.shape, dtype=bool)
    second_strongest = np.sort(powers, axis=-1)[..., -2:-1]
    has_silent = are_silent(powers).any(axis=-1, keepdims=True)
    return (powers > _FAR_STRONGER_RATIO * second_strongest) & ~has_silent

"""Symbol alphabets, each of unit mean power."""

import numpy as np

from flexlib.support.checks import check_name


def _square_qam(side: int) -> np.ndarray:
    levels = np.arange(1 - side, side, 2)
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


_ALPHABETS = {
    "bpsk": np.array([-1, 1], dtype=complex),
    "qpsk": _square_qam(2),
    "8psk": np.exp(2j * np.pi * np.arange(8) / 8),
    "16qam": _square_qam(4),
    "64qam": _square_qam(8),
    "gaussian": None,
}


def alphabet(modulation: str) -> np.ndarray | None:
    """The points of `modulation`, in any letter case; None for Gaussian symbols."""
    name = str(modulation).lower()
    check_name("modulation", name, _ALPHABETS)
    return _ALPHABETS[name]

"""Symbol alphabets, each of unit mean power."""

from typing import Any

import numpy as np

from flexlib.support.checks import as_numbers, check_name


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


MAX_POINTS = 256


def alphabet(modulation: Any) -> np.ndarray | None:
    """The points of a name in any letter case, or the points given; None for Gaussian symbols."""
    if np.ndim(modulation) == 0:
        name = str(modulation).lower()
        check_name("modulation", name, _ALPHABETS)
        return _ALPHABETS[name]
    points = np.asarray(modulation)
    if points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind in "iuf":
        points = points @ [1, 1j]  # A config has no complex numbers.
    points = as_numbers("modulation", points).astype(complex).ravel()
    if not (np.isfinite(points).all() and 2 <= len(set(points)) == len(points) <= MAX_POINTS):
        raise ValueError(
            f"modulation must be a name, or 2 to {MAX_POINTS} distinct finite points, on the "
            f"scale of the pilots; not {modulation!r:.80}."
        )
    return points


def mean_power(points: np.ndarray | None) -> float:
    return 1.0 if points is None else float(np.mean(np.abs(points) ** 2))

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
    "256qam": _square_qam(16),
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
    if _are_pairs(points):
        points = points @ [1, 1j]
    points = as_numbers("modulation", points).astype(complex).ravel()
    if not (np.isfinite(points).all() and 2 <= len(set(points)) == len(points) <= MAX_POINTS):
        raise ValueError(
            f"modulation must be a name, or 2 to {MAX_POINTS} distinct finite points, on the "
            f"scale of the pilots; not {modulation!r:.80}."
        )
    return points


def user_alphabets(modulation: Any, num_users: int) -> list[np.ndarray] | None:
    """Return each user's points, or None for Gaussian symbols.

    `modulation` is what `alphabet` takes, which then holds for all users, or a list of one such
    for each user.
    """
    if not _lists_users(modulation, num_users):
        modulation = [modulation] * num_users
    if len(modulation) != num_users:
        raise ValueError(
            f"modulation lists {len(modulation)} alphabet(s), and the pilots have {num_users} "
            "user(s). Give one for each user, or a single one for all."
        )
    alphabets = [alphabet(entry) for entry in modulation]
    finite = [points for points in alphabets if points is not None]
    if 0 < len(finite) < num_users:
        raise ValueError(
            "modulation cannot be gaussian for only some users. Give gaussian alone, which suits "
            "any symbols of unit power."
        )
    return finite or None


def _lists_users(modulation: Any, num_users: int) -> bool:
    """Tell a list of alphabets from the points of one, which may be nested too."""
    if isinstance(modulation, np.ndarray):
        return modulation.ndim == 1 and modulation.dtype.kind in "UO"
    if not isinstance(modulation, list | tuple):
        return False
    try:
        points = np.asarray(modulation)
    except ValueError:  # The entries differ in length.
        return True
    if points.dtype.kind not in "biufc":
        return True
    if points.ndim == 1 or len(points) != num_users:
        return False
    return not _are_pairs(points) or len(np.unique(points, axis=0)) < len(points)


def _are_pairs(points: np.ndarray) -> bool:
    """Tell whether the rows are real and imaginary parts, as a config has no complex numbers."""
    return points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind in "iuf"


def mean_power(points: np.ndarray | None) -> float:
    return 1.0 if points is None else float(np.mean(np.abs(points) ** 2))

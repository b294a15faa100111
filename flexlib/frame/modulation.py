"""Symbol alphabets, each of unit mean power."""

from typing import Any

import numpy as np

from flexlib.support.checks import as_numbers, check_name


def _square_qam(side: int) -> np.ndarray:
    """Return the side² points of square QAM."""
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
# A user's own alphabet may be as large as the largest named one.
MAX_POINTS = 256


def alphabet(modulation: Any) -> np.ndarray | None:
    """Return the points of a `modulation`, or None for Gaussian symbols.

    It is a name in any letter case, or the points themselves.
    """
    if np.ndim(modulation) == 0:
        name = str(modulation).lower()
        check_name("modulation", name, _ALPHABETS)
        return _ALPHABETS[name]
    points = np.asarray(modulation)
    if _are_pairs(points):
        points = points @ [1, 1j]
    points = as_numbers("modulation", points).astype(complex).ravel()
    are_distinct = len(set(points)) == len(points)
    if not (np.isfinite(points).all() and are_distinct and 2 <= len(points) <= MAX_POINTS):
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
        holds_names_or_objects = modulation.dtype.kind in "UO"
        return modulation.ndim == 1 and holds_names_or_objects
    if not isinstance(modulation, list | tuple):
        return False
    try:
        points = np.asarray(modulation)
    except ValueError:  # The entries differ in length.
        return True
    are_numbers = points.dtype.kind in "biufc"
    if not are_numbers:
        return True
    if points.ndim == 1 or len(points) != num_users:
        return False
    if not _are_pairs(points):
        return True
    # Each row is one point, or one user's two real points. Only users may repeat a row.
    return len(np.unique(points, axis=0)) < len(points)


def _are_pairs(points: np.ndarray) -> bool:
    """Tell whether the rows are real and imaginary parts, as a config has no complex numbers."""
    return points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind in "iuf"


def mean_power(points: np.ndarray | None) -> float:
    """Return the mean power of an alphabet. None stands for Gaussian symbols of unit power."""
    return 1.0 if points is None else float(np.mean(np.abs(points) ** 2))

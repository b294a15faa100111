"""The names of an array's axes, as `--axes` gives them."""

import re
from collections.abc import Sequence

import numpy as np

from flexlib.support.checks import check_name

_SYNONYMS = {"chains": "antennas", "rx": "antennas", "tx": "users", "frequencies": "subcarriers"}


def parse_axes(given: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """Names from the first axis to the last. Each kind of file has its own `known` ones."""
    text = given if isinstance(given, str) else " ".join(given)
    names = []
    for word in re.findall(r"\w+", text.lower()):
        if word != "x":  # As in "packets x subcarriers".
            names.append(f"{word}s" if f"{word}s" in known else _SYNONYMS.get(word, word))
            check_name("name in --axes", names[-1], known)
    if len(set(names)) < len(names):
        raise ValueError(f"--axes names an axis twice in {text!r}. Give each its own name.")
    return names


def fitted(values: np.ndarray, names: Sequence[str], source: str) -> np.ndarray:
    """With one axis for each name. Axes of length 1 need no name."""
    if values.ndim == len(names):
        return values
    if values.squeeze().ndim == len(names):
        return values.squeeze()
    if values.ndim == len(names) - 1 >= 2 and names[-1] in ("packets", "users", "blocks"):
        return values[..., None]  # MATLAB drops a last axis of length 1.
    raise ValueError(
        f"{source} has the shape {values.shape}, and --axes names {len(names)} axes. Name each "
        "one that is longer than 1."
    )


def arranged(values: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """With the axes `wanted`, of length 1 where `names` lacks one."""
    listed = [*names, *(name for name in wanted if name not in names)]
    padded = values.reshape(*values.shape, *[1] * (len(listed) - values.ndim))
    return padded.transpose([listed.index(name) for name in wanted])


def as_flag(names: Sequence[str]) -> str:
    return f"--axes {','.join(names)}"

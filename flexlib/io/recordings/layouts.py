"""The layout of snapshots as `--axes` states it, and raw files in any layout."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.containers import Variable
from flexlib.io.recordings.axes import as_flag, parse_axes
from flexlib.io.recordings.raw_samples import Extent, component_type, open_interleaved
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.shapes import Layout, as_stated

_NAMES = (
    "antennas",
    "rows",
    "columns",
    "iq",
    "samples",
    "packets",
    "subcarriers",
    "chirps",
    "frames",
)
_INTERLEAVED = ("samples", "antennas", "iq")
_LENGTH = r"(\w+)\s*=\s*(\d+)"


def parse_layout(given: str | Sequence[str]) -> Layout:
    """Of a text such as "chirps,antennas,samples=256"."""
    text = given if isinstance(given, str) else " ".join(given)
    text = re.sub(r"\b(snapshot|time)s?\b", "samples", text.lower())
    layout: Layout = dict.fromkeys(parse_axes(re.sub(_LENGTH, r"\1", text), _NAMES))
    for word, length in re.findall(_LENGTH, text):
        layout[parse_axes(word, _NAMES)[0]] = int(length)
    if not layout or 0 in layout.values() or layout.get("iq") not in (None, 2):
        raise ValueError(f"--axes takes names, with lengths above 0 and 2 for iq; not {text!r}.")
    return layout


def open_raw(file: Path, raw: str, layout: Layout | None, count: int | None) -> Recording:
    """Without a `layout` the antennas are in turn, and the other orders are kept for a check."""
    kind, source = component_type(raw), f"{file} as {raw}"
    if layout is not None:
        return _in_layout(file, kind, layout, count, source)
    if count is None:
        raise ValueError(f"{file}: say how many antennas are interleaved, with --num-antennas.")
    recording = open_interleaved([Extent(file, 0, file.stat().st_size)], kind, count, source)
    if count == 1 or not recording.shape[1]:
        return recording
    others = {
        as_flag(order): _in_layout(file, kind, dict.fromkeys(order), count, source)
        for order in itertools.permutations(_INTERLEAVED)
        if order != _INTERLEAVED
    }
    return replace(recording, other_layouts=others)


def _in_layout(
    file: Path, kind: np.dtype, layout: Layout, count: int | None, source: str
) -> Recording:
    layout = layout | {"iq": 2}
    if "antennas" in layout:
        layout["antennas"] = layout["antennas"] or count
    if len(unknown := [name for name, length in layout.items() if length is None]) > 1:
        raise ValueError(
            f"{file}: its size gives the length of only one of {' and '.join(unknown)}. State the "
            f"others in --axes, as in {unknown[-1]}={4 if unknown[-1] == 'antennas' else 256}."
        )
    step = kind.itemsize * math.prod(length or 1 for length in layout.values())
    rest, extra = divmod(file.stat().st_size, step)
    if extra or not rest or (rest > 1 and not unknown):
        raise ValueError(
            f"{source} has {file.stat().st_size} bytes, and the lengths of --axes make "
            f"{'multiples of ' * bool(unknown)}{step}. Check them, the type, and that it is whole."
        )
    shape = tuple(length or rest for length in layout.values())

    def read(at: tuple[Any, ...]) -> np.ndarray:
        # A fresh map for each piece: the pages of a lasting one would pile up in memory.
        return np.array(np.memmap(file, kind, "r", shape=shape)[at])

    return as_stated(Variable(shape, read), source, layout)

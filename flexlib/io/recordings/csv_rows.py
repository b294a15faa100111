"""Tables with one row for each sample, where other columns give its antenna, packet and time."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.io.recordings.csv_headers import Heading

# These may as well be the radio's channel.
_CHANNEL_WORDS = {"ch", "chan", "channel"}
_PACKET_WORDS = {"pkt", "packet"}
_TIME_WORDS = {"t", "time", "timestamp"}
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "usec": 1e-6, "ns": 1e-9}
_MEND = "Add a column named antenna, with each row's antenna."


class Snapshots(NamedTuple):
    """The `rows` (M, T) of the table, and their times if the antennas take turns."""

    rows: np.ndarray
    seconds: np.ndarray | None
    used: list[int]


def snapshots_of_rows(
    path: Path, headings: dict[int, Heading], read: Callable[[int], np.ndarray]
) -> Snapshots | None:
    """None if no column numbers the antennas. `read` gives NaN for a cell that is no number."""
    labels = [c for c, one in headings.items() if one.names_the_antenna and np.ptp(read(c)) != 0]
    labels = [c for c in labels if not _CHANNEL_WORDS & {*headings[c].rest}] or labels
    if len(labels) > 1:
        found = " and ".join(repr(headings[column].text) for column in labels)
        raise ValueError(f"{path}: both {found} could number the antennas. Drop or rename one.")
    if not labels:
        return None
    label, antennas = headings[labels[0]], read(labels[0])
    if np.isnan(antennas).any():
        raise ValueError(f"{path}: the column {label.text!r} needs a number in every row.")
    numbers, counts = np.unique(antennas, return_counts=True)
    listed = ", ".join(f"{number:g}" for number in numbers[:8])
    is_channel = bool(_CHANNEL_WORDS & {*label.rest})
    for column in (c for c, one in headings.items() if is_channel and _PACKET_WORDS & {*one.rest}):
        packets = read(column)
        if len({*packets}) == len({*zip(packets, antennas, strict=True)}):
            raise ValueError(
                f"{path}: the column {label.text!r} ({listed}) has one value in each packet, so "
                f"it is the radio's channel, and no antenna. {_MEND}"
            )
    if counts.min() != counts.max():
        raise ValueError(
            f"{path}: antenna {numbers[counts.argmin()]:g} has {counts.min()} rows and antenna "
            f"{numbers[counts.argmax()]:g} has {counts.max()}, by the column {label.text!r}. Every "
            "antenna needs every snapshot."
        )
    if is_channel and numbers[0] > 1:
        warnings.warn(
            f"{path}: the column {label.text!r} ({listed}) is taken to number the antennas, but "
            f"may be the radio's channel. {_MEND}",
            stacklevel=2,
        )
    rows = np.argsort(antennas, kind="stable").reshape(len(numbers), -1)
    for column in (c for c, one in headings.items() if _TIME_WORDS & {*one.rest}):
        times = read(column)[rows]
        if np.isfinite(times).all() and np.ptp(times, axis=0).any():
            unit = next((_SECONDS[word] for word in headings[column].rest if word in _SECONDS), 1)
            return Snapshots(rows, (times - times.min()) * unit, [*labels, column])
    return Snapshots(rows, None, labels)

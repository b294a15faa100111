"""What SigMF metadata says of the array and the radio, and what of that cannot be honoured."""

import json
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.recordings.sigmf_files import Stream, list_streams, malformed
from flexlib.support.checks import check_count

# All but the first only describe a recording, and change nothing in how it is read.
_EXTENSIONS = ("spatial", "antenna", "capture_details", "signal", "traceability", "adsb", "wifi")
_GEOMETRY = "spatial:element_geometry"


def num_channels(stream: Stream) -> int:
    return check_count("core:num_channels", stream.header.get("core:num_channels", 1))


def frequencies(streams: list[Stream]) -> list[float]:
    return sorted({float(x) for x in _of_captures(streams, "core:frequency")})


def check_fields(streams: list[Stream]) -> None:
    name = streams[0].name
    for stream in streams:
        _check_extensions(stream)
    if len(rates := {s.header.get("core:sample_rate") or 0 for s in streams} - {0}) > 1:
        raise ValueError(
            f"{name} and the recordings beside it have a core:sample_rate from {min(rates):.10g} "
            f"to {max(rates):.10g} Hz, so their samples are not in step. Resample them to one rate."
        )
    doubts = []
    if len(found := frequencies(streams)) > 1:
        doubts.append(
            f"has captures at several frequencies, {found[0] / 1e6:.10g} to {found[-1] / 1e6:.10g} "
            "MHz by core:frequency, and all are read with one wavelength"
        )
    if len(_boresights(streams)) > 1:
        doubts.append("has captures in which the array points different ways, and all are merged")
    if _is_calibration(streams) == {True, False}:
        doubts.append("has captures marked spatial:calibration, whose signal is read as a source")
    if any(len({json.dumps(x) for x in _of_captures([s], _GEOMETRY)}) > 1 for s in streams):
        doubts.append(f"has captures that differ in {_GEOMETRY}, and all are merged")
    for doubt in doubts:
        warnings.warn(f"{name} {doubt}. Save each kind of capture on its own.", stacklevel=4)


def in_channel_order(streams: list[Stream], is_stated: bool) -> list[Stream]:
    """By ``spatial:channel_index``, unless the order `is_stated`."""
    indices: list[Any] = [stream.header.get("spatial:channel_index") for stream in streams]
    if len(streams) == 1 or set(indices) == {None}:
        return streams
    if None in indices or len(set(indices)) < len(indices):
        mend = "Give each its own"
    elif is_stated and indices != sorted(indices):
        mend = "Check the order of --variable"
    else:
        return sorted(streams, key=lambda stream: stream.header["spatial:channel_index"])
    warnings.warn(
        f"the recordings are read in the order given, although their spatial:channel_index is "
        f"{', '.join('missing' if x is None else str(x) for x in indices)}. {mend}.",
        stacklevel=4,
    )
    return streams


def remarks(streams: list[Stream]) -> list[str]:
    """On the fields that take a flag to be used."""
    found, channels = [], [channel for stream in streams for channel in _channels(stream)]
    total = streams[0].header.get("spatial:num_elements", 0)
    if channels and sorted(channels) != list(range(max(total, len(channels)))):
        found.append(f"element(s) {' '.join(map(str, channels))} by spatial:channel_index")
    if any(_points(stream) is not None for stream in streams):
        found.append(f"{_GEOMETRY} is used only if --positions names this file")
    if len(boresights := _boresights(streams)) == 1:
        found.append(f"+x has the bearing {boresights[0]:g}°, as in --north {boresights[0]:g}")
    if _is_calibration(streams) == {True}:
        found.append("marked spatial:calibration")
    texts = [c["core:datetime"] for s in streams for c in s.captures[:1] if c.get("core:datetime")]
    if (spread := _seconds_between(texts)) > 0:
        found.append(f"their core:datetime differs by {spread:.3g} s, which is not used")
    return found


def element_geometry(path: Path) -> np.ndarray:
    """Of the recorded elements, in metres: (N, 3), or (N,) for a line along y."""
    with malformed(path):
        streams = in_channel_order(list_streams(path, []), is_stated=False)
        known = [own for stream in streams if (own := _points(stream)) is not None]
        if len(known) < len(streams):
            raise ValueError(
                f"{path} has no {_GEOMETRY} with a point for each element. Give --positions as "
                "numbers or a table."
            )
        points = np.vstack(known).astype(float)
    return points if np.ptp(points[:, ::2], axis=0).any() else points[:, 1]


def _check_extensions(stream: Stream) -> None:
    for fields in (stream.header, stream.collection):
        for entry in fields.get("core:extensions") or []:
            is_needed = isinstance(entry, dict) and entry.get("optional") is False
            if is_needed and entry["name"] not in _EXTENSIONS:
                raise ValueError(
                    f"{stream.name} cannot be read without the SigMF extension {entry['name']!r}, "
                    "which flexlib does not know. If that does not change what the samples mean, "
                    'set its "optional" to true in core:extensions.'
                )


def _of_captures(streams: list[Stream], field: str) -> list[Any]:
    return [c[field] for s in streams for c in s.captures if c.get(field) is not None]


def _channels(stream: Stream) -> range:
    """The index is that of the first of the interleaved channels."""
    first = stream.header.get("spatial:channel_index")
    return range(0) if first is None else range(first, first + num_channels(stream))


def _points(stream: Stream) -> list[list[float]] | None:
    """A capture's list goes before the collection's. It has all elements, or only its own."""
    listed = [*_of_captures([stream], _GEOMETRY), stream.collection.get(_GEOMETRY, [])][0]
    if len(listed) != num_channels(stream):
        listed = [listed[channel] for channel in _channels(stream) if channel < len(listed)]
    points = [entry["point"] for entry in listed if "point" in entry]
    return points if len(points) == num_channels(stream) else None


def _boresights(streams: list[Stream]) -> list[float]:
    """In degrees east of north."""
    bearings = [x.get("azimuth") for x in _of_captures(streams, "spatial:aperture_bearing")]
    azimuths = bearings + _of_captures(streams, "spatial:aperture_azimuth")
    return sorted({x % 360 for x in azimuths if x is not None})


def _is_calibration(streams: list[Stream]) -> set[bool]:
    return {"spatial:calibration" in capture for stream in streams for capture in stream.captures}


def _seconds_between(times: list[str]) -> float:
    try:
        seconds = [datetime.fromisoformat(text).timestamp() for text in times]
    except ValueError:  # A clock that cannot be read is no reason to refuse the samples.
        return 0
    return max(seconds, default=0) - min(seconds, default=0)

"""What SigMF metadata says of the array and the radio, and what of that cannot be honoured."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.recordings.sigmf_files import Stream, blaming_sigmf_file, list_streams
from flexlib.support.coded_warnings import coded, warn

# All but the first only describe a recording, and change nothing in how it is read.
_KNOWN_EXTENSIONS = (
    "spatial",
    "antenna",
    "capture_details",
    "signal",
    "traceability",
    "adsb",
    "wifi",
)
_GEOMETRY = "spatial:element_geometry"
_CHANNEL_INDEX = "spatial:channel_index"


def carrier_frequencies(streams: list[Stream]) -> list[float]:
    """Return the distinct values of the captures' ``core:frequency``, in Hz and in order."""
    return sorted({float(value) for value in _capture_values(streams, "core:frequency")})


def check_fields(streams: list[Stream]) -> None:
    """Refuse recordings that cannot be read together, and warn of captures that differ."""
    name = streams[0].name
    for stream in streams:
        _check_extensions(stream)
    stated_rates = [stream.global_fields.get("core:sample_rate") for stream in streams]
    rates = {rate for rate in stated_rates if rate}
    if len(rates) > 1:
        raise ValueError(
            f"{name} and the recordings beside it have a core:sample_rate from {min(rates):.10g} "
            f"to {max(rates):.10g} Hz, so their samples are not in step. Resample them to one rate."
        )
    for difference in _describe_differing_captures(streams):
        warn(coded("mixed-captures", f"{name} {difference}. Save each kind of capture on its own."))


def in_channel_order(streams: list[Stream], is_order_stated: bool) -> list[Stream]:
    """Sort the `streams` by ``spatial:channel_index``.

    They stay as they are, with a warning, if those indices are incomplete or repeat, or if they
    contradict an order that the user has stated.
    """
    indices: list[Any] = [stream.global_fields.get(_CHANNEL_INDEX) for stream in streams]
    if len(streams) == 1 or set(indices) == {None}:
        return streams
    if None in indices or len(set(indices)) < len(indices):
        remedy = "Give each its own"
    elif is_order_stated and indices != sorted(indices):
        remedy = "Check the order of `variable`"
    else:
        return sorted(streams, key=lambda stream: stream.global_fields[_CHANNEL_INDEX])
    listed = ", ".join("missing" if index is None else str(index) for index in indices)
    warn(
        coded(
            "port-order",
            f"the recordings are read in the order given, although their {_CHANNEL_INDEX} is "
            f"{listed}. {remedy}.",
        )
    )
    return streams


def remarks_on_unused_fields(streams: list[Stream]) -> list[str]:
    """Return remarks on the fields that may matter to the user, but do not change the samples."""
    remarks = []
    elements = [element for stream in streams for element in _element_indices(stream)]
    num_elements = streams[0].global_fields.get("spatial:num_elements", 0)
    if elements:
        whole_array = list(range(max(num_elements, len(elements))))
        if sorted(elements) != whole_array:
            remarks.append(f"element(s) {' '.join(map(str, elements))} by {_CHANNEL_INDEX}")
    if any(_element_points(stream) is not None for stream in streams):
        remarks.append(f"{_GEOMETRY} is used only if the command's `positions` names this file")
    bearings = _boresight_bearings(streams)
    if len(bearings) == 1:
        remarks.append(
            f"+x has the bearing {bearings[0]:g}°, as in the command's `north={bearings[0]:g}`"
        )
    is_calibration = _flag_calibration_captures(streams)
    if is_calibration and all(is_calibration):
        remarks.append("marked spatial:calibration")
    seconds_apart = _spread_of_start_times(streams)
    if seconds_apart > 0:
        remarks.append(f"their core:datetime differs by {seconds_apart:.3g} s, which is not used")
    return remarks


def element_geometry(path: Path) -> np.ndarray:
    """Return the recorded elements' positions in metres: (N, 3), or (N,) for a line along y."""
    with blaming_sigmf_file(path):
        streams = in_channel_order(list_streams(path, []), is_order_stated=False)
        points_by_stream: list[Any] = [_element_points(stream) for stream in streams]
        if None in points_by_stream:
            raise ValueError(
                f"{path} has no {_GEOMETRY} with a point for each element. Give `positions` as "
                "numbers or a table."
            )
        points = np.vstack(points_by_stream).astype(float)
    x_and_z = points[:, ::2]
    is_along_y = not np.ptp(x_and_z, axis=0).any()
    return points[:, 1] if is_along_y else points


def _check_extensions(stream: Stream) -> None:
    """Refuse a recording that needs an unknown extension, or whose collection does."""
    for fields in (stream.global_fields, stream.collection):
        for entry in fields.get("core:extensions") or []:
            is_needed = isinstance(entry, dict) and entry.get("optional") is False
            if is_needed and entry["name"] not in _KNOWN_EXTENSIONS:
                raise ValueError(
                    f"{stream.name} cannot be read without the SigMF extension {entry['name']!r}, "
                    "which flexlib does not know. If that does not change what the samples mean, "
                    'set its "optional" to true in core:extensions.'
                )


def _describe_differing_captures(streams: list[Stream]) -> list[str]:
    """Return a clause for each way in which the captures differ, to follow the file's name."""
    clauses = []
    frequencies = carrier_frequencies(streams)
    if len(frequencies) > 1:
        clauses.append(
            f"has captures at several frequencies, {frequencies[0] / 1e6:.10g} to "
            f"{frequencies[-1] / 1e6:.10g} MHz by core:frequency, and all are read with one "
            "wavelength"
        )
    if len(_boresight_bearings(streams)) > 1:
        clauses.append("has captures in which the array points different ways, and all are merged")
    is_calibration = _flag_calibration_captures(streams)
    if any(is_calibration) and not all(is_calibration):
        clauses.append("has captures marked spatial:calibration, whose signal is read as a source")
    if any(_changes_geometry(stream) for stream in streams):
        clauses.append(f"has captures that differ in {_GEOMETRY}, and all are merged")
    return clauses


def _capture_values(streams: list[Stream], field: str) -> list[Any]:
    """Return the value of a `field` in each capture that has one."""
    captures = [capture for stream in streams for capture in stream.captures]
    return [capture[field] for capture in captures if capture.get(field) is not None]


def _changes_geometry(stream: Stream) -> bool:
    """Tell whether the captures of a recording list different positions of the elements."""
    geometries = {json.dumps(geometry) for geometry in _capture_values([stream], _GEOMETRY)}
    return len(geometries) > 1


def _element_indices(stream: Stream) -> range:
    """Return which of the array's elements a recording holds, or none if it does not say."""
    first = stream.global_fields.get(_CHANNEL_INDEX)
    if first is None:
        return range(0)
    return range(first, first + stream.num_channels)


def _element_points(stream: Stream) -> list[list[float]] | None:
    """Return [x, y, z] for each channel of a recording, or None unless each has a point.

    A capture's geometry goes before the collection's. It lists either the recording's channels or
    all elements of the array.
    """
    geometries = _capture_values([stream], _GEOMETRY)
    elements = geometries[0] if geometries else stream.collection.get(_GEOMETRY, [])
    if len(elements) != stream.num_channels:
        elements = [elements[index] for index in _element_indices(stream) if index < len(elements)]
    points = [element["point"] for element in elements if "point" in element]
    return points if len(points) == stream.num_channels else None


def _boresight_bearings(streams: list[Stream]) -> list[float]:
    """Return the distinct directions in which the array points, in degrees east of north."""
    bearings = _capture_values(streams, "spatial:aperture_bearing")
    azimuths = [bearing.get("azimuth") for bearing in bearings]
    azimuths += _capture_values(streams, "spatial:aperture_azimuth")
    return sorted({azimuth % 360 for azimuth in azimuths if azimuth is not None})


def _flag_calibration_captures(streams: list[Stream]) -> list[bool]:
    """Tell for each capture whether it is marked as one of a calibration signal."""
    return ["spatial:calibration" in capture for stream in streams for capture in stream.captures]


def _spread_of_start_times(streams: list[Stream]) -> float:
    """Return the seconds between the earliest and the latest start, by ``core:datetime``."""
    starts = [stream.captures[0].get("core:datetime") for stream in streams if stream.captures]
    try:
        seconds = [datetime.fromisoformat(start).timestamp() for start in starts if start]
    except ValueError:  # A clock that cannot be read is no reason to refuse the samples.
        return 0
    return max(seconds, default=0) - min(seconds, default=0)

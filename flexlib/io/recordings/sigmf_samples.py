"""The samples of SigMF recordings, with their phase offsets removed and their antennas in step.

The samples are read here, and not by the sigmf package: it rounds them to single precision, hashes
an archive in place of its dataset, and opens only one recording of it.

A sample has two indices. Its position counts the samples of the dataset from 0. Its global index
counts those of the radio, lost ones too, so it is a time.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.io.recordings import sigmf_fields
from flexlib.io.recordings.raw_samples import Extent, component_type, open_interleaved
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.sigmf_files import (
    SUFFIXES,
    Stream,
    blaming_sigmf_file,
    is_sigmf,
    list_streams,
)
from flexlib.support.coded_warnings import coded, warn

__all__ = ["SUFFIXES", "carrier_of", "is_sigmf", "open_sigmf"]

_GLOBAL_INDEX = "core:global_index"
_SAMPLE_START = "core:sample_start"
_PHASE_OFFSET = "spatial:phase_offset"


def open_sigmf(path: Path | Sequence[Path], names: list[str]) -> list[Recording]:
    """Open the recordings whose antennas belong together, in order and in step.

    `names` pick from several. The last one's source says what the metadata did to the samples.
    """
    paths = [path] if isinstance(path, Path) else list(path)
    listed_streams = [stream for file in paths for stream in _streams_of_one_array(file, names)]
    with blaming_sigmf_file(paths[0]):
        sigmf_fields.check_fields(listed_streams)
        streams = sigmf_fields.in_channel_order(listed_streams, is_order_stated=bool(names))
        recordings = [_open_dataset(stream) for stream in streams]
        recordings = [
            _without_phase_offsets(stream, recording)
            for stream, recording in zip(streams, recordings, strict=True)
        ]
        recordings = _in_step(streams, recordings)

        remarks = []
        if streams != listed_streams:
            remarks.append("ordered by spatial:channel_index")
        remarks += _remarks_on_captures(streams)
        remarks += sigmf_fields.remarks_on_unused_fields(streams)
    if remarks:
        last = recordings[-1]
        recordings[-1] = replace(last, source=f"{last.source} ({'; '.join(remarks)})")
    return recordings


def carrier_of(path: Path) -> float | None:
    """Return ``core:frequency`` in Hz; None if the file is not SigMF, or names none or several."""
    if not is_sigmf(path):
        return None
    with blaming_sigmf_file(path):
        frequencies = sigmf_fields.carrier_frequencies(list_streams(path, []))
    return frequencies[0] if len(frequencies) == 1 and frequencies[0] > 0 else None


def _streams_of_one_array(path: Path, names: list[str]) -> list[Stream]:
    """Return a file's recordings. Several must be joined by a collection, or by their `names`."""
    with blaming_sigmf_file(path):
        streams = list_streams(path, names)
    if len(streams) > 1 and not names and not streams[0].collection:
        stems = [Path(stream.name).stem for stream in streams]
        all_stems = ",".join(stems)
        raise ValueError(
            f"{path} holds several recordings, which may be separate captures or the antennas of "
            f'one. Choose one with `variable="{stems[0]}"`, or join them, in the order of '
            f'the antennas, with `variable="{all_stems}"`.'
        )
    return streams


def _open_dataset(stream: Stream) -> Recording:
    """Open the samples of one recording as they are stored."""
    datatype = stream.global_fields["core:datatype"]
    if datatype.lower().startswith("r"):
        raise ValueError(f"{stream.meta_path} holds {REAL_SAMPLES}")
    dtype = component_type(datatype)
    num_channels = stream.num_channels
    extents = _sample_extents(stream, bytes_per_snapshot=2 * dtype.itemsize * num_channels)
    return open_interleaved(extents, dtype, num_channels, stream.name)


def _sample_extents(stream: Stream, bytes_per_snapshot: int) -> list[Extent]:
    """Return the parts of a dataset that hold samples: all but its headers and trailing bytes."""
    dataset = stream.find_dataset()
    extents = []
    offset = dataset.offset
    sample_start = _first_sample_start(stream)
    for capture in stream.captures:
        # A capture's header stands before its samples, so it ends the part before it.
        header_bytes = capture.get("core:header_bytes")
        if header_bytes:
            size = (capture[_SAMPLE_START] - sample_start) * bytes_per_snapshot
            extents.append(Extent(dataset.path, offset, size))
            offset += size + header_bytes
            sample_start = capture[_SAMPLE_START]
    end = dataset.offset + dataset.size - stream.global_fields.get("core:trailing_bytes", 0)
    extents.append(Extent(dataset.path, offset, end - offset))
    return [extent for extent in extents if extent.size]


def _first_sample_start(stream: Stream) -> int:
    """Return the ``core:sample_start`` that stands for the dataset's first sample."""
    offset = stream.global_fields.get("core:offset", 0)
    if not stream.captures:
        return offset
    return min(offset, stream.captures[0].get(_SAMPLE_START, 0))


def _capture_positions(stream: Stream) -> np.ndarray:
    """Return the position at which each capture starts. The first also covers what precedes it."""
    first_start = _first_sample_start(stream)
    later_starts = [capture.get(_SAMPLE_START, 0) for capture in stream.captures[1:]]
    return np.array([first_start, *later_starts], dtype=np.int64) - first_start


def _phase_offsets(stream: Stream) -> np.ndarray:
    """Return each capture's ``spatial:phase_offset`` in radians."""
    return np.radians([float(capture.get(_PHASE_OFFSET) or 0) for capture in stream.captures])


def _without_phase_offsets(stream: Stream, recording: Recording) -> Recording:
    """Return the `recording` with each capture's samples multiplied by exp(-j·phase offset)."""
    phases = _phase_offsets(stream)
    if not phases.any():
        return recording
    capture_positions = _capture_positions(stream)
    corrections = np.exp(-1j * phases)

    def read(snapshots: slice) -> np.ndarray:
        samples = recording.read_stored(snapshots)
        positions = snapshots.start + np.arange(samples.shape[1])
        capture_of_sample = capture_positions.searchsorted(positions, "right") - 1
        return samples * corrections[capture_of_sample]

    return replace(recording, read_stored=read)


class _GaplessRuns(NamedTuple):
    """The position and the global index at which each run of samples without a gap starts."""

    positions: np.ndarray
    global_starts: np.ndarray


def _has_global_index(stream: Stream) -> bool:
    return any(_GLOBAL_INDEX in capture for capture in stream.captures)


def _gapless_runs(stream: Stream) -> _GaplessRuns:
    """Merge the captures of a recording into runs, within which no sample was lost."""
    lost_before_capture = [
        capture[_GLOBAL_INDEX] - capture.get(_SAMPLE_START, 0) if _GLOBAL_INDEX in capture else 0
        for capture in stream.captures
    ]
    # A capture's shift turns its positions into global indices.
    shifts = np.array(lost_before_capture or [0], dtype=np.int64) + _first_sample_start(stream)
    positions = _capture_positions(stream)
    global_starts = positions + shifts
    starts_a_run = np.r_[True, np.diff(shifts) != 0]
    return _GaplessRuns(positions[starts_a_run], global_starts[starts_a_run])


def _global_ends(runs: _GaplessRuns, recording: Recording) -> np.ndarray:
    """Return the global index just after each of the `runs`, and refuse runs that overlap."""
    num_samples = recording.shape[1]
    lengths = np.diff(runs.positions.clip(max=num_samples), append=num_samples)
    ends = runs.global_starts + lengths
    if (runs.global_starts[1:] < ends[:-1]).any():
        raise ValueError(
            f"{_GLOBAL_INDEX} runs backwards in {recording.source}, so its samples cannot be "
            "matched with those of the other antennas. Give every capture its own, or none."
        )
    return ends


def _in_step(streams: list[Stream], recordings: list[Recording]) -> list[Recording]:
    """Cut the `recordings` to the global indices that all of them have, and warn if they differ."""
    runs_by_stream = [_gapless_runs(stream) for stream in streams]
    has_global_index = any(_has_global_index(stream) for stream in streams)
    have_same_runs = all(np.array_equal(runs_by_stream[0], runs) for runs in runs_by_stream)
    if not has_global_index or have_same_runs:
        return recordings

    lengths, positions_by_stream = _shared_pieces(runs_by_stream, recordings)
    remedy = f"If each radio counts on its own, remove {_GLOBAL_INDEX} from the metadata."
    if not len(lengths):
        raise ValueError(
            f"by their {_GLOBAL_INDEX}, the antennas have no sample in common. {remedy}"
        )
    bounds = np.r_[0, lengths.cumsum()]
    num_shared = int(bounds[-1])
    num_longest = max(recording.shape[1] for recording in recordings)
    warn(
        coded(
            "misaligned-samples",
            f"by their {_GLOBAL_INDEX}, the antennas start apart or lost different samples. They "
            f"are put in step, which leaves {num_shared} of {num_longest} samples. {remedy}",
        )
    )
    return [
        replace(
            recording,
            shape=(recording.shape[0], num_shared),
            read_stored=partial(_read_pieces, recording, positions, bounds),
        )
        for recording, positions in zip(recordings, positions_by_stream, strict=True)
    ]


def _shared_pieces(
    runs_by_stream: list[_GaplessRuns], recordings: list[Recording]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Find the pieces of time in which every recording has all samples.

    Returns the pieces' lengths (pieces,), and for each recording their positions in it (pieces,).
    """
    starts_by_stream = [runs.global_starts for runs in runs_by_stream]
    ends_by_stream = [
        _global_ends(runs, recording)
        for runs, recording in zip(runs_by_stream, recordings, strict=True)
    ]
    # Between neighbouring edges, each recording has either all samples or none.
    edges = np.unique(np.concatenate(starts_by_stream + ends_by_stream))
    piece_starts = edges[:-1]
    is_shared = np.ones(len(piece_starts), dtype=bool)
    positions_by_stream = []
    for runs, ends in zip(runs_by_stream, ends_by_stream, strict=True):
        run_of_piece = runs.global_starts.searchsorted(piece_starts, "right") - 1
        is_shared &= (run_of_piece >= 0) & (piece_starts < ends[run_of_piece])
        offsets_in_run = piece_starts - runs.global_starts[run_of_piece]
        positions_by_stream.append(runs.positions[run_of_piece] + offsets_in_run)
    lengths = np.diff(edges)
    return lengths[is_shared], [positions[is_shared] for positions in positions_by_stream]


def _read_pieces(
    recording: Recording, positions: np.ndarray, bounds: np.ndarray, snapshots: slice
) -> np.ndarray:
    """Read some `snapshots` of the joined pieces of a `recording`, as (antennas, snapshots).

    Piece k gives the snapshots ``bounds[k]`` up to ``bounds[k + 1]``, and is stored from
    ``positions[k]`` on.
    """
    first_piece = bounds.searchsorted(snapshots.start, "right") - 1
    end_piece = min(int(bounds.searchsorted(snapshots.stop)), len(positions))
    pieces = [np.zeros((recording.shape[0], 0), dtype=complex)]
    for k in range(first_piece, end_piece):
        wanted = np.clip([snapshots.start, snapshots.stop], bounds[k], bounds[k + 1])
        start, stop = wanted - bounds[k] + positions[k]
        pieces.append(recording.read_stored(slice(int(start), int(stop))))
    return np.hstack(pieces)


def _remarks_on_captures(streams: list[Stream]) -> list[str]:
    """Return remarks on the phase offsets and the gaps, and on where a single recording starts."""
    remarks = []
    if any(_phase_offsets(stream).any() for stream in streams):
        remarks.append(f"{_PHASE_OFFSET} is taken out")
    runs_by_stream = [_gapless_runs(stream) for stream in streams]
    num_gaps = max(len(runs.positions) - 1 for runs in runs_by_stream)
    if num_gaps:
        remarks.append(f"{num_gaps} gap(s) by {_GLOBAL_INDEX}")
    first_global_index = runs_by_stream[0].global_starts[0]
    if len(streams) == 1 and _has_global_index(streams[0]) and first_global_index != 0:
        remarks.append(f"from {_GLOBAL_INDEX} {first_global_index}")
    return remarks

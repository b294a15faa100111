"""What each capture of a SigMF recording does to its samples: a phase, and a place in time."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.sigmf_files import Stream

_INDEX, _PHASE = "core:global_index", "spatial:phase_offset"
_IF_UNRELATED = f"If each radio counts on its own, remove {_INDEX} from the metadata."


def first_sample(stream: Stream) -> int:
    """The index of the dataset's first sample, from which ``core:sample_start`` counts."""
    starts = [capture.get("core:sample_start", 0) for capture in stream.captures[:1]]
    return min([stream.header.get("core:offset", 0), *starts])


def corrected(streams: list[Stream], parts: list[Recording]) -> list[Recording]:
    """Without their phase offsets, and cut to the samples that all of them have."""
    parts = [_without_phases(*pair) for pair in zip(streams, parts, strict=True)]
    runs = [_runs(stream) for stream in streams]
    if not any(map(_is_counted, streams)) or all(np.array_equal(runs[0], own) for own in runs):
        return parts
    return _in_step(runs, parts)


def remarks(streams: list[Stream]) -> list[str]:
    found = []
    if any(_phases(stream).any() for stream in streams):
        found.append(f"{_PHASE} is taken out")
    if gaps := max(_runs(stream).shape[1] - 1 for stream in streams):
        found.append(f"{gaps} gap(s) by {_INDEX}")
    if len(streams) == 1 and _is_counted(streams[0]) and (first := _runs(streams[0])[1, 0]):
        found.append(f"from {_INDEX} {first}")
    return found


def _is_counted(stream: Stream) -> bool:
    return any(_INDEX in capture for capture in stream.captures)


def _starts(stream: Stream) -> np.ndarray:
    """Of the captures, within the dataset. The first also covers any samples before it."""
    later = [capture.get("core:sample_start", 0) for capture in stream.captures[1:]]
    return np.array([first_sample(stream), *later], dtype=np.int64) - first_sample(stream)


def _phases(stream: Stream) -> np.ndarray:
    return np.radians([float(capture.get(_PHASE) or 0) for capture in stream.captures])


def _without_phases(stream: Stream, part: Recording) -> Recording:
    if not (phases := _phases(stream)).any():
        return part
    starts, factors = _starts(stream), np.exp(-1j * phases)

    def read(times: slice) -> np.ndarray:
        values = part.read_stored(times)
        samples = times.start + np.arange(values.shape[1])
        return values * factors[starts.searchsorted(samples, "right") - 1]

    return replace(part, read_stored=read)


def _runs(stream: Stream) -> np.ndarray:
    """Where each stretch without a gap starts: a row for the dataset, and one for the radio."""
    lost = [
        c[_INDEX] - c.get("core:sample_start", 0) if _INDEX in c else 0 for c in stream.captures
    ]
    shifts = np.array(lost or [0], dtype=np.int64) + first_sample(stream)
    starts = _starts(stream)
    return np.array([starts, starts + shifts])[:, np.r_[True, np.diff(shifts) != 0]]


def _in_step(runs: list[np.ndarray], parts: list[Recording]) -> list[Recording]:
    ends = []
    for (starts, times), part in zip(runs, parts, strict=True):
        ends.append(times + np.diff(starts.clip(max=part.shape[1]), append=part.shape[1]))
        if (times[1:] < ends[-1][:-1]).any():
            raise ValueError(
                f"{_INDEX} runs backwards in {part.source}, so its samples cannot be matched with "
                "those of the other antennas. Give every capture its own, or none."
            )
    # Between neighbouring edges, each recording has either all samples or none.
    edges = np.unique(np.concatenate([times for _, times in runs] + ends))
    is_shared, places = np.ones(len(edges) - 1, dtype=bool), []
    for (starts, times), end in zip(runs, ends, strict=True):
        run = times.searchsorted(edges[:-1], "right") - 1
        is_shared &= (run >= 0) & (edges[:-1] < end[run])
        places.append(starts[run] + edges[:-1] - times[run])
    if not is_shared.any():
        raise ValueError(
            f"by their {_INDEX}, the antennas have no sample in common. {_IF_UNRELATED}"
        )
    bounds = np.r_[0, np.diff(edges)[is_shared].cumsum()]
    warnings.warn(
        f"by their {_INDEX}, the antennas start apart or lost different samples. They are put in "
        f"step, which leaves {bounds[-1]} of {max(part.shape[1] for part in parts)} samples. "
        f"{_IF_UNRELATED}",
        stacklevel=5,
    )
    return [
        replace(
            part,
            shape=(part.shape[0], int(bounds[-1])),
            read_stored=partial(_read_pieces, part, own[is_shared], bounds),
        )
        for part, own in zip(parts, places, strict=True)
    ]


def _read_pieces(
    part: Recording, places: np.ndarray, bounds: np.ndarray, times: slice
) -> np.ndarray:
    """Samples ``bounds[k]`` up to ``bounds[k + 1]`` lie in `part` from ``places[k]``."""
    pieces = [np.zeros((part.shape[0], 0), dtype=complex)]
    last = min(int(bounds.searchsorted(times.stop)), len(places))
    for k in range(bounds.searchsorted(times.start, "right") - 1, last):
        first, end = np.clip([times.start, times.stop], *bounds[k : k + 2]) + places[k] - bounds[k]
        pieces.append(part.read_stored(slice(int(first), int(end))))
    return np.hstack(pieces)

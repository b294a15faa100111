"""SigMF recordings, collections and archives.

The samples are read here, and not by the sigmf package: it rounds them to single precision, hashes
an archive in place of its dataset, and opens only one recording of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from flexlib.doa.sample_checks import REAL_SAMPLES
from flexlib.io.recordings import sigmf_fields, sigmf_segments
from flexlib.io.recordings.raw_samples import Extent, component_type, open_interleaved
from flexlib.io.recordings.recording import Recording
from flexlib.io.recordings.sigmf_files import SUFFIXES, Stream, is_sigmf, list_streams, malformed

__all__ = ["SUFFIXES", "carrier_of", "is_sigmf", "open_sigmf"]


def open_sigmf(path: Path | Sequence[Path], names: list[str]) -> list[Recording]:
    """The recordings whose antennas belong together, in order and in step.

    `names` pick from several. The last one's source says what the metadata did to the samples.
    """
    paths = [path] if isinstance(path, Path) else list(path)
    streams = [stream for one in paths for stream in _belonging_together(one, names)]
    with malformed(paths[0]):
        sigmf_fields.check_fields(streams)
        ordered = sigmf_fields.in_channel_order(streams, is_stated=bool(names))
        parts = sigmf_segments.corrected(ordered, [_open(stream) for stream in ordered])
        remarks = ["ordered by spatial:channel_index"] * (ordered != streams)
        remarks += sigmf_segments.remarks(ordered) + sigmf_fields.remarks(ordered)
    if remarks:
        parts[-1] = replace(parts[-1], source=f"{parts[-1].source} ({'; '.join(remarks)})")
    return parts


def carrier_of(path: Path) -> float | None:
    """``core:frequency`` in Hz; None if the file is not SigMF, or names none or several."""
    if not is_sigmf(path):
        return None
    with malformed(path):
        found = sigmf_fields.frequencies(list_streams(path, []))
    return found[0] if len(found) == 1 and found[0] > 0 else None


def _belonging_together(path: Path, names: list[str]) -> list[Stream]:
    with malformed(path):
        streams = list_streams(path, names)
    if len(streams) > 1 and not (names or streams[0].collection):
        stems = [Path(stream.name).stem for stream in streams]
        raise ValueError(
            f"{path} holds several recordings, which may be separate captures or the antennas of "
            f"one. Choose one with --variable {stems[0]}, or join them, in the order of "
            f"the antennas, with --variable {','.join(stems)}."
        )
    return streams


def _open(stream: Stream) -> Recording:
    header = stream.header
    if header["core:datatype"].lower().startswith("r"):
        raise ValueError(f"{stream.meta} holds {REAL_SAMPLES}")
    kind, size = component_type(header["core:datatype"]), sigmf_fields.num_channels(stream)
    whole = stream.dataset()
    # Each capture's header stands before its samples.
    extents, position, sample = [], whole.offset, sigmf_segments.first_sample(stream)
    for capture in (c for c in stream.captures if c.get("core:header_bytes")):
        length = (capture["core:sample_start"] - sample) * 2 * kind.itemsize * size
        extents.append(Extent(whole.path, position, length))
        position, sample = (
            position + length + capture["core:header_bytes"],
            capture["core:sample_start"],
        )
    end = whole.offset + whole.size - header.get("core:trailing_bytes", 0)
    extents.append(Extent(whole.path, position, end - position))
    return open_interleaved([extent for extent in extents if extent.size], kind, size, stream.name)

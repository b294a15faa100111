"""From an array of any shape to antennas and snapshots."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.doa.moments import MAX_PORTS
from flexlib.io.containers import Variable
from flexlib.io.recordings.raw_samples import centred
from flexlib.io.recordings.recording import Axis, Recording

_AXES = {"rows": 0, "columns": 1}
# A lone vector that is longer is more likely one antenna's samples than one snapshot.
_LONGEST_SNAPSHOT = 128
# The names of the axes in their order, with the lengths that were stated.
Layout = dict[str, int | None]


def as_recording(
    variable: Variable, source: str, antennas: str | int | None, count: int | None, is_part: bool
) -> Recording:
    """`antennas` names their axis, and `count` is their number. A vector that `is_part` is one."""
    if not all(variable.shape):
        raise ValueError(f"{source} holds no snapshots.")
    variable, source, axes = _complex(variable, source)
    shape = variable.shape
    long = [axis for axis, length in enumerate(shape) if length > 1]
    if len(long) <= 1 and (is_part or antennas is None or len(shape) < 2):
        refuse_unused(f"{source}, which is one vector", antennas=antennas)
        return _vector(variable, source, count, is_part)
    if (recording := _covariance(variable, source, long)) is not None:
        refuse_unused(recording.source, antennas=antennas)
        return recording
    if antennas is None:
        chosen = [_antenna_axis(source, shape, long, count, axes)]
    elif antennas in _AXES and len(plane := long if len(long) > 1 else range(len(shape))) == 2:
        chosen = [plane[_AXES[str(antennas)]]]
    elif (
        len(named := [axes.get(int(n)) for n in re.findall(r"-?\d+", str(antennas))])
        == len({*named} - {None})
        > 0
    ):
        chosen = [axis for axis in named if axis is not None]
    else:
        raise ValueError(
            f"{source} has the shape {shape}. --antennas takes the number of one of its axes, from "
            f"0, or for a matrix rows or columns; not {antennas!r}."
        )
    names = {new: str(axis) for axis, new in axes.items() if axis >= 0}
    where = (
        f"{source}, axis {' and '.join(map(str, chosen))} of {shape}" if len(long) > 2 else source
    )
    recording = _merged(variable, where, chosen, names)
    return recording if len(long) > 2 else replace(recording, axes=())


def as_stated(variable: Variable, source: str, layout: Layout, is_part: bool = True) -> Recording:
    """With the axes that `layout` names. Those of length 1 need no name."""
    shape = variable.shape
    named = [axis for axis, n in enumerate(shape) if n != 1 or len(shape) == len(layout)]
    if len(named) != len(layout) or any(
        length not in (None, shape[axis])
        for axis, length in zip(named, layout.values(), strict=True)
    ):
        raise ValueError(
            f"{source} has the shape {shape}, which --axes does not fit. Name each axis that is "
            "longer than 1."
        )
    at = dict(zip(layout, named, strict=True))
    antennas = [name for name in ("rows", "columns", "antennas") if name in at]
    if antennas not in (["antennas"], ["rows", "columns"]) and (antennas or not is_part):
        raise ValueError("--axes must name the antennas, or else the rows and columns of a grid.")
    if "iq" in at and (shape[at["iq"]] != 2 or _is_complex(variable)):
        raise ValueError(
            f"iq in --axes is for pairs of real numbers, which {source} has not there."
        )
    source += f" ({' × '.join(f'{shape[axis]} {name}' for name, axis in at.items())})"
    variable, axes = _joined(variable, at.pop("iq", None))
    names = {axes[axis]: name for name, axis in at.items()}
    return _merged(variable, source, [axes[at[name]] for name in antennas], names)


def refuse_unused(what: object, mend: str = "Leave it out.", **flags: object) -> None:
    for name, value in flags.items():
        if value is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect on {what}. {mend}")


def _merged(variable: Variable, source: str, chosen: list[int], names: dict[int, str]) -> Recording:
    """The `chosen` axes are the antennas, and all others are the snapshots."""
    shape = variable.shape
    others = [other for other in range(len(shape)) if other not in chosen][
        :: -1 if variable.fortran else 1
    ]
    size = math.prod(shape[axis] for axis in chosen)

    def read(times: slice) -> np.ndarray:
        pieces = []
        for box in _boxes([shape[other] for other in others], times.start, times.stop):
            at = dict(zip(others, box, strict=False))
            piece = variable.read(tuple(at.get(own, slice(None)) for own in range(len(shape))))
            pieces.append(piece.transpose(*chosen, *others).reshape(size, -1))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces or [np.zeros((size, 0))])

    axes = tuple(Axis(names[axis], range(shape[axis])) for axis in others if shape[axis] > 1)
    return Recording((size, math.prod(shape) // size), read, source, axes=axes)


def _boxes(shape: list[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Rectangular pieces that hold elements `start` up to `stop` of `shape`, in C order."""
    inner = math.prod(shape[1:])
    while start < stop:
        row, within = divmod(start, inner)
        if whole := (stop - start) // inner * (not within):
            yield (slice(row, row + whole), *[slice(None)] * (len(shape) - 1))
            start += whole * inner
        else:
            end = min(inner, within + stop - start)
            yield from ((slice(row, row + 1), *box) for box in _boxes(shape[1:], within, end))
            start += end - within


def _complex(variable: Variable, source: str) -> tuple[Variable, str, dict[int, int]]:
    """A real array's last or first axis of length 2 is I and Q.

    Also the number that each of the file's axes then has.
    """
    shape, rank = variable.shape, len(variable.shape)
    pair = next((axis for axis in (rank - 1, 0) if rank > 2 and shape[axis] == 2), None)
    if pair is not None and _is_complex(variable):
        pair = None
    variable, axes = _joined(variable, pair)
    return variable, source if pair is None else f"{source} (with I and Q on axis {pair})", axes


def _is_complex(variable: Variable) -> bool:
    return np.iscomplexobj(variable.read((slice(0, 1),) * len(variable.shape)))


def _joined(variable: Variable, pair: int | None) -> tuple[Variable, dict[int, int]]:
    """With I and Q taken from the axis `pair`."""
    shape, rank = variable.shape, len(variable.shape)
    kept = [axis for axis in range(rank) if axis != pair]
    axes = {alias: new for new, axis in enumerate(kept) for alias in (axis, axis - rank)}
    if pair is None:
        return variable, axes

    def read(at: tuple[Any, ...]) -> np.ndarray:
        return centred(np.moveaxis(variable.read((*at[:pair], slice(None), *at[pair:])), pair, -1))

    return replace(variable, shape=tuple(shape[axis] for axis in kept), read=read), axes


def _vector(variable: Variable, source: str, count: int | None, is_part: bool) -> Recording:
    length = math.prod(variable.shape)
    if is_part:

        def read(times: slice) -> np.ndarray:
            at = tuple(times if size == length else slice(None) for size in variable.shape)
            return variable.read(at).reshape(1, -1)

        return Recording((1, length), read, source)
    if count is None and length > _LONGEST_SNAPSHOT:
        problem = (
            f"{source} is one vector, which could be a snapshot of {length} antennas, or the "
            "samples of one. If each antenna has its own file, name them all; if its own variable, "
            "list them all, as in --variable rx0,rx1. If it is one snapshot, confirm that with "
            f"--num-antennas {length}."
        )
        if length > MAX_PORTS[2]:
            raise ValueError(problem)
        warnings.warn(problem, stacklevel=5)
    return Recording((length, 1), lambda _: variable.whole().reshape(-1, 1), source)


def _covariance(variable: Variable, source: str, long: list[int]) -> Recording | None:
    """A Hermitian matrix with no negative eigenvalue, as snapshots that have that covariance."""
    sizes = [variable.shape[axis] for axis in long]
    # A stack of them, on the first or the last axis, is averaged.
    for square in dict.fromkeys([tuple(long[-2:]), tuple(long[:2])]):
        if (
            len(square) == 2
            and variable.shape[square[0]] == variable.shape[square[1]] <= MAX_PORTS[2]
        ):
            first = variable.read(
                tuple(slice(None if axis in square else 1) for axis in range(len(variable.shape)))
            ).squeeze()
            # Loose enough for a matrix that was printed with four digits.
            if np.abs(first - first.conj().T).max() < 1e-3 * np.abs(first).max():
                break
    else:
        return None
    matrix = np.moveaxis(variable.whole(), square, (0, 1)).reshape(*first.shape, -1).mean(axis=2)
    source += f", the mean of {stacked}" if (stacked := math.prod(sizes) // first.size) > 1 else ""
    values, vectors = np.linalg.eigh(matrix.astype(np.result_type(matrix, float)))
    if values[0] < -1e-2 * values[-1]:
        raise ValueError(
            f"{source} is Hermitian, so it holds no snapshots, but it has negative eigenvalues, so "
            "it is no covariance either. Save y @ y.conj().T, or the snapshots y."
        )
    roots = vectors * np.sqrt(values.clip(0))
    return Recording(
        roots.shape, lambda times: roots[:, times], f"{source}, a covariance matrix", num_averaged=0
    )


def _antenna_axis(
    source: str, shape: tuple[int, ...], long: list[int], count: int | None, axes: dict[int, int]
) -> int:
    sizes = " × ".join(str(shape[axis]) for axis in long)
    fitting = [axis for axis in long if count in (None, shape[axis])]
    numbers = {new: axis for axis, new in axes.items() if axis >= 0}
    pairs = [(a, b) for a, b in itertools.combinations(long, 2) if shape[a] * shape[b] == count]
    if not fitting and pairs and len(long) > 2:
        a, b = (numbers[axis] for axis in pairs[0])
        raise ValueError(
            f"{source} is {sizes}, so two axes may be a grid of antennas. Name that of its rows, "
            f"along y, and then that of its columns: --antennas {a},{b} or --antennas {b},{a}."
        )
    if not fitting:
        raise ValueError(
            f"{source} is {sizes}, and the geometry has {count} antennas. Check --ports or "
            "--positions."
        )
    if len(long) == 2 and count is None:
        fewer, more = sorted(shape[axis] for axis in long)
        if more > MAX_PORTS[2] or (fewer <= 32 and more >= max(8 * fewer, 100)):
            fitting = [axis for axis in long if shape[axis] == fewer]
    if len(fitting) == 1:
        return fitting[0]
    if len(long) == 2:
        raise ValueError(
            f"{source} is {sizes}, and the antennas could be either. Say which with "
            "--antennas rows or --antennas columns."
        )
    choices = " or ".join(
        f"--antennas {numbers[axis]} ({shape[axis]} antennas)" for axis in fitting
    )
    raise ValueError(
        f"{source} is {sizes}, and several axes could be the antennas. Say which: {choices}."
    )

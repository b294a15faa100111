"""Work on batches of trials.

A batch is a dataclass whose arrays all have one row for each trial. Its fields may be batches too.
These functions run in every hot loop, so they make few calls of their own.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from flexlib.support.sharing import cpu_time

STAGES = ("statistic", "decomposition", "extraction", "calibration")
_Batch = TypeVar("_Batch")
# What pads a ragged array, by the kind of its dtype. Other kinds get 0.
_PADDING = {"f": np.nan, "i": -1}


def slices(count: int, size: int) -> Iterable[slice]:
    """Cover range(count) with consecutive slices of at most `size`, which is raised to 1."""
    if 0 < count <= size:  # The usual case needs no generator.
        return [slice(0, count)]
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def group_rows(flags: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the rows of `flags` (trials, n), in groups of equal rows."""
    groups: dict[bytes, list[int]] = {}
    for row, packed in enumerate(np.packbits(flags, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(row)
    return [np.array(rows) for rows in groups.values()]


def group_objects(objects: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    """Return each distinct one of an array of `objects`, with its indices in the flat array."""
    flat = objects.ravel().tolist()
    groups: dict[int, list[int]] = {}
    for index, item in enumerate(flat):
        groups.setdefault(id(item), []).append(index)
    return [(flat[indices[0]], np.array(indices)) for indices in groups.values()]


def hermitian(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each of the `matrices` (..., m, n)."""
    return matrices.conj().swapaxes(-1, -2)


def abs2(values: np.ndarray) -> np.ndarray:
    """Return |values|², without the square root that `abs` would take."""
    return values.real**2 + values.imag**2


def energy(vectors: np.ndarray) -> np.ndarray:
    """Return Σ |vectors|² over the last axis."""
    return np.vecdot(vectors, vectors).real


class Stopwatch:
    """Adds up the CPU `seconds` of each of the `STAGES`, as in ``with watch.stage(name):``.

    Wall time would count the waits of an oversubscribed machine.
    """

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    def stage(self, name: str) -> "Stopwatch":
        """Charge the `with` block that follows to the stage `name`. Stages do not nest."""
        self._name = name
        return self

    def __enter__(self) -> None:
        self._start = cpu_time()

    def __exit__(self, *_: object) -> None:
        self.seconds[self._name] += cpu_time() - self._start


def map_arrays(result: _Batch, change: Callable[[np.ndarray], Any]) -> _Batch:
    """Return a copy of a dataclass with `change` applied to each array, in nested ones too."""
    fields = vars(result).copy()
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[name] = change(value)
        elif hasattr(value, "__dataclass_fields__"):  # Faster than is_dataclass.
            fields[name] = map_arrays(value, change)
    return type(result)(**fields)


def take(batch: _Batch, rows: Any) -> _Batch:
    """Return the trials of a `batch` that `rows` picks: indices, flags or a slice.

    A single index leaves no axis of trials.
    """
    if type(rows) is int:  # The ellipsis keeps a trial's single number an array.
        rows = (rows, ...)
    return map_arrays(batch, lambda values: values[rows])


def with_rows(batch: _Batch, rows: np.ndarray, other: _Batch) -> _Batch:
    """Return a copy of `batch` whose `rows` are replaced by the trials of the batch `other`."""
    fields = vars(batch).copy()
    for name, value in vars(other).items():
        if isinstance(value, np.ndarray):
            fields[name] = fields[name].copy()
            fields[name][rows] = value
        elif is_dataclass(value):
            fields[name] = with_rows(fields[name], rows, value)
    return type(batch)(**fields)


def iterate(
    batch: _Batch,
    step: Callable[[_Batch], _Batch],
    is_unfinished: Callable[[_Batch], np.ndarray],
    max_steps: int,
) -> _Batch:
    """Repeat `step` on each trial for as long as it is unfinished, but at most `max_steps` times.

    `is_unfinished` returns flags (trials,). A finished trial takes no further step, so its result
    does not depend on the others in its batch.
    """
    for _ in range(max_steps):
        unfinished = is_unfinished(batch)
        if unfinished.all():
            batch = step(batch)
        elif unfinished.any():
            stepped = step(take(batch, unfinished))
            batch = with_rows(batch, unfinished, stepped)
        else:
            break
    return batch


def flatten(batch: _Batch) -> _Batch:
    """Merge the first two axes of every array, such as (trials, users), into one axis of rows."""
    return map_arrays(
        batch, lambda values: values.reshape(len(values) * values.shape[1], *values.shape[2:])
    )


def unflatten(result: _Batch, shape: tuple[int, ...]) -> _Batch:
    """Split the first axis of every array into the axes `shape`."""
    return map_arrays(result, lambda values: values.reshape(shape + values.shape[1:]))


@contextmanager
def blaming_trial(index: int) -> Iterator[None]:
    """Mark any error of the body with its trial's `index` in the batch, as `flexlib_trial`."""
    try:
        yield
    except BaseException as error:
        error.flexlib_trial = index  # type: ignore[attr-defined]
        raise


def join_trials(results: list[_Batch]) -> _Batch:
    """Join batches into one, with the trials of each in turn.

    Arrays are concatenated, and ragged ones are padded with NaN, -1 or 0, by their type.
    Dictionaries, such as the seconds by stage, are added up. A nested batch that some lack is
    dropped. Other fields are the first batch's.
    """
    if len(results) == 1:
        return results[0]
    joined: dict[str, Any] = {}
    for name, first in vars(results[0]).items():
        values = [getattr(result, name) for result in results]
        if isinstance(first, np.ndarray):
            if any(value.shape[1:] != first.shape[1:] for value in values):
                values = _pad_to_same_shape(values)
            joined[name] = np.concatenate(values)
        elif isinstance(first, dict):
            joined[name] = {key: sum(value[key] for value in values) for key in first}
        elif is_dataclass(first):
            is_complete = all(value is not None for value in values)
            joined[name] = join_trials(values) if is_complete else None
    return replace(results[0], **joined)  # type: ignore[type-var]


def _pad_to_same_shape(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Pad each axis but the first at its end, to the greatest length that any array has there."""
    largest_shape = np.max([array.shape for array in arrays], axis=0)
    padding = _PADDING.get(arrays[0].dtype.kind, 0)
    padded = []
    for array in arrays:
        shortfalls = largest_shape - array.shape
        widths = [(0, 0)] + [(0, shortfall) for shortfall in shortfalls[1:]]
        padded.append(np.pad(array, widths, constant_values=padding))
    return padded

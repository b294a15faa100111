"""Helpers for work on stacks of trials."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from flexlib.support.sharing import cpu_time

STAGES = ("statistic", "decomposition", "extraction", "calibration")
_Result = TypeVar("_Result")


def slices(count: int, size: int) -> Iterable[slice]:
    """Consecutive slices of at most `size` (at least 1) that cover range(count)."""
    if 0 < count <= size:
        return [slice(0, count)]
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def group_rows(flags: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the rows of `flags` (B, n), in groups of equal rows."""
    groups: dict[bytes, list[int]] = {}
    for row, packed in enumerate(np.packbits(flags, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(row)
    return [np.array(rows) for rows in groups.values()]


def hermitian(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def abs2(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


class Stopwatch:
    """CPU seconds by stage. Wall time would count the waits of an oversubscribed machine."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    def stage(self, name: str) -> "Stopwatch":
        """For a `with` block. Stages do not nest."""
        self._name = name
        return self

    def __enter__(self) -> None:
        self._start = cpu_time()

    def __exit__(self, *_: object) -> None:
        self.seconds[self._name] += cpu_time() - self._start


def map_arrays(result: _Result, change: Callable[[np.ndarray], Any]) -> _Result:
    """A dataclass of results with `change` applied to its arrays, and to those of nested ones."""
    fields = vars(result).copy()
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            fields[name] = change(value)
        elif hasattr(value, "__dataclass_fields__"):
            fields[name] = map_arrays(value, change)
    return type(result)(**fields)


def take(batch: _Result, rows: Any) -> _Result:
    """Some `rows` of a dataclass of arrays that share their first axis."""
    return map_arrays(batch, lambda values: values[rows])


def with_rows(batch: _Result, rows: np.ndarray, other: _Result) -> _Result:
    """A copy of such a dataclass, with the `rows` replaced by `other`."""
    fields = vars(batch).copy()
    for name, value in vars(other).items():
        if isinstance(value, np.ndarray):
            fields[name] = fields[name].copy()
            fields[name][rows] = value
        elif is_dataclass(value):
            fields[name] = with_rows(fields[name], rows, value)
    return type(batch)(**fields)


def iterate(
    batch: _Result,
    step: Callable[[_Result], _Result],
    is_unfinished: Callable[[_Result], np.ndarray],
    max_steps: int,
) -> _Result:
    """Repeat `step` on each row for as long as it is unfinished, so that no row affects another."""
    for _ in range(max_steps):
        going = is_unfinished(batch)
        if going.all():
            batch = step(batch)
        elif going.any():
            batch = with_rows(batch, going, step(take(batch, going)))
        else:
            break
    return batch


def flatten(batch: _Result) -> _Result:
    """With the first two axes of every array merged."""
    return map_arrays(batch, lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]))


def unflatten(result: _Result, shape: tuple[int, ...]) -> _Result:
    """Give the one axis of trials the leading `shape` that the caller used."""
    return map_arrays(result, lambda values: values.reshape(shape + values.shape[1:]))


@contextmanager
def blaming_trial(index: int) -> Iterator[None]:
    """Mark an error with the place in its batch of the trial that raised it."""
    try:
        yield
    except BaseException as error:
        error.flexlib_trial = index  # type: ignore[attr-defined]
        raise


def join_trials(results: list[_Result]) -> _Result:
    """Dataclasses of results, as one. Ragged arrays are padded with NaN, 0 or -1, by their type."""
    if len(results) == 1:
        return results[0]
    joined: dict[str, Any] = {}
    for name, first in vars(results[0]).items():
        values = [getattr(result, name) for result in results]
        if isinstance(first, np.ndarray):
            if all(value.shape[1:] == first.shape[1:] for value in values):
                joined[name] = np.concatenate(values)
                continue
            shape = np.max([value.shape for value in values], axis=0)
            filler = {"f": np.nan, "i": -1}.get(first.dtype.kind, 0)
            gaps = ([(0, 0), *((0, gap) for gap in (shape - value.shape)[1:])] for value in values)
            joined[name] = np.concatenate(
                [
                    np.pad(value, gap, constant_values=filler)
                    for value, gap in zip(values, gaps, strict=True)
                ]
            )
        elif isinstance(first, dict):
            joined[name] = {key: sum(value[key] for value in values) for key in first}
        elif is_dataclass(first):
            joined[name] = join_trials(values)
    return replace(results[0], **joined)  # type: ignore[type-var]

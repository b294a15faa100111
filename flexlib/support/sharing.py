"""Work that several methods would each do on the same trials is done once, and charged to each."""

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

_Result = TypeVar("_Result")


class _SharedResult(NamedTuple):
    """A result, and the CPU seconds that it took. Holding `samples` keeps their id from reuse."""

    result: Any
    seconds: float
    samples: Any


@dataclass
class _SharedWork:
    """The results of one `sharing` block, and the CPU seconds that their reuse has saved."""

    results: dict[Hashable, _SharedResult] = field(default_factory=dict)
    seconds_saved: float = 0.0


_SHARED_WORK: ContextVar[_SharedWork | None] = ContextVar("shared_work", default=None)


def cpu_time() -> float:
    """Return the process's CPU seconds, as if nothing had been shared."""
    work = _SHARED_WORK.get()
    return time.process_time() + (work.seconds_saved if work else 0)


@contextmanager
def sharing() -> Iterator[None]:
    """Let `shared` reuse its results until the block ends.

    Within the block, nothing may write to those results, or to the samples that they came from.
    """
    token = _SHARED_WORK.set(_SharedWork())
    try:
        yield
    finally:
        _SHARED_WORK.reset(token)


def shared(samples: Any, key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """Return ``compute()``, which a `sharing` block runs once for the same `samples` and `key`.

    The `samples` count by identity. `key` holds all else that the result depends on.
    """
    work = _SHARED_WORK.get()
    if work is None:
        return compute()
    key = (id(samples), key)
    if key in work.results:
        work.seconds_saved += work.results[key].seconds
    else:
        start = time.process_time()
        result = compute()
        work.results[key] = _SharedResult(result, time.process_time() - start, samples)
    return work.results[key].result

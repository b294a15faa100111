"""Work that several methods would each do on the same trials is done once, and charged to each."""

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

_Result = TypeVar("_Result")


@dataclass
class _Shelf:
    results: dict[Hashable, tuple[Any, float, Any]] = field(default_factory=dict)
    seconds_saved: float = 0.0


_SHELF: ContextVar[_Shelf | None] = ContextVar("shelf", default=None)


def cpu_time() -> float:
    """The process's CPU seconds, as if nothing had been shared."""
    shelf = _SHELF.get()
    return time.process_time() + (shelf.seconds_saved if shelf else 0)


@contextmanager
def sharing() -> Iterator[None]:
    """Within it, nothing may write to samples that `shared` has seen, or to its results."""
    token = _SHELF.set(_Shelf())
    try:
        yield
    finally:
        _SHELF.reset(token)


def shared(samples: Any, key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """`key` holds all that the result depends on, beside the `samples`."""
    if (shelf := _SHELF.get()) is None:
        return compute()
    key = (id(samples), key)
    if key in shelf.results:
        shelf.seconds_saved += shelf.results[key][1]
    else:
        start = time.process_time()
        # Holding the samples keeps their id from being used again.
        shelf.results[key] = (compute(), time.process_time() - start, samples)
    return shelf.results[key][0]

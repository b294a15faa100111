"""Helpers for work on stacks of trials."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

STAGES = ("statistic", "decomposition", "extraction", "calibration")


def slices(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` (at least 1) that cover range(count)."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def hermitian(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def abs2(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


class Stopwatch:
    """CPU seconds by stage. Wall time would count the waits of an oversubscribed machine."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        self.seconds[name] += time.process_time() - start

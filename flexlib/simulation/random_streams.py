"""Random numbers that depend on the seed and the trial's index alone."""

from collections.abc import Sequence
from enum import IntEnum, unique
from typing import Any, NamedTuple

import numpy as np

from flexlib.frame.modulation import alphabet

# One generator for each trial of a batch.
Generators = list[np.random.Generator]

# Training draws add this to their stream, so that no trial makes them.
_TRAINING_STREAM_OFFSET = 1000


@unique
class RandomStream(IntEnum):
    """The independent streams of a trial. A new kind of draw takes a new one, and moves no other.

    The main stream gives the paths, the pilots' noise, the symbols and the data's noise, in that
    order. So scenarios that differ only in the receiver or the frame share their users.
    """

    MAIN = 0
    CHAIN_GAIN = 1
    CHAIN_PHASE = 2
    POSITION_ERROR = 3
    DOPPLER = 4
    FREQUENCY_OFFSET = 5
    PORT_PLAN = 6
    BLOCK_GAIN = 7
    BLOCK_PHASE = 8
    PHASE_NOISE = 9
    BLOCK_DELAY = 10
    PATH_DELAY = 11
    PORT_GAIN = 12
    PORT_PHASE = 13
    TAPER = 14
    PATH_GAIN = 15
    TAP_GAIN = 16
    ANGLE_DRIFT = 17


# Each frame of a trial has these streams of its own, and shares the others.
_NEW_IN_EACH_FRAME = {
    RandomStream.MAIN,
    RandomStream.PATH_GAIN,
    RandomStream.TAP_GAIN,
    RandomStream.PORT_PLAN,
    RandomStream.BLOCK_GAIN,
    RandomStream.BLOCK_PHASE,
    RandomStream.BLOCK_DELAY,
    RandomStream.PHASE_NOISE,
}


def training_seed(seed: int) -> int:
    """Return the negative seed that stands for training draws. Trials have seeds from 0 up."""
    return -1 - seed


def trial_generator(
    seed: int, trial: int, stream: int = RandomStream.MAIN, age: int = 0
) -> np.random.Generator:
    """Return the generator of one `stream` of one `trial`, `age` frames before its last one."""
    if seed < 0:
        seed = -1 - seed  # This undoes `training_seed`.
        stream += _TRAINING_STREAM_OFFSET
    key = (trial, int(stream), age) if age else (trial, int(stream))
    sequence = np.random.SeedSequence(seed, spawn_key=key)
    return np.random.Generator(np.random.SFC64(sequence))


class TrialStreams(NamedTuple):
    """The random streams of a batch of B trials. Each call starts its stream afresh.

    An error is a standard draw times its level. So a sweep of the level sees the same errors,
    made larger. `age` counts the frames from this one to the trial's last.
    """

    seed: int
    trials: Sequence[int]
    age: int = 0

    def generators(self, stream: RandomStream) -> Generators:
        age = self.age if stream in _NEW_IN_EACH_FRAME else 0
        return [trial_generator(self.seed, trial, stream, age) for trial in self.trials]

    def standard_normal(self, stream: RandomStream, shape: tuple[int, ...]) -> np.ndarray:
        """Draw real standard normal values, (B, *shape)."""
        return np.array([generator.standard_normal(shape) for generator in self.generators(stream)])

    def normal_errors(self, stream: RandomStream, deviation: float, count: int) -> np.ndarray:
        """Draw normal errors (B, count) with the standard `deviation`."""
        if not deviation:
            return np.zeros((len(self.trials), count))
        return deviation * self.standard_normal(stream, (count,))

    def uniform_errors(self, stream: RandomStream, limit: float, count: int) -> np.ndarray:
        """Draw errors (B, count) that are uniform within ±`limit`."""
        if not limit:
            return np.zeros((len(self.trials), count))
        draws = [generator.uniform(-1, 1, count) for generator in self.generators(stream)]
        return limit * np.array(draws)


def draw_uniform(generators: Generators, shape: tuple[int, ...]) -> np.ndarray:
    """Draw numbers (B, *shape) that are uniform in [0, 1), one `shape` from each generator."""
    return np.stack([generator.random(shape) for generator in generators])


def draw_gaussian(generators: Generators, shape: tuple[int, ...]) -> np.ndarray:
    """Draw circular complex Gaussian samples (B, *shape) of unit variance."""
    samples = np.empty((len(generators), *shape), dtype=complex)
    if not samples.size:  # A frame without data would pay for a call in each trial.
        return samples
    for generator, real_and_imaginary in zip(generators, samples.view(float), strict=True):
        generator.standard_normal(out=real_and_imaginary)
        real_and_imaginary *= np.sqrt(0.5)
    return samples


def draw_symbols(modulation: Any, generators: Generators, shape: tuple[int, int]) -> np.ndarray:
    """Draw independent data symbols (trials, *shape) of the `modulation`."""
    points = alphabet(modulation)
    if points is None or 0 in shape:
        return draw_gaussian(generators, shape)
    indices = [
        generator.integers(len(points), size=shape, dtype=np.uint8) for generator in generators
    ]
    return points.take(indices)

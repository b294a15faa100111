"""Random numbers that depend on the seed and the trial's index alone."""

import numpy as np

Generators = list[np.random.Generator]


# Trials use only streams far below this one.
_TRAINING_STREAMS = 1000


def training_seed(seed: int) -> int:
    """Trials have seeds from 0 up, so a negative one stands for draws that no trial makes."""
    return -1 - seed


def trial_generator(seed: int, trial: int, stream: int = 0) -> np.random.Generator:
    if seed < 0:
        seed, stream = -1 - seed, stream + _TRAINING_STREAMS
    return np.random.Generator(
        np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(trial, stream)))
    )


def draw_gaussian(generators: Generators, shape: tuple[int, ...]) -> np.ndarray:
    """Circular complex Gaussian samples of unit variance, one `shape` from each generator."""
    samples = np.empty((len(generators), *shape), dtype=complex)
    for generator, parts in zip(generators, samples.view(float), strict=True):
        generator.standard_normal(out=parts)
        parts *= np.sqrt(0.5)
    return samples

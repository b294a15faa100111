"""Random numbers that depend on the seed and the trial's index alone."""

import numpy as np

Generators = list[np.random.Generator]


def trial_generator(seed: int, trial: int, stream: int = 0) -> np.random.Generator:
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

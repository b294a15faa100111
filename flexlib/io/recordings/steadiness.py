"""Whether the answer holds across a recording: its parts must share one signal subspace.

Each part's clear eigenvectors are weighted by their precision, and one subspace is fitted to them
all. A source that is silent in some parts takes nothing from that fit. What is left over has an F
distribution, and is tested at the false-alarm rate of `is_significant` for each axis.

References
----------
Viberg and Ottersten, IEEE Trans. Signal Process. 39(5), 1991, for the weights.
"""

import math
from collections.abc import Callable

import numpy as np

from flexlib.io.recordings.probe import NUM_RUNS, oversampling
from flexlib.io.recordings.recording import Axis
from flexlib.support.batching import abs2, hermitian
from flexlib.support.significance import is_significant

_MOST_PARTS = 256
# Real noise is never quite white, so more snapshots than this make a part no surer.
_MOST_SNAPSHOTS = 256
# The log-likelihood, for each antenna, by which an eigenvalue must stand above the noise.
_CLEAR = 6
# One chain may be this much noisier than the others, and must not pass for a source.
_UNEQUAL_NOISE = 4
# A share of the signal that is too small to matter: under 1° on four antennas.
_NEGLIGIBLE = 0.002


def about_parts(
    values: np.ndarray,
    axes: list[Axis],
    count: int,
    angles_of: Callable[[np.ndarray], np.ndarray] | None,
) -> list[str]:
    """Of a probe (M, ...) of `count` sources, whose `axes` list the indices that it holds."""
    messages = []
    for number, axis in enumerate(axes):
        length, each = len(axis.indices), values[0].size // len(axis.indices)
        most = _MOST_PARTS if each > 1 else NUM_RUNS
        size = max(math.ceil(max(16, 2 * len(values)) / each), length // most)
        if length < 2 * size:
            continue
        parts = np.moveaxis(values, number + 1, 0)[: length - length % size]
        parts = parts.reshape(-1, size, *parts.shape[1:]).swapaxes(1, 2)
        if (pair := _most_at_odds(parts, count)) is None:
            continue
        examples = ""
        if angles_of is not None:
            found = (angles_of(parts[k].reshape(len(values), -1)) for k in pair)
            first, second = (" and ".join(f"{x:.1f}°" for x in own) for own in found)
            here, there = (axis.indices[k * size] for k in pair)
            examples = f", with {first} at index {here} and {second} at {there}"
        group = axis.indices[size] - axis.indices[0] if size > 1 else 1
        messages.append(
            f"the answer does not hold along {axis}: its parts disagree by more than their noise"
            f"{examples}. A chain's phase may jump, a source may move, there may be more sources "
            "than are sought, or the band may be too wide for one wavelength. See each part's "
            f"answer with --each {axis.name}{f'={group}' * bool(group > 1)}."
        )
    return messages


def _most_at_odds(parts: np.ndarray, count: int) -> list[int] | None:
    """Two of the parts (P, M, ...), or None if all agree."""
    size, flat = parts.shape[1], parts.reshape(*parts.shape[:2], -1)
    powers, vectors = np.linalg.eigh(flat @ hermitian(flat))
    powers = np.maximum(powers, 1e-12 * powers[:, -1:] + 1e-100)
    # The strongest of the rest stands for the noise, since it may be a source that is not sought.
    ratios, signals = powers[:, -count:] / powers[:, -count - 1, None], vectors[..., -count:]
    noise = (vectors[:, None, :, -count - 1].conj() @ flat).reshape(len(parts), *parts.shape[2:])
    repeats = math.prod(oversampling(noise, axis) for axis in range(1, noise.ndim))
    lengths = np.count_nonzero(flat.any(axis=1), axis=1)[:, None] / repeats
    lengths = np.clip(lengths - count, 1e-9, _MOST_SNAPSHOTS)
    gaps = (ratios - 1) ** 2 / ratios
    is_clear = (lengths * np.log1p(gaps / 4) > _CLEAR * size) & (ratios > _UNEQUAL_NOISE)
    if (spare := is_clear.sum() - count) < 1:
        return None
    weights = is_clear / (1 / (lengths * gaps + 1e-9) + _NEGLIGIBLE / (size - count))
    scaled = signals * np.sqrt(weights)[:, None]
    misfits, common = np.linalg.eigh(np.tensordot(scaled, scaled.conj(), ([0, 2], [0, 2])))
    dof, reference = spare * (size - count), lengths[is_clear.any(axis=1)].sum()
    if not is_significant(misfits[:-count].sum() / dof, dof, reference):
        return None
    worst = int(abs2(hermitian(common[:, :-count]) @ scaled).sum(axis=(1, 2)).argmax())
    other = int(abs2(hermitian(vectors[worst, :, :-count]) @ scaled).sum(axis=(1, 2)).argmax())
    return sorted([worst, other])

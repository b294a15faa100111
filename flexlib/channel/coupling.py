"""Whether the active ports leak into each other.

To a fit, the leak is scattering like any other. But it follows which ports were active together,
and no channel does.
"""

import numpy as np

from flexlib.channel.state import State
from flexlib.support.batching import abs2, hermitian

# In log likelihood. By chance it is passed less than once in 100,000 frames.
_SURE = 12
# A path with this share of the strongest one's power is no artefact of a leak.
_STRONG = 0.02


def leaked_errors(state: State) -> np.ndarray:
    """(B,): the power at a port that the estimate took from a leak; 0 where none is evident."""
    field, model, count = state.field, state.model, len(state.noise)
    powers = abs2(field.gains)
    is_strong = powers > _STRONG * powers.max(axis=1, keepdims=True)
    if not (field.has_remainder | ((powers > 0) & ~is_strong).any(axis=1)).any():
        return np.zeros(count)  # The strong paths alone take up next to nothing of it.
    waves = model.response(np.nan_to_num(field.paths)) * is_strong[:, None]
    size, values = waves.shape[1], state.values(np.arange(count))
    gram = hermitian(waves) @ waves + 1e-9 * np.eye(waves.shape[2])

    def beside_paths(vectors: np.ndarray) -> np.ndarray:
        gains = np.linalg.solve(gram, hermitian(waves) @ vectors[..., None])
        return vectors - (waves @ gains)[..., 0]

    rest = beside_paths(values)
    leak = beside_paths(_radiated(state, values - rest))
    level = (
        abs2(rest).sum(axis=1) / np.maximum(size - is_strong.sum(axis=1), 1)
        + state.variances.ravel()
    )
    energy = abs2(leak).sum(axis=1)
    # On dense ports, scattering has few dimensions in which to resemble a leak by chance.
    chance = np.maximum(energy, abs2(model.band.split(leak)[0]) @ model.band.strengths)

    def pooled(terms: np.ndarray) -> np.ndarray:
        return (terms / level).reshape(count, -1).sum(axis=1)

    is_evident = abs2(pooled(np.vecdot(leak, rest))) > _SURE * pooled(chance)
    taken = pooled(np.vecdot(leak, field.fitted)) / (pooled(energy) + 1e-300)
    return is_evident * abs2(taken) * energy.reshape(count, -1).mean(axis=1) / size


def _radiated(state: State, values: np.ndarray) -> np.ndarray:
    """What each observation (S, n) hears of the others of its block, as spherical waves."""
    heard = np.zeros(values.shape, dtype=complex)
    for stack in state.frame.pilots:
        places = state.model.response.coordinates[stack.rows]
        gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        spreading = np.exp(-2j * np.pi * gaps) / np.where(gaps > 0, gaps, np.inf)
        heard[:, stack.rows] = np.einsum("kij,skj->ski", spreading, values[:, stack.rows])
    return heard

"""Whether the active ports leak into each other."""

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, hermitian
from flexlib.support.significance import is_significant

# It keeps the padding of the paths solvable.
_LOADING = 1e-9


def leaked_power(problem: Problem, state: State) -> np.ndarray:
    """(B,): the power at a port that the estimate took from mutual coupling; 0 if none is evident.

    To a fit, a leak is scattering like any other. But it follows which ports were active together,
    and no channel does. So this is a score test for a leak, beside the strong paths alone.
    """
    field, model, count = flatten(state.field), problem.field, len(state.trials)
    seen = problem.measurement(state.statistics, state.radio)
    layout, size = problem.frame.layout, len(model.weights)
    powers = abs2(field.gains)
    is_strong = powers > SETTINGS.strong_path * powers.max(axis=1, keepdims=True)
    length = field.num_paths.max()
    waves = model.response(np.nan_to_num(field.paths[:, :length])) * is_strong[:, None, :length]
    projection = np.linalg.solve(
        hermitian(waves) @ waves + _LOADING * np.eye(length), hermitian(waves)
    )
    strong = np.matvec(waves, np.matvec(projection, seen.values))
    rest, leak = seen.values - strong, np.zeros_like(strong)
    sent, heard = (x.reshape(len(x), len(model.ports), -1) for x in (strong, leak))
    for num_chains in np.unique(
        layout.block_sizes
    ):  # Each port hears its block's others as spherical waves.
        rows = layout.first_rows[layout.block_sizes == num_chains, None] + np.arange(num_chains)
        places = model.response.coordinates[rows]
        gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        heard[:, rows] = phasor(-gaps) / np.where(gaps > 0, gaps, np.inf) @ sent[:, rows]
    leak -= np.matvec(waves, np.matvec(projection, leak))
    level = abs2(rest).sum(axis=1) / np.maximum(size - is_strong.sum(axis=1), 1) + seen.noise
    energy = abs2(leak).sum(axis=1)
    # On dense ports, scattering has few dimensions in which to resemble a leak by chance.
    chance = np.maximum(energy, abs2(model.band.split(leak)[0]) @ model.band.strengths)

    def pooled(terms: np.ndarray) -> np.ndarray:
        return (terms / level).reshape(count, -1).sum(axis=1) + np.finfo(float).tiny

    is_evident = is_significant(abs2(pooled(np.vecdot(leak, rest))) / pooled(chance), 1)
    fitted = (state.channel / problem.radio.factors(state.radio)).reshape(leak.shape)
    taken = is_evident * pooled(np.vecdot(leak, fitted)) / pooled(energy)
    return abs2(taken) * energy.reshape(count, -1).mean(axis=1) / size

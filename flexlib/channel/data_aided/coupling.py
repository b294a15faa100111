"""The test for mutual coupling: whether ports that are active together leak into each other.

To a fit, a leak is scattering like any other. But it follows which ports were active together, and
no channel does. Shapes use S = B·U, with a row for each trial and user.
"""

from typing import NamedTuple

import numpy as np

from flexlib.arrays.steering import phasor
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, hermitian
from flexlib.support.significance import is_significant

# Weak and absent paths are columns of zeros. This keeps least squares solvable with them.
_DIAGONAL_LOADING = 1e-9


class _StrongPaths(NamedTuple):
    """Each user's strong paths: their `waves` (S, n, P), `pseudoinverse` and `num_paths` (S,)."""

    waves: np.ndarray
    pseudoinverse: np.ndarray
    num_paths: np.ndarray

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return the least squares fit of `values` (S, n) by these paths."""
        return np.matvec(self.waves, np.matvec(self.pseudoinverse, values))


def leaked_power(problem: Problem, state: State) -> np.ndarray:
    """Return the power (B,) at a port that the estimate took from coupling, or 0 if none shows.

    The strong paths are fitted to the measurement z, and leave the residual r of the power ℓ. They
    would leak κ·d, where d omits what they can explain themselves. The score test for κ ≠ 0 is ::

        |Σᵤ dᴴr/ℓ|² / (Σᵤ ‖d‖²/ℓ).

    If it is significant, κ is fitted to the estimated channel, and the result is ``mean |κ·d|²``.
    """
    model = problem.field
    num_trials = len(state.trials)
    num_observations = len(model.weights)
    measurement = problem.measurement(state.statistics, state.radio)
    paths = _strong_paths(model, flatten(state.field))
    specular = paths.project(measurement.values)
    residual = measurement.values - specular
    residual_dof = np.maximum(num_observations - paths.num_paths, 1)
    level = abs2(residual).sum(axis=1) / residual_dof + measurement.noise

    leak = _leak_pattern(problem, specular)
    leak -= paths.project(leak)
    leak_energy = abs2(leak).sum(axis=1)

    def sum_over_users(terms: np.ndarray) -> np.ndarray:
        """Sum `terms` (S,) to (B,), each in units of its user's level ℓ."""
        return (terms / level).reshape(num_trials, -1).sum(axis=1) + np.finfo(float).tiny

    # On dense ports, scattering has few dimensions, and so resembles a leak more easily by chance.
    leak_in_band, _ = model.subspace.split(leak)
    chance_variance = np.maximum(leak_energy, abs2(leak_in_band) @ model.subspace.strengths)
    score = sum_over_users(np.vecdot(leak, residual))
    is_evident = is_significant(abs2(score) / sum_over_users(chance_variance), 1)

    estimate = (state.channel / problem.radio.factors(state.radio)).reshape(leak.shape)
    coupling = sum_over_users(np.vecdot(leak, estimate)) / sum_over_users(leak_energy)
    mean_leak_energy = leak_energy.reshape(num_trials, -1).mean(axis=1)
    return np.where(is_evident, abs2(coupling) * mean_leak_energy / num_observations, 0)


def _strong_paths(model: FieldModel, field: Field) -> _StrongPaths:
    """Return the paths of a `field` (S, ...) that are too strong to be artefacts of coupling."""
    powers = abs2(field.gains)
    is_strong = powers > SETTINGS.strong_path * powers.max(axis=1, keepdims=True)
    num_paths = field.num_paths.max()
    waves = model.response(np.nan_to_num(field.paths[:, :num_paths]))
    waves = np.where(is_strong[:, None, :num_paths], waves, 0)
    gram = hermitian(waves) @ waves + _DIAGONAL_LOADING * np.eye(num_paths)
    return _StrongPaths(waves, np.linalg.solve(gram, hermitian(waves)), is_strong.sum(axis=1))


def _leak_pattern(problem: Problem, channel: np.ndarray) -> np.ndarray:
    """Return what a `channel` (S, n) leaks between the ports of each block, up to a factor.

    A port receives each other port of its block as the spherical wave ``exp(−2jπ·ρ)/ρ``, for their
    distance ρ in wavelengths.
    """
    model = problem.field
    layout = problem.frame.layout
    by_visit = channel.reshape(len(channel), layout.num_visits, -1)
    leak = np.zeros_like(by_visit)
    for num_chains in np.unique(layout.block_sizes):
        first_rows = layout.first_rows[layout.block_sizes == num_chains]
        rows = first_rows[:, None] + np.arange(num_chains)
        positions = model.response.coordinates[rows * layout.num_times]
        distances = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=3)
        # No port leaks into itself.
        transfer = phasor(-distances) / np.where(distances > 0, distances, np.inf)
        leak[:, rows] = transfer @ by_visit[:, rows]
    return leak.reshape(channel.shape)

"""Signs that each block has a gain of its own, for the methods that do not model that."""

import numpy as np

from flexlib.fitting.levels import NoiseSamples
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import MODEL_MARGIN, is_significant

_UNMODELLED_BLOCK_GAINS = coded(
    "block-gains",
    "the gain or the phase changes from block to block, as a gain control, separate packets or a "
    "drifting oscillator make it. This method takes that for the channel, so its error is above "
    "expected_nmse. Use data-aided, which finds such gains, also with `use_data=False`.",
)


def block_gain_warnings(
    values: np.ndarray,
    weights: np.ndarray,
    channel: np.ndarray,
    block_sizes: np.ndarray,
    ports: np.ndarray,
    known_noise: NoiseSamples,
) -> dict[str, np.ndarray]:
    """Return the warning of block gains, with the trials (B,) in which either test shows them.

    Parameters
    ----------
    values, channel : ndarray, shape (B, n, U)
        The least squares estimate from each block's pilots, and the channel that a method fitted.
    weights : ndarray, shape (n, U)
        The precisions of the `values` at unit noise.
    block_sizes, ports : ndarray, shapes (blocks,) and (n,)
        The number of observations in each block, and each observation's port.
    known_noise
        The energy (B,) and the degrees of freedom of the noise's estimate.
    """
    noise = MODEL_MARGIN * known_noise.energy / known_noise.dof + SETTINGS.noise_floor
    has_gains = _is_residual_along_channel(values, weights, channel, block_sizes, noise)
    has_gains |= _do_visits_differ(values, weights, ports, noise, known_noise.dof)
    return {_UNMODELLED_BLOCK_GAINS: has_gains}


def _is_residual_along_channel(
    values: np.ndarray,
    weights: np.ndarray,
    channel: np.ndarray,
    block_sizes: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Flag the trials (B,) in which each block's residual r lies along the fitted `channel` h.

    A block's gain adds to the energy along h, ``|hᴴr|²/‖h‖²``, and not to the rest of ``‖r‖²``. An
    F test compares the two, and takes the rest to be at least the `noise` (B,).
    """
    num_trials, num_observations, num_users = values.shape
    num_blocks = len(block_sizes)
    num_spare = num_observations - num_blocks
    if not num_spare:
        return np.zeros(num_trials, dtype=bool)
    first_rows = np.cumsum(block_sizes) - block_sizes

    def weighted_block_sums(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms * weights, first_rows, axis=1)

    # A factor common to all blocks is only the method's shrinkage.
    total_energy = abs2(channel).sum(axis=1) + np.finfo(float).tiny
    common_factor = np.vecdot(channel.mT, values.mT) / total_energy
    channel = channel * common_factor[:, None]

    residual = values - channel
    energies = weighted_block_sums(abs2(channel)) + np.finfo(float).tiny
    overlaps = weighted_block_sums(channel.conj() * residual)
    along = (abs2(overlaps) / energies).sum(axis=1)
    across = weighted_block_sums(abs2(residual)).sum(axis=1) - along
    # Users are pooled in units of their own residual, which may differ by far.
    level = np.maximum(MODEL_MARGIN * across / num_spare, noise[:, None])
    ratio = (along / num_blocks / level).mean(axis=1)
    return is_significant(ratio, num_blocks * num_users / 2, num_spare * num_users)


def _do_visits_differ(
    values: np.ndarray, weights: np.ndarray, ports: np.ndarray, noise: np.ndarray, noise_dof: float
) -> np.ndarray:
    """Flag the trials (B,) in which a port's `values` z differ between its visits.

    An F test compares ``Σ weight·|z − the port's weighted mean|²`` with the `noise` (B,).
    """
    num_trials, num_observations, num_users = values.shape
    distinct_ports, labels = np.unique(ports, return_inverse=True)
    dof = (num_observations - len(distinct_ports)) * num_users
    if not dof:
        return np.zeros(num_trials, dtype=bool)
    order = np.argsort(labels, kind="stable")
    first_visits = np.searchsorted(labels[order], np.arange(len(distinct_ports)))

    def port_sums(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms[..., order, :], first_visits, axis=-2)

    port_means = port_sums(values * weights) / port_sums(weights)
    variance = (abs2(values - port_means[:, labels]) * weights).sum(axis=(1, 2)) / dof
    return is_significant(variance / noise, dof, noise_dof)

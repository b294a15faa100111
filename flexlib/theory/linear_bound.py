"""The least error of a linear estimator that knows the channel's covariance."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, check_port_sets
from flexlib.fitting.gaussian import GaussianChannel, checked_covariance
from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import as_numbers, check_count, per_trial


def lmmse_error(
    array: Array,
    ports: Sequence[int] | Sequence[Sequence[int]],
    noise_variance: ArrayLike,
    *,
    num_symbols: int,
    covariance: ArrayLike | None = None,
) -> np.ndarray:
    """Return one user's mean squared error at each port, shape (..., N), from known symbols.

    For a Gaussian channel no estimator does better. For any other, no linear one does.

    Parameters
    ----------
    ports : list of int, or list of such lists
        The visited ports. Several sets share the `num_symbols` equally.
    noise_variance : array_like, shape (...)
    covariance : array_like, shape (N, N), optional
        By default that of isotropic scattering, with a power of 1 at each port.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> lmmse_error(LinearArray([0]), [0], noise_variance=1, num_symbols=3)
    array([0.25])
    """
    check_array(array)
    shape = as_numbers("noise_variance", noise_variance).shape
    noise = per_trial("noise_variance", noise_variance, shape)
    port_sets = check_port_sets(ports, len(array))
    visited, num_visits = np.unique(np.concatenate(port_sets), return_counts=True)
    symbols_per_port = num_visits * check_count("num_symbols", num_symbols) / len(port_sets)
    matrix = None if covariance is None else checked_covariance(covariance, len(array))
    model = GaussianChannel(array, matrix, visited, symbols_per_port)
    return model.errors(noise).reshape(*shape, -1)


# The variance that a covariance's root may leave out, as a share of the largest.
_NEGLIGIBLE_VARIANCE = 1e-13
# The least noise that the estimator assumes, as a share of the strongest mode. With none at all, it
# would amplify rounding errors.
_NOISE_FLOOR = 1e-13


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return a thin L (n, rank) with ``L·Lᴴ = covariance``, by a pivoted Cholesky factorisation.

    It stops early, since thousands of subcarriers have the rank of a few taps.
    """
    residual_variances = covariance.diagonal().real.copy()
    negligible = _NEGLIGIBLE_VARIANCE * residual_variances.max()
    columns = np.zeros(covariance.shape, dtype=complex)
    rank = 0
    while rank < len(covariance) and residual_variances.max() > negligible:
        pivot = residual_variances.argmax()
        explained = columns[:rank, pivot].conj() @ columns[:rank]
        columns[rank] = (covariance[:, pivot] - explained) / np.sqrt(residual_variances[pivot])
        residual_variances -= abs2(columns[rank])
        rank += 1
    return columns[:rank].T.copy()


def separable_errors(
    roots: tuple[np.ndarray, np.ndarray],
    energies: np.ndarray,
    channel: np.ndarray,
    noise: np.ndarray,
    power: np.ndarray,
) -> np.ndarray:
    """Return the squared error (B, F, N) on one user's `channel` (B, F, N), averaged over noise.

    `roots` are those of the covariances over frequency and over the ports, and `noise` and `power`
    have the shape (B,). `energies` (F, N) is what the user sent on each subcarrier while each port
    listened. It is taken as the product of its two margins, which holds if all blocks are alike.

    The channel is then a sum of modes that are estimated independently, each the product of one
    over frequency and one over the ports. The estimate of a mode's coefficient is its matched
    filter's output over ``λ + noise/power``, where λ is the energy that the mode received.
    """
    frequency_root, port_root = roots
    frequency_weights = energies.sum(axis=1) / energies.sum()
    port_weights = energies.sum(axis=0)
    frequency_modes, frequency_energies = _orthogonal_modes(frequency_root, frequency_weights)
    port_modes, port_energies = _orthogonal_modes(port_root, port_weights)

    mode_energies = np.outer(frequency_energies, port_energies)
    relative_noise = np.maximum(noise / power, _NOISE_FLOOR * mode_energies.max())
    denominators = mode_energies + relative_noise[:, None, None]

    weighted_channel = channel * np.outer(frequency_weights, port_weights)
    matched = hermitian(frequency_modes) @ weighted_channel @ port_modes.conj()
    bias = frequency_modes @ (matched / denominators) @ port_modes.T - channel

    mode_noise_gains = mode_energies / denominators**2
    noise_gains = abs2(frequency_modes) @ mode_noise_gains @ abs2(port_modes).T
    return abs2(bias) + noise[:, None, None] * noise_gains


def _orthogonal_modes(root: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotate a `root` (n, rank) so that its columns are orthogonal under the `weights` (n,).

    Returns the new root, and the weighted energy (rank,) of each of its columns.
    """
    energies, rotation = np.linalg.eigh(hermitian(root) @ (weights[:, None] * root))
    return root @ rotation, energies.clip(0)

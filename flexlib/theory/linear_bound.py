"""The least error of a linear estimator that knows the channel's covariance."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_array, check_port_sets
from flexlib.fitting.gaussian import GaussianChannel, checked_covariance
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

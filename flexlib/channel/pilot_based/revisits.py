"""The noise that shows between the visits of a port, if the channel stands still."""

import numpy as np

from flexlib.fitting.levels import NoiseSamples
from flexlib.support.batching import abs2, hermitian

# From so many samples, a noise level is known to 1.5 dB, and can stand without a fit's help.
RELIABLE_DOF = 8
# The blocks' gains are fitted up to so many values × blocks, as the cost grows with both.
_MOST_ENTRIES = 2**14


def revisit_noise(
    values: np.ndarray, weights: np.ndarray, ports: np.ndarray, block_sizes: np.ndarray
) -> NoiseSamples:
    """Return the energy (B,) by which each port's visits differ, and its degrees of freedom.

    The `values` (B, n, U) have the precisions `weights` (n, U), and are at `ports` (n,), which are
    numbered from 0. What a gain for each block would explain is left out, if anything then remains.
    So such gains do not pass for noise, and can be warned of.
    """
    num_values, num_users = weights.shape
    order = np.argsort(ports, kind="stable")
    first_visits = np.flatnonzero(np.diff(ports[order], prepend=-1))

    def over_visits(terms: np.ndarray) -> np.ndarray:
        """Give each of the `terms` (..., n, k) the sum over its port's visits."""
        return np.add.reduceat(terms[..., order, :], first_visits, axis=-2)[..., ports, :]

    shares = weights / over_visits(weights)
    means = over_visits(shares * values)
    differences = (np.sqrt(weights) * (values - means)).mT
    dof = num_values - len(first_visits)

    if num_values * len(block_sizes) <= _MOST_ENTRIES:
        # A block's gain moves its own values, and through their shares the ports' means.
        is_in_block = np.eye(len(block_sizes)).repeat(block_sizes, axis=0)
        patterns = is_in_block - over_visits(shares.T[..., None] * is_in_block)
        num_gains = int(np.linalg.matrix_rank(patterns[0]))
        if num_gains < dof:
            effects = (np.sqrt(weights) * means).mT[..., None] * patterns
            basis = np.linalg.svd(effects, full_matrices=False).U[..., :num_gains]
            differences = differences - np.matvec(basis, np.matvec(hermitian(basis), differences))
            dof -= num_gains
    return NoiseSamples(abs2(differences).sum(axis=(1, 2)), dof * num_users)

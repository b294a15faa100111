"""The LMMSE error of a channel whose covariance is one over frequency times one over the ports."""

import numpy as np

from flexlib.support.batching import abs2, hermitian

# The variance that a covariance's root may leave out, as a share of the largest.
_NEGLIGIBLE = 1e-13


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """A thin L with ``L·Lᴴ = covariance``. Thousands of subcarriers have a rank of a few taps."""
    left = covariance.diagonal().real.copy()
    columns, rank, floor = np.zeros(covariance.shape, dtype=complex), 0, _NEGLIGIBLE * left.max()
    while rank < len(left) and left[pivot := left.argmax()] > floor:  # Pivoted Cholesky.
        explained = columns[:rank, pivot].conj() @ columns[:rank]
        columns[rank] = (covariance[:, pivot] - explained) / np.sqrt(left[pivot])
        left -= abs2(columns[rank])
        rank += 1
    return columns[:rank].T.copy()


def separable_errors(
    roots: tuple[np.ndarray, np.ndarray],
    energies: np.ndarray,
    channel: np.ndarray,
    noise: np.ndarray,
    power: np.ndarray,
) -> np.ndarray:
    """The squared error (B, F, N) on one user's `channel` (B, F, N), averaged over the noise.

    `roots` are those of the covariances over frequency and over the ports, and `noise` and `power`
    have the shape (B,). `energies` (F, N) is what the user sent on each subcarrier while each port
    listened. It is taken as the product of its two margins, which holds if all blocks are alike.
    """
    margins = energies.sum(axis=1) / energies.sum(), energies.sum(axis=0)
    (tones, by_tone), (ports, by_port) = map(_diagonalised, roots, margins)
    strengths = np.outer(by_tone, by_port)
    floor = _NEGLIGIBLE * strengths.max()  # Without noise, rounding would be amplified.
    total = strengths + np.maximum(noise / power, floor)[:, None, None]
    seen = hermitian(tones) @ (channel * np.outer(*margins)) @ ports.conj()
    bias = tones @ (seen / total) @ ports.T - channel
    return abs2(bias) + noise[:, None, None] * (
        abs2(tones) @ (strengths / total**2) @ abs2(ports).T
    )


def _diagonalised(root: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root whose columns are orthogonal under the `weights`, and their weighted energies."""
    strengths, vectors = np.linalg.eigh(hermitian(root) @ (weights[:, None] * root))
    return root @ vectors, strengths.clip(0)

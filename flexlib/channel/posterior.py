"""What the exact and the approximate detector share."""

from dataclasses import dataclass

import numpy as np

from flexlib.support.batching import hermitian


@dataclass
class SymbolSums:
    """Posterior sums over the snapshots of B blocks.

    They are y·sᴴ, s·sᴴ, each user's ``|E s|²``, ‖y‖², and how many snapshots there were.
    """

    cross: np.ndarray
    gram: np.ndarray
    sure: np.ndarray
    energy: np.ndarray
    count: np.ndarray


def symbol_precision(channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The inverse error covariance (B, U, U) of linear detection, for `noise` (B, 1, 1)."""
    return hermitian(channel) @ channel / noise + np.eye(channel.shape[2])


def likelihoods(logits: np.ndarray, axis: int) -> np.ndarray:
    """``exp(logits)``, scaled so that the largest along `axis` is 1."""
    logits -= logits.max(axis=axis, keepdims=True)
    # Single precision has a vectorised exp. The cut keeps it clear of slow denormal numbers.
    weights = np.maximum(logits, -40, dtype=np.float32)
    return np.exp(weights, out=weights).astype(float)

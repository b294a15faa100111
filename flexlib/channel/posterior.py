"""What the exact and the approximate detector share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.support.batching import hermitian


class Snapshots(NamedTuple):
    """B blocks: samples `y` (B, M, T), their `channel` (B, M, U), and `noise` (B, 1, 1).

    `lags` (B, T) are the times from the block's middle. `turns` (B, U, T) are the phase factors
    that each user's offset puts on its symbols; None if there are no offsets.
    """

    y: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    lags: np.ndarray
    turns: np.ndarray | None


@dataclass
class SymbolSums:
    """Posterior sums over the snapshots of B blocks, for symbols s that include their turns.

    They are y·sᴴ, s·sᴴ, and each user's ``|E s|²``. `drift` (B, U) is the slope of the log
    likelihood by each user's offset, times noise/4π. Snapshots that no symbols explain are left
    out: `count` is how many remain, and `lost` is y·yᴴ of the others.
    """

    cross: np.ndarray
    gram: np.ndarray
    sure: np.ndarray
    drift: np.ndarray
    count: np.ndarray
    lost: np.ndarray

    @classmethod
    def of(
        cls, given: Snapshots, soft: np.ndarray, gram: np.ndarray, lagged_gram: np.ndarray
    ) -> "SymbolSums":
        """From the mean symbols (B, U, T), and the sums of s·sᴴ: plain, and times the lags."""
        y, channel = given.y, given.channel
        count, size, length = y.shape
        both = np.concatenate([soft, soft * given.lags[:, None]], axis=1)
        cross, lagged = np.split(y @ hermitian(both), 2, axis=2)
        drift = (channel.conj() * (lagged - channel @ lagged_gram)).imag.sum(axis=1)
        sure, lost = np.vecdot(soft, soft).real, np.zeros((count, size, size), dtype=complex)
        return cls(cross, gram, sure, drift, np.full(count, length), lost)

    @classmethod
    def of_known(cls, given: Snapshots, symbols: np.ndarray) -> "SymbolSums":
        symbols = symbols if given.turns is None else symbols * given.turns
        adjoint = hermitian(symbols)
        return cls.of(given, symbols, symbols @ adjoint, symbols * given.lags[:, None] @ adjoint)


def symbol_precision(channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The inverse error covariance (B, U, U) of linear detection, for `noise` (B, 1, 1)."""
    return hermitian(channel) @ channel / noise + np.eye(channel.shape[2])


def likelihoods(logits: np.ndarray, axis: int) -> np.ndarray:
    """``exp(logits)``, scaled so that the largest along `axis` is 1."""
    logits -= logits.max(axis=axis, keepdims=True)
    # Single precision has a vectorised exp. The cut keeps it clear of slow denormal numbers.
    weights = np.maximum(logits, -40, dtype=np.float32)
    return np.exp(weights, out=weights).astype(float)

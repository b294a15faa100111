"""What a detector takes, and the sums that it returns for equation (9) of docs/data-aided.md.

Known symbols need no detector, so the sums of pilots are here too, and those of snapshots in which
only some users send data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.support.batching import abs2, hermitian

# Log weights are raised to this, relative to the largest. It keeps exp clear of slow denormals.
_LOWEST_LOG_WEIGHT = -40


class Snapshots(NamedTuple):
    """The received samples of B blocks, with all that detection takes as given.

    Attributes
    ----------
    y, channel, noise : ndarray, shapes (B, M, T), (B, M, U) and (B, 1, 1)
        The samples, the channel H and the noise variance σ².
    lags : ndarray, shape (B, T)
        The times τ from the block's middle.
    rotations : ndarray, shape (B, U, T), or None
        The factors ``exp(2jπ·f·τ)`` that the users' frequency offsets put on their symbols.
    """

    y: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    lags: np.ndarray
    rotations: np.ndarray | None

    def in_single_precision(self) -> "Snapshots":
        """Return a copy in which the arrays that run over the snapshots have single precision."""
        return self._replace(
            y=self.y.astype(np.complex64),
            lags=self.lags.astype(np.float32),
            rotations=None if self.rotations is None else self.rotations.astype(np.complex64),
        )


@dataclass
class SymbolSums:
    """Posterior sums over the snapshots of B blocks, for symbols s that include their rotations.

    Attributes
    ----------
    cross : ndarray, shape (B, M, U)
        ``Σ y·E[s]ᴴ``.
    gram, soft_gram : ndarray, shape (B, U, U)
        ``Σ E[s·sᴴ]`` and ``Σ E[s]·E[s]ᴴ``.
    drift : ndarray, shape (B, M, U)
        ``Σ τ·E[(y − H·s)·sᴴ]``, which shows how the channel seems to change within the block.
    log_ratio : ndarray, shape (B,)
        ``log p(y | H) − log p(y | noise alone)``.
    count : ndarray, shape (B,)
        The number of snapshots in the sums. Those that no symbols explain are left out.
    lost : ndarray, shape (B, M, M)
        ``Σ y·yᴴ`` over the snapshots that are left out.
    """

    cross: np.ndarray
    gram: np.ndarray
    soft_gram: np.ndarray
    drift: np.ndarray
    log_ratio: np.ndarray
    count: np.ndarray
    lost: np.ndarray

    def __add__(self, other: "SymbolSums") -> "SymbolSums":
        """Return the sums over the snapshots of both."""
        totals = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return SymbolSums(**totals)

    @classmethod
    def from_moments(
        cls,
        snapshots: Snapshots,
        means: np.ndarray,
        gram: np.ndarray,
        lagged_gram: np.ndarray,
        log_ratio: np.ndarray,
    ) -> "SymbolSums":
        """Complete the sums from the symbols' posterior moments, with no snapshot left out.

        `means` (B, U, T) are E[s]. `gram` and `lagged_gram` (B, U, U) are ``Σ E[s·sᴴ]`` and
        ``Σ τ·E[s·sᴴ]``.
        """
        num_blocks, num_chains, num_snapshots = snapshots.y.shape
        lagged_cross = outer_sums(snapshots.y, means * snapshots.lags[:, None])
        return cls(
            cross=outer_sums(snapshots.y, means),
            gram=gram,
            soft_gram=outer_sums(means, means),
            drift=lagged_cross - snapshots.channel @ lagged_gram,
            log_ratio=log_ratio,
            count=np.full(num_blocks, num_snapshots),
            lost=np.zeros((num_blocks, num_chains, num_chains), complex),
        )

    @classmethod
    def of_pilots(cls, snapshots: Snapshots, pilots: np.ndarray) -> "SymbolSums":
        """Return the sums of snapshots in which all users send known `pilots` (B, U, T)."""
        symbols = pilots if snapshots.rotations is None else pilots * snapshots.rotations
        signal = snapshots.channel @ symbols
        # ‖y‖² − ‖y − H·s‖², at each chain.
        explained_energy = np.vecdot(signal, 2 * snapshots.y - signal).real
        log_ratio = (explained_energy / snapshots.noise[:, 0]).sum(axis=1)
        adjoint = hermitian(symbols)
        gram = symbols @ adjoint
        lagged_gram = (symbols * snapshots.lags[:, None]) @ adjoint
        return cls.from_moments(snapshots, symbols, gram, lagged_gram, log_ratio)


class Detection(NamedTuple):
    """What a detector returns.

    Attributes
    ----------
    sums : SymbolSums
    means : callable
        Returns E[s] (B, U, T), with the rotations. It is a function, since the sums of Gaussian
        symbols are quicker without it.
    is_kept : ndarray, shape (B, 1, T), or True
        Flags the snapshots that the sums hold. The others have the mean 0.
    """

    sums: SymbolSums
    means: Callable[[], np.ndarray]
    is_kept: np.ndarray | bool = True


def sums_with_known_symbols(
    snapshots: Snapshots,
    known: np.ndarray,
    senders: np.ndarray,
    detect: Callable[[Snapshots], Detection],
) -> SymbolSums:
    """Subtract the `known` symbols, `detect` the `senders` (S,), and return the sums of all users.

    The senders are the users who send data. `known` (B, U, T) holds the other users' symbols, and 0
    for the senders.
    """
    y, channel, noise, lags, rotations = snapshots
    sender_rotations = None
    if rotations is not None:
        known = known * rotations
        sender_rotations = rotations[:, senders]
    sender_y = y - channel @ known
    energy_removed = (abs2(y) - abs2(sender_y)).sum(axis=(1, 2))
    detection = detect(Snapshots(sender_y, channel[..., senders], noise, lags, sender_rotations))
    sender_sums = detection.sums

    known = known * detection.is_kept
    means = known.copy()
    means[:, senders] = detection.means()
    soft_gram = outer_sums(means, means)
    # Only the senders' symbols are uncertain.
    gram = soft_gram.copy()
    gram[:, senders[:, None], senders] += sender_sums.gram - sender_sums.soft_gram
    drift = outer_sums(y - channel @ means, known * lags[:, None])
    drift[..., senders] = sender_sums.drift
    return SymbolSums(
        cross=outer_sums(y, means),
        gram=gram,
        soft_gram=soft_gram,
        drift=drift,
        log_ratio=sender_sums.log_ratio + energy_removed / noise[:, 0, 0],
        count=sender_sums.count,
        lost=outer_sums(y * np.logical_not(detection.is_kept), y),
    )


def outer_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left·rightᴴ`` (B, m, n) as complex128, for `left` (B, m, T) and `right` (B, n, T).

    For a few long rows, dot products are faster than a matrix product.
    """
    return np.vecdot(right[:, None], left[:, :, None]).astype(complex, copy=False)


def symbol_precision(channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return ``HᴴH/σ² + I`` (B, U, U), the inverse error covariance of linear MMSE detection.

    `channel` (B, M, U) is H, and `noise` (B, 1, 1) is σ².
    """
    return hermitian(channel) @ channel / noise + np.eye(channel.shape[-1])


def relative_likelihoods(log_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each hypothesis's likelihood over the best one's, and the log of the best one's.

    `log_likelihoods` (B, Q, T) are of Q hypotheses about each snapshot. The results have the shapes
    (B, Q, T), in single precision, and (B, 1, T).
    """
    peak = log_likelihoods.max(axis=1, keepdims=True)
    # NumPy vectorises exp in single precision, and a clip only if it has both bounds.
    weights = np.empty(log_likelihoods.shape, np.float32)
    np.subtract(log_likelihoods, peak, out=weights)
    weights.clip(_LOWEST_LOG_WEIGHT, 0, out=weights)
    np.exp(weights, out=weights)
    return weights, peak

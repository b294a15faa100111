"""What a detector takes, and the posterior sums that it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexlib.support.batching import hermitian

# Of a log weight, below the largest. It keeps exp clear of slow denormal numbers.
_UNDERFLOW = -40


class Snapshots(NamedTuple):
    """B blocks: samples `y` (B, M, T), their `channel` (B, M, U), and `noise` (B, 1, 1).

    `lags` (B, T) are the times from the block's middle. `rotations` (B, U, T) are the phase factors
    that each user's offset puts on its symbols; None if there are no offsets.
    """

    y: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    lags: np.ndarray
    rotations: np.ndarray | None

    def in_single_precision(self) -> "Snapshots":
        """Of the arrays that have a value for each snapshot."""
        rotations = None if self.rotations is None else self.rotations.astype(np.complex64)
        y, lags = self.y.astype(np.complex64), self.lags.astype(np.float32)
        return self._replace(y=y, lags=lags, rotations=rotations)


@dataclass
class SymbolSums:
    """Posterior sums over the snapshots of B blocks, for symbols s that include their rotations.

    Attributes
    ----------
    cross, gram, soft_gram
        Of ``y·E[s]ᴴ``, ``E[s·sᴴ]`` and ``E[s]·E[s]ᴴ``.
    drift : ndarray, shape (B, M, U)
        Of ``lag·E[(y − H·s)·sᴴ]``: how the channel seems to change within the block.
    log_ratio : ndarray, shape (B,)
        The log likelihood over that of noise alone.
    count, lost
        Snapshots that no symbols explain are left out: how many remain, and y·yᴴ of the others.
    """

    cross: np.ndarray
    gram: np.ndarray
    soft_gram: np.ndarray
    drift: np.ndarray
    log_ratio: np.ndarray
    count: np.ndarray
    lost: np.ndarray

    def __add__(self, other: "SymbolSums") -> "SymbolSums":
        return SymbolSums(**{name: x + getattr(other, name) for name, x in vars(self).items()})

    @classmethod
    def of(
        cls,
        given: Snapshots,
        soft: np.ndarray,
        grams: tuple[np.ndarray, np.ndarray],
        log_ratio: np.ndarray,
    ) -> "SymbolSums":
        """From the mean symbols (B, U, T), and the sums of s·sᴴ: plain, and times the lags."""
        (count, size, length), channel = given.y.shape, given.channel
        cross, lagged = (outer_sums(given.y, x) for x in (soft, soft * given.lags[:, None]))
        drift = lagged - channel @ grams[1]
        soft_gram, lost = outer_sums(soft, soft), np.zeros((count, size, size), complex)
        return cls(cross, grams[0], soft_gram, drift, log_ratio, np.full(count, length), lost)

    @classmethod
    def of_pilots(cls, given: Snapshots, pilots: np.ndarray) -> "SymbolSums":
        symbols = pilots if given.rotations is None else pilots * given.rotations
        adjoint, sent = hermitian(symbols), given.channel @ symbols
        log_ratio = (np.vecdot(sent, 2 * given.y - sent).real / given.noise[:, 0]).sum(axis=1)
        grams = symbols @ adjoint, symbols * given.lags[:, None] @ adjoint
        return cls.of(given, symbols, grams, log_ratio)


class Detection(NamedTuple):
    """A detector's `sums`, and the posterior `means` (B, U, T) of the rotated symbols.

    Those come on demand, as the sums of Gaussian symbols do without them. `is_kept` (B, 1, T) marks
    the snapshots that the sums hold. The others have the mean 0.
    """

    sums: SymbolSums
    means: Callable[[], np.ndarray]
    is_kept: np.ndarray | bool = True


def outer_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left·rightᴴ``, as complex128. For a few long rows, dot products beat a matmul."""
    return np.vecdot(right[:, None], left[:, :, None]).astype(complex, copy=False)


def symbol_precision(channel: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The inverse error covariance (B, U, U) of linear detection, for `noise` (B, 1, 1)."""
    return hermitian(channel) @ channel / noise + np.eye(channel.shape[-1])


def likelihoods(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``exp(logits − top)`` for `logits` (B, Q, T), as float32; and their top (B, 1, T)."""
    top = logits.max(axis=1, keepdims=True)
    # The exp of single precision is vectorised, and so is a clip on both sides.
    weights = np.subtract(logits, top, out=np.empty(logits.shape, np.float32))
    return np.exp(weights.clip(_UNDERFLOW, 0, out=weights), out=weights), top

"""Sample moments of snapshots, gathered in pieces that fit the cache."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from flexlib.support.batching import abs2, hermitian, slices

# By the order of the statistic, whose matrix has M**order entries.
MAX_PORTS = {2: 2048, 4: 32}
# By order. The many NumPy calls of fourth order want larger pieces.
_SAMPLES_PER_PIECE = {2: 2**16, 4: 2**18}
_SNAPSHOTS_PER_PIECE = 4096
PROBED_SNAPSHOTS = 256
# Outside these powers, fourth moments would leave the range of a float.
_SAFE_POWER = (1e-100, 1e100)


@cache
def port_pairs(num_ports: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The M(M+1)/2 unordered pairs: both ports of each, and the (M, M) table of pair indices."""
    first = np.concatenate([np.arange(num_ports - gap) for gap in range(num_ports)])
    second = np.concatenate([np.arange(gap, num_ports) for gap in range(num_ports)])
    index = np.empty((num_ports, num_ports), dtype=int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return first, second, index


@dataclass(frozen=True)
class Moments:
    """Moments of B trials. With w the products ``y_a·y_b`` over `port_pairs`:

    `covariance` is E[y yᴴ], `pair_gram` is E[w wᴴ], which holds every fourth moment, and
    `pair_mean` is E[w], the pseudo-covariance. The last two are None unless they were asked for.
    """

    num_snapshots: int
    covariance: np.ndarray
    pair_gram: np.ndarray | None = None
    pair_mean: np.ndarray | None = None
    # The squared norm (B,) of the pseudo-covariance of a few snapshots, on the same scale.
    impropriety: np.ndarray | None = None
    # The mean power (B,) that the moments were divided by.
    power: np.ndarray | None = None

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance's ascending eigenvalues, and its eigenvectors."""
        return np.linalg.eigh(self.covariance)

    @property
    def antenna_powers(self) -> np.ndarray:
        return self.covariance.diagonal(0, 1, 2).real

    def take(self, trials: np.ndarray) -> "Moments":
        if len(trials) == len(self.covariance):
            return self
        parts = (self.pair_gram, self.pair_mean)
        fourth = [None if part is None else part[trials] for part in parts]
        return Moments(self.num_snapshots, self.covariance[trials], *fourth)

    def pair_cumulants(self) -> np.ndarray:
        """cum(y_a, y_b, y_c*, y_d*) for pairs (a, b) by pairs (c, d), shape (B, Q, Q).

        Without `pair_mean` the symbols are taken to be circular, as in the paper.
        """
        assert self.pair_gram is not None
        a, b, _ = port_pairs(self.covariance.shape[-1])
        rows_a, rows_b = self.covariance[:, a], self.covariance[:, b]
        cumulants = self.pair_gram - rows_a[..., a] * rows_b[..., b]
        cumulants -= rows_a[..., b] * rows_b[..., a]
        if self.pair_mean is not None:
            cumulants -= self.pair_mean[:, :, None] * self.pair_mean[:, None].conj()
        return cumulants

    def cumulant_matrix(self) -> np.ndarray:
        """The cumulant matrix of ``y ⊗ conj(y)``, shape (B, M², M²)."""
        size = self.covariance.shape[-1]
        index = port_pairs(size)[2]
        rows, columns = index[:, None, None, :], index[None, :, :, None]
        return self.pair_cumulants()[:, rows, columns].reshape(-1, size**2, size**2)


def sample_moments(
    snapshots: Any, order: int, trials: slice = slice(None), noncircular: bool = False
) -> Moments:
    """Moments up to `order` (2 or 4) of `trials` of snapshots (B, M, T), at unit mean power.

    `snapshots` need only have a shape and be sliceable, so that a recording can stay on disk.
    """
    num_trials, size, length = snapshots.shape
    indices = range(num_trials)[trials]
    with np.errstate(all="ignore"):
        sums = _sum_products(snapshots, indices, order, noncircular)
    length -= getattr(snapshots, "num_left_out", 0)
    if not length:
        raise ValueError(
            "every snapshot holds NaN or infinity. If one antenna does throughout, drop it."
        )
    power = np.add.reduce(sums[0].diagonal(0, 1, 2).real, axis=1) / (size * length)
    # Bad data shows in the power, so good data needs no pass of its own to be checked.
    for row in [
        k for k, own in enumerate(power.tolist()) if not _SAFE_POWER[0] < own < _SAFE_POWER[1]
    ]:
        peak = checked_peak(snapshots, indices[row])
        rescaled = _sum_products(snapshots, indices[row : row + 1], order, noncircular, peak)
        for total, part in zip(sums, rescaled, strict=True):
            total[row] = part[0]
        power[row] = np.trace(sums[0][row]).real / (size * length)
    covariance, weight = sums[0], 1 / (length * power[:, None, None])
    covariance *= weight
    if order == 2:
        return Moments(length, covariance, power=power)
    pair_gram, pair_mean = (
        sums[1] * (weight / power[:, None, None]),
        sums[2] * weight[:, 0] if noncircular else None,
    )
    return Moments(
        length, covariance, pair_gram, pair_mean, _impropriety(snapshots, indices), power
    )


def _impropriety(snapshots: Any, trials: range) -> np.ndarray:
    _, size, length = snapshots.shape
    start = max(length - PROBED_SNAPSHOTS, 0) // 2
    probe = np.asarray(snapshots[trials.start : trials.stop, :, start : start + PROBED_SNAPSHOTS])
    probe = probe / (np.abs(probe[..., ::16]).max(axis=(1, 2), keepdims=True) + 1e-300)
    with np.errstate(all="ignore"):
        flat = probe.reshape(len(probe), -1)
        return abs2(probe @ probe.mT * (size / np.vecdot(flat, flat).real)[:, None, None]).sum(
            axis=(1, 2)
        )


def checked_peak(snapshots: Any, trial: int) -> float:
    """The largest magnitude in a trial, which must be finite and not zero."""
    where = f" of trial {trial}" if snapshots.shape[0] > 1 else ""
    peak = 0.0
    for times in slices(snapshots.shape[2], _SNAPSHOTS_PER_PIECE):
        piece = np.abs(np.asarray(snapshots[trial : trial + 1, :, times], dtype=complex)[0])
        if not np.isfinite(piece).all():
            port, time = np.argwhere(~np.isfinite(piece))[0]
            raise ValueError(
                f"the snapshots{where} hold NaN or infinity, first at row {port}, snapshot "
                f"{times.start + time}. Drop those snapshots."
            )
        peak = max(peak, piece.max())
    if peak == 0:
        raise ValueError(f"the snapshots{where} are all zero: there is no signal to estimate.")
    return peak


def _sum_products(
    snapshots: Any, trials: range, order: int, noncircular: bool, peak: float | None = None
) -> list[np.ndarray]:
    _, size, length = snapshots.shape
    span = min(length, _SNAPSHOTS_PER_PIECE)
    group = min(max(_SAMPLES_PER_PIECE[order] // (size ** (order // 2) * span), 1), len(trials))
    if order == 2:
        sums: _SecondOrder | _FourthOrder = _SecondOrder(len(trials), size)
    else:
        sums = _FourthOrder(len(trials), (group, size, span), noncircular)
    for rows in slices(len(trials), group):
        source = slice(trials.start + rows.start, trials.start + rows.stop)
        for times in slices(length, span):
            piece = np.ascontiguousarray(snapshots[source, :, times], dtype=complex)
            sums.add(rows, piece if peak is None else (piece.view(float) / peak).view(complex))
    return sums.totals()


class _SecondOrder:
    def __init__(self, num_trials: int, size: int) -> None:
        self.gram = np.zeros((num_trials, size, size), dtype=complex)

    def add(self, rows: slice, piece: np.ndarray) -> None:
        if piece.shape[1] > 12:
            self.gram[rows] += piece @ hermitian(piece)
            return
        # For few ports dot products win, as they need no conjugated copy.
        if piece.shape[0] * piece.shape[1] <= 6:
            self.gram[rows] += np.vecdot(piece[:, None], piece[:, :, None])
            return
        for port in range(piece.shape[1]):
            self.gram[rows, port:, port] += np.vecdot(piece[:, port : port + 1], piece[:, port:])

    def totals(self) -> list[np.ndarray]:
        np.copyto(self.gram, self.gram.conj().mT, where=_above_diagonal(self.gram.shape[1]))
        return [self.gram]


@cache
def _above_diagonal(size: int) -> np.ndarray:
    return ~np.tri(size, dtype=bool)


class _FourthOrder:
    """The products ``y_a·conj(y_b)`` have M² real parts, whose real Gram matrix holds it all."""

    def __init__(
        self, num_trials: int, piece_shape: tuple[int, int, int], noncircular: bool
    ) -> None:
        group, size, span = piece_shape
        self.conjugates, self.products = np.empty((2, *piece_shape), dtype=complex)
        self.parts, self.ones = np.empty((group, size**2, span)), np.ones(span)
        self.sums = np.zeros((num_trials, size**2))
        self.gram = np.zeros((num_trials, size**2, size**2))
        self.pseudo = np.zeros((num_trials, size, size), dtype=complex) if noncircular else None

    def add(self, rows: slice, piece: np.ndarray) -> None:
        count, size, span = piece.shape
        parts, row = self.parts[:count, :, :span], 0
        conjugates = np.conjugate(piece, out=self.conjugates[:count, :, :span])
        # Shifted slices stay contiguous, which is much faster than broadcasting one row.
        for gap in range(size):
            width = size - gap
            products = self.products[:count, :width, :span]
            np.multiply(piece[:, gap:], conjugates[:, :width], out=products)
            parts[:, row : row + width] = products.real
            if gap:
                start = row + size * (size - 1) // 2
                parts[:, start : start + width] = products.imag
            row += width
        self.sums[rows] += parts @ self.ones[:span]
        self.gram[rows] += parts @ parts.swapaxes(1, 2)
        if self.pseudo is not None:
            self.pseudo[rows] += piece @ piece.swapaxes(1, 2)

    def totals(self) -> list[np.ndarray]:
        size = self.products.shape[1]
        a, b, real = port_pairs(size)
        # y_a·conj(y_c) is parts[real[a, c]] + 1j·sign[a, c]·parts[imag[a, c]].
        imag = real + size * (size - 1) // 2
        sign = np.sign(np.arange(size)[:, None] - np.arange(size))
        ac, bd, gram = np.ix_(a, a), np.ix_(b, b), self.gram
        pair_gram = gram[:, real[ac], real[bd]] - sign[ac] * sign[bd] * gram[:, imag[ac], imag[bd]]
        crossed = sign[ac] * gram[:, imag[ac], real[bd]] + sign[bd] * gram[:, real[ac], imag[bd]]
        totals = [self.sums[:, real] + 1j * sign * self.sums[:, imag], pair_gram + 1j * crossed]
        return totals if self.pseudo is None else [*totals, self.pseudo[:, a, b]]

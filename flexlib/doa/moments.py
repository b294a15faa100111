"""Sample moments of snapshots, gathered in pieces that fit the cache."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from flexlib.batching import hermitian, slices

_SAMPLES_PER_PIECE = 2**15
_SNAPSHOTS_PER_PIECE = 4096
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

    ``covariance`` is E[y yᴴ], ``pair_mean`` is E[w] and ``pair_gram`` is E[w wᴴ], which holds
    every fourth moment. The last two are None where only second order was asked for.
    """

    num_snapshots: int
    covariance: np.ndarray
    pair_mean: np.ndarray | None = None
    pair_gram: np.ndarray | None = None

    def take(self, trials: np.ndarray) -> "Moments":
        parts = (self.pair_mean, self.pair_gram)
        fourth = [None if part is None else part[trials] for part in parts]
        return Moments(self.num_snapshots, self.covariance[trials], *fourth)

    def pair_cumulants(self, noncircular: bool) -> np.ndarray:
        """cum(y_a, y_b, y_c*, y_d*) for pairs (a, b) by pairs (c, d), shape (B, Q, Q).

        The pseudo-covariance term, which vanishes for circular symbols, is subtracted only if
        `noncircular`.
        """
        assert self.pair_gram is not None and self.pair_mean is not None
        a, b, _ = port_pairs(self.covariance.shape[-1])
        rows_a, rows_b = self.covariance[:, a], self.covariance[:, b]
        cumulants = self.pair_gram - rows_a[..., a] * rows_b[..., b]
        cumulants -= rows_a[..., b] * rows_b[..., a]
        if noncircular:
            cumulants -= self.pair_mean[:, :, None] * self.pair_mean[:, None].conj()
        return cumulants

    def cumulant_matrix(self, noncircular: bool) -> np.ndarray:
        """The cumulant matrix of ``y ⊗ conj(y)``, shape (B, M², M²)."""
        size = self.covariance.shape[-1]
        index = port_pairs(size)[2]
        rows, columns = index[:, None, None, :], index[None, :, :, None]
        return self.pair_cumulants(noncircular)[:, rows, columns].reshape(-1, size**2, size**2)


def sample_moments(snapshots: Any, order: int, trials: slice = slice(None)) -> Moments:
    """Moments up to `order` (2 or 4) of `trials` of snapshots (B, M, T), at unit mean power.

    `snapshots` need only have a shape and be sliceable, so that a recording can stay on disk.
    """
    indices = range(snapshots.shape[0])[trials]
    with np.errstate(all="ignore"):
        sums = _sum_products(snapshots, indices, order)
    power = np.einsum("bii->b", sums[0]).real / (snapshots.shape[1] * snapshots.shape[2])
    for row in np.flatnonzero(~((power > _SAFE_POWER[0]) & (power < _SAFE_POWER[1]))):
        peak = _checked_peak(snapshots, indices[row])
        rescaled = _sum_products(snapshots, indices[row : row + 1], order, peak)
        for total, part in zip(sums, rescaled, strict=True):
            total[row] = part[0]
        power[row] = np.trace(sums[0][row]).real / (snapshots.shape[1] * snapshots.shape[2])
    count = snapshots.shape[2]
    for total, degree in zip(sums, (1, 1, 2), strict=False):
        total *= (1 / (count * power**degree)).reshape(-1, *[1] * (total.ndim - 1))
    return Moments(count, *sums)


def _checked_peak(snapshots: Any, trial: int) -> float:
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
    snapshots: Any, trials: range, order: int, peak: float | None = None
) -> list[np.ndarray]:
    _, size, length = snapshots.shape
    num_pairs = size * (size + 1) // 2
    shapes = [(size, size)] + ([(num_pairs,), (num_pairs, num_pairs)] if order == 4 else [])
    sums = [np.zeros((len(trials), *shape), dtype=complex) for shape in shapes]
    span = min(length, _SNAPSHOTS_PER_PIECE)
    group = max(_SAMPLES_PER_PIECE // ((num_pairs if order == 4 else size) * span), 1)
    products = np.empty((group, num_pairs if order == 4 else 0, span), dtype=complex)
    for rows in slices(len(trials), group):
        source = slice(trials.start + rows.start, trials.start + rows.stop)
        for times in slices(length, span):
            piece = np.ascontiguousarray(snapshots[source, :, times], dtype=complex)
            if peak is not None:
                piece = piece.real / peak + 1j * (piece.imag / peak)
            _add_lower_gram(sums[0][rows], piece)
            if order == 4:
                pairs = _pair_products(piece, products[: len(piece), :, : piece.shape[2]])
                sums[1][rows] += pairs.sum(axis=2)
                _add_lower_gram(sums[2][rows], pairs)
    for gram in sums[::2]:
        gram[...] = np.tril(gram) + hermitian(np.tril(gram, -1))
    return sums


def _pair_products(piece: np.ndarray, out: np.ndarray) -> np.ndarray:
    # Shifted slices stay contiguous, which is three times faster than broadcasting one row.
    size, row = piece.shape[1], 0
    for gap in range(size):
        np.multiply(piece[:, gap:], piece[:, : size - gap], out=out[:, row : row + size - gap])
        row += size - gap
    return out


def _add_lower_gram(total: np.ndarray, rows: np.ndarray) -> None:
    """Add ``rows @ rowsᴴ`` to at least the lower triangle of `total`."""
    if rows.shape[1] > 16:
        total += rows @ hermitian(rows)
        return
    # For few rows, dot products win: half of them are needed, and no conjugated copy.
    for column in range(rows.shape[1]):
        total[:, column:, column] += np.vecdot(rows[:, column : column + 1], rows[:, column:])

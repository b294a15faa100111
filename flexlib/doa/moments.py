"""Sample moments of snapshots, gathered in pieces that fit the cache."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from flexlib.doa.snapshots import SnapshotSource
from flexlib.support.batching import abs2, energy, hermitian, slices

# By the order of the statistic, whose matrix has M**order entries.
MAX_PORTS = {2: 2048, 4: 32}
# How many snapshots of a trial the test for real symbols looks at.
IMPROPRIETY_SNAPSHOTS = 256
# By order. The many NumPy calls of fourth order want larger pieces.
_SAMPLES_PER_PIECE = {2: 2**16, 4: 2**18}
_SNAPSHOTS_PER_PIECE = 4096
# Outside these powers, fourth moments would leave the range of a float.
_MIN_SAFE_POWER = 1e-100
_MAX_SAFE_POWER = 1e100
# Up to this many ports dot products beat a matrix product, as they need no conjugated copy.
_MAX_PORTS_FOR_DOTS = 12
# Up to this many rows in a piece, one call for the whole matrix beats several for its lower half.
_MAX_ROWS_FOR_ONE_CALL = 6


class PortPairs(NamedTuple):
    """The Q = M(M+1)/2 unordered pairs of ports, by ascending gap between the two."""

    # Both ports (Q,) of each pair.
    first: np.ndarray
    second: np.ndarray
    # The symmetric table (M, M) of each pair's number.
    numbers: np.ndarray


@cache
def port_pairs(num_ports: int) -> PortPairs:
    """List the unordered pairs of ports, including each port with itself."""
    first = np.concatenate([np.arange(num_ports - gap) for gap in range(num_ports)])
    second = np.concatenate([np.arange(gap, num_ports) for gap in range(num_ports)])
    numbers = np.empty((num_ports, num_ports), dtype=int)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return PortPairs(first, second, numbers)


@dataclass(frozen=True)
class Moments:
    """The moments of B trials, at unit mean power. w holds ``y_a·y_b`` for the Q `port_pairs`.

    Attributes
    ----------
    covariance : ndarray, shape (B, M, M)
        E[y yᴴ].
    pair_gram : ndarray, shape (B, Q, Q), or None
        E[w wᴴ], which holds every fourth moment. Only for the fourth order.
    pair_mean : ndarray, shape (B, Q), or None
        E[w], the pseudo-covariance. Only for the fourth order of noncircular symbols.
    impropriety : ndarray, shape (B,), or None
        The squared norm of the pseudo-covariance of a few snapshots. Only for the fourth order.
    power : ndarray, shape (B,), or None
        The mean power that the snapshots had.
    """

    num_snapshots: int
    covariance: np.ndarray
    pair_gram: np.ndarray | None = None
    pair_mean: np.ndarray | None = None
    impropriety: np.ndarray | None = None
    power: np.ndarray | None = None

    @cached_property
    def eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance's ascending eigenvalues (B, M), and its eigenvectors (B, M, M)."""
        return np.linalg.eigh(self.covariance)

    def forget_eigen(self) -> None:
        """Drop the cached `eigen`, so that its next user computes it again."""
        vars(self).pop("eigen", None)

    @property
    def antenna_powers(self) -> np.ndarray:
        """Return the covariance's diagonal (B, M)."""
        return self.covariance.diagonal(0, 1, 2).real

    def take(self, trials: np.ndarray) -> "Moments":
        """Return the moments of the ascending `trials`, for a decomposition but not for checks."""
        if len(trials) == len(self.covariance):
            return self
        pair_gram = None if self.pair_gram is None else self.pair_gram[trials]
        pair_mean = None if self.pair_mean is None else self.pair_mean[trials]
        return Moments(self.num_snapshots, self.covariance[trials], pair_gram, pair_mean)

    def pair_cumulants(self) -> np.ndarray:
        """Return cum(y_a, y_b, y_c*, y_d*) for pairs (a, b) by pairs (c, d), shape (B, Q, Q).

        That is ``E[y_a·y_b·y_c*·y_d*] − R_ac·R_bd − R_ad·R_bc − E[y_a·y_b]·E[y_c·y_d]*``. Without
        `pair_mean` the symbols are taken to be circular, as in the paper, and the last term is 0.
        """
        assert self.pair_gram is not None
        a, b, _ = port_pairs(self.covariance.shape[-1])
        rows_a = self.covariance[:, a]
        rows_b = self.covariance[:, b]
        cumulants = self.pair_gram - rows_a[..., a] * rows_b[..., b]
        cumulants -= rows_a[..., b] * rows_b[..., a]
        if self.pair_mean is not None:
            cumulants -= self.pair_mean[:, :, None] * self.pair_mean[:, None].conj()
        return cumulants

    def cumulant_matrix(self) -> np.ndarray:
        """Return the cumulant matrix of ``y ⊗ conj(y)``, shape (B, M², M²)."""
        num_ports = self.covariance.shape[-1]
        numbers = port_pairs(num_ports).numbers
        # Row (i, j) and column (k, m) hold cum(y_i, y_m, y_j*, y_k*).
        rows = numbers[:, None, None, :]
        columns = numbers[None, :, :, None]
        return self.pair_cumulants()[:, rows, columns].reshape(-1, num_ports**2, num_ports**2)


class _ProductSums(NamedTuple):
    """The sums over time of ``y yᴴ``, ``w wᴴ`` and w, with w as in `Moments`."""

    gram: np.ndarray
    pair_gram: np.ndarray | None = None
    pair_sum: np.ndarray | None = None


def sample_moments(
    source: SnapshotSource, order: int, trials: slice = slice(None), noncircular: bool = False
) -> Moments:
    """Estimate the moments up to `order`, 2 or 4, of some `trials` of the `source`.

    Raises ValueError for a trial that is all zero, or that holds NaN or infinity.
    """
    num_trials, num_ports, num_snapshots = source.shape
    indices = range(num_trials)[trials]
    with np.errstate(all="ignore"):
        sums = _sum_products(source, indices, order, noncircular)
    num_snapshots -= source.num_left_out
    if not num_snapshots:
        raise ValueError(
            "every snapshot holds NaN or infinity. If one antenna does throughout, drop it."
        )
    num_samples = num_ports * num_snapshots
    power = np.add.reduce(sums.gram.diagonal(0, 1, 2).real, axis=1) / num_samples

    # Bad data shows in the power, so good data needs no pass of its own to be checked.
    for row, trial_power in enumerate(power.tolist()):
        if _MIN_SAFE_POWER < trial_power < _MAX_SAFE_POWER:
            continue
        peak = checked_peak(source, indices[row])
        rescaled = _sum_products(source, indices[row : row + 1], order, noncircular, peak)
        for total, replacement in zip(sums, rescaled, strict=True):
            if total is not None and replacement is not None:
                total[row] = replacement[0]
        power[row] = np.trace(sums.gram[row]).real / num_samples

    weight = 1 / (num_snapshots * power[:, None, None])
    covariance = sums.gram
    covariance *= weight
    if sums.pair_gram is None:
        return Moments(num_snapshots, covariance, power=power)
    pair_gram = sums.pair_gram * (weight / power[:, None, None])
    pair_mean = None if sums.pair_sum is None else sums.pair_sum * weight[:, 0]
    impropriety = _impropriety(source, indices)
    return Moments(num_snapshots, covariance, pair_gram, pair_mean, impropriety, power)


def _impropriety(source: SnapshotSource, trials: range) -> np.ndarray:
    """Return ``‖E[y yᵀ]‖²`` (B,) at unit mean power, from the middle snapshots of each trial."""
    _, num_ports, num_snapshots = source.shape
    start = max(num_snapshots - IMPROPRIETY_SNAPSHOTS, 0) // 2
    middle = source[trials.start : trials.stop, :, start : start + IMPROPRIETY_SNAPSHOTS]
    # A rough peak is enough to keep the products within the range of a float.
    rough_peak = np.abs(middle[..., ::16]).max(axis=(1, 2), keepdims=True)
    middle = middle / (rough_peak + 1e-300)
    with np.errstate(all="ignore"):
        flat = middle.reshape(len(middle), -1)
        weight = num_ports / energy(flat)
        pseudo_covariance = middle @ middle.mT * weight[:, None, None]
        return abs2(pseudo_covariance).sum(axis=(1, 2))


def checked_peak(snapshots: SnapshotSource | np.ndarray, trial: int) -> float:
    """Return the largest magnitude in a `trial` of (B, M, T), which must be finite and not zero."""
    where = f" of trial {trial}" if snapshots.shape[0] > 1 else ""
    peak = 0.0
    for times in slices(snapshots.shape[2], _SNAPSHOTS_PER_PIECE):
        piece = np.asarray(snapshots[trial : trial + 1, :, times], dtype=complex)
        magnitudes = np.abs(piece[0])
        if not np.isfinite(magnitudes).all():
            port, time = np.argwhere(~np.isfinite(magnitudes))[0]
            raise ValueError(
                f"the snapshots{where} hold NaN or infinity, first at row {port}, snapshot "
                f"{times.start + time}. Drop those snapshots."
            )
        peak = max(peak, magnitudes.max())
    if peak == 0:
        raise ValueError(f"the snapshots{where} are all zero: there is no signal to estimate.")
    return peak


def _sum_products(
    source: SnapshotSource, trials: range, order: int, noncircular: bool, peak: float | None = None
) -> _ProductSums:
    """Sum the products up to `order` piece by piece, after dividing the samples by any `peak`."""
    _, num_ports, num_snapshots = source.shape
    piece_length = min(num_snapshots, _SNAPSHOTS_PER_PIECE)
    samples_per_trial = num_ports ** (order // 2) * piece_length
    piece_trials = min(max(_SAMPLES_PER_PIECE[order] // samples_per_trial, 1), len(trials))
    accumulator: _SecondOrderAccumulator | _FourthOrderAccumulator
    if order == 2:
        accumulator = _SecondOrderAccumulator(len(trials), num_ports)
    else:
        piece_shape = (piece_trials, num_ports, piece_length)
        accumulator = _FourthOrderAccumulator(len(trials), piece_shape, noncircular)
    for rows in slices(len(trials), piece_trials):
        source_rows = slice(trials.start + rows.start, trials.start + rows.stop)
        for times in slices(num_snapshots, piece_length):
            piece = np.ascontiguousarray(source[source_rows, :, times], dtype=complex)
            if peak is not None:
                # A complex division would overflow where the peak is tiny.
                piece = (piece.view(float) / peak).view(complex)
            accumulator.add(rows, piece)
    return accumulator.totals()


class _SecondOrderAccumulator:
    """Sums ``y yᴴ`` over pieces. Only the lower triangle counts until the end."""

    def __init__(self, num_trials: int, num_ports: int) -> None:
        self.gram = np.zeros((num_trials, num_ports, num_ports), dtype=complex)

    def add(self, rows: slice, piece: np.ndarray) -> None:
        """Add the products of a `piece` (trials, M, times) to these `rows` of the sums."""
        num_trials, num_ports, _ = piece.shape
        if num_ports > _MAX_PORTS_FOR_DOTS:
            self.gram[rows] += piece @ hermitian(piece)
        elif num_trials * num_ports <= _MAX_ROWS_FOR_ONE_CALL:
            self.gram[rows] += np.vecdot(piece[:, None], piece[:, :, None])
        else:
            for port in range(num_ports):
                column = np.vecdot(piece[:, port : port + 1], piece[:, port:])
                self.gram[rows, port:, port] += column

    def totals(self) -> _ProductSums:
        """Mirror the lower triangle, and return the sums."""
        np.copyto(self.gram, self.gram.conj().mT, where=_above_diagonal(self.gram.shape[1]))
        return _ProductSums(self.gram)


@cache
def _above_diagonal(size: int) -> np.ndarray:
    return ~np.tri(size, dtype=bool)


class _FourthOrderAccumulator:
    """Sums the products of second and fourth order over pieces, in real arithmetic.

    The products ``y_a·conj(y_b)`` have M² distinct real components: first the real parts of the
    `port_pairs`, then the imaginary parts of those of two different ports. The Gram matrix of these
    components holds every fourth moment.
    """

    def __init__(
        self, num_trials: int, piece_shape: tuple[int, int, int], noncircular: bool
    ) -> None:
        piece_trials, num_ports, piece_length = piece_shape
        # A pair's imaginary part stands this many rows after its real part.
        self.imag_offset = num_ports * (num_ports - 1) // 2
        # Every piece uses the same workspace.
        self.conjugates, self.products = np.empty((2, *piece_shape), dtype=complex)
        self.components = np.empty((piece_trials, num_ports**2, piece_length))
        self.ones = np.ones(piece_length)

        self.component_sums = np.zeros((num_trials, num_ports**2))
        self.component_gram = np.zeros((num_trials, num_ports**2, num_ports**2))
        self.pseudo_gram: np.ndarray | None = None
        if noncircular:
            self.pseudo_gram = np.zeros((num_trials, num_ports, num_ports), dtype=complex)

    def add(self, rows: slice, piece: np.ndarray) -> None:
        """Add the products of a `piece` (trials, M, times) to these `rows` of the sums."""
        components = self._components_of(piece)
        self.component_sums[rows] += components @ self.ones[: piece.shape[2]]
        self.component_gram[rows] += components @ components.swapaxes(1, 2)
        if self.pseudo_gram is not None:
            self.pseudo_gram[rows] += piece @ piece.swapaxes(1, 2)

    def _components_of(self, piece: np.ndarray) -> np.ndarray:
        """Write a piece's real components (trials, M², times) into the workspace."""
        num_trials, num_ports, length = piece.shape
        components = self.components[:num_trials, :, :length]
        conjugates = np.conjugate(piece, out=self.conjugates[:num_trials, :, :length])
        real_row = 0
        # Shifted slices stay contiguous, which is much faster than broadcasting one row.
        for gap in range(num_ports):
            num_pairs = num_ports - gap
            products = self.products[:num_trials, :num_pairs, :length]
            np.multiply(piece[:, gap:], conjugates[:, :num_pairs], out=products)
            components[:, real_row : real_row + num_pairs] = products.real
            if gap > 0:
                imag_row = real_row + self.imag_offset
                components[:, imag_row : imag_row + num_pairs] = products.imag
            real_row += num_pairs
        return components

    def totals(self) -> _ProductSums:
        """Assemble the complex sums from those of the real components."""
        num_ports = self.products.shape[1]
        # y_a·conj(y_c) is components[real[a, c]] + 1j·sign[a, c]·components[imag[a, c]].
        a, b, real = port_pairs(num_ports)
        imag = real + self.imag_offset
        sign = np.sign(np.arange(num_ports)[:, None] - np.arange(num_ports))
        gram = self.component_sums[:, real] + 1j * sign * self.component_sums[:, imag]

        # The entry of the pairs (a, b) and (c, d) sums (y_a·conj(y_c))·(y_b·conj(y_d)).
        ac = np.ix_(a, a)
        bd = np.ix_(b, b)
        sums = self.component_gram
        real_part = sums[:, real[ac], real[bd]] - sign[ac] * sign[bd] * sums[:, imag[ac], imag[bd]]
        imag_part = sign[ac] * sums[:, imag[ac], real[bd]] + sign[bd] * sums[:, real[ac], imag[bd]]
        pair_sum = None if self.pseudo_gram is None else self.pseudo_gram[:, a, b]
        return _ProductSums(gram, real_part + 1j * imag_part, pair_sum)

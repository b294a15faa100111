"""Classical estimators for ports on a lattice: root-MUSIC, ESPRIT, smoothing, the co-array."""

import numpy as np

from flexlib.arrays.linear import LinearArray, lattice_pitch
from flexlib.doa.cost import PolynomialCost
from flexlib.doa.moments import Moments
from flexlib.doa.search import Peaks
from flexlib.doa.subspace import Subspace, dominant_eigenvectors
from flexlib.fitting.sector import Sector
from flexlib.support.batching import hermitian
from flexlib.support.checks import check_count

# The longest lattice, in pitches, that root-MUSIC and the co-array take.
MAX_LATTICE = 256


def _lattice(positions: np.ndarray, longest: int) -> tuple[float, np.ndarray] | None:
    """The pitch and each port's index on it, if the ports span at most `longest` pitches."""
    # The tolerance admits positions that were typed with four or five digits.
    pitch = lattice_pitch(positions, finest=np.ptp(positions) / longest, tolerance=1e-3)
    if pitch is None:
        return None
    return pitch, np.rint((positions - positions.min()) / pitch).astype(int)


def _is_uniform(array: LinearArray) -> bool:
    return _lattice(array.positions, array.num_ports - 1) is not None


def _unbroken_lags(indices: np.ndarray) -> int:
    """The largest L for which every lag from 0 to L occurs."""
    occurs = np.bincount(np.abs(indices[:, None] - indices).ravel()) > 0
    return int(np.append(occurs, False).argmin()) - 1


def root_capacity(array: LinearArray) -> int:
    return 0 if _lattice(array.positions, MAX_LATTICE) is None else array.num_ports - 1


def esprit_capacity(array: LinearArray) -> int:
    return array.num_ports - 1 if _is_uniform(array) else 0


def smoothing_capacity(array: LinearArray) -> int:
    return 2 * array.num_ports // 3 if _is_uniform(array) else 0


def coarray_capacity(array: LinearArray) -> int:
    lattice = _lattice(array.positions, MAX_LATTICE)
    return 0 if lattice is None else _unbroken_lags(lattice[1])


def smoothed_subspace(
    moments: Moments, array: LinearArray, num_sources: int, *, subarray_size: int | None = None
) -> Subspace:
    """Averaging over shifted and mirrored subarrays restores the rank that coherence takes."""
    total = array.num_ports
    size = max(num_sources + 1, (total + 1) // 2)
    if subarray_size is not None:
        size = check_count("subarray_size", subarray_size)
    # Enough subarrays must remain, counting each twice, to decorrelate every source.
    largest = total + 1 - (num_sources + 1) // 2
    if not num_sources < size <= largest:
        raise ValueError(
            f"subarray_size must be between {num_sources + 1} and {largest} for {num_sources} "
            f"sources on {total} ports, not {size}."
        )
    order = np.argsort(array.positions)
    covariance = moments.covariance[:, order][:, :, order]
    forward = sum(covariance[:, s : s + size, s : s + size] for s in range(total - size + 1))
    both = forward + np.flip(np.conj(forward), axis=(1, 2))
    return Subspace(array.positions[order][:size], dominant_eigenvectors(both, num_sources), size)


def coarray_subspace(moments: Moments, array: LinearArray, num_sources: int) -> Subspace:
    """The covariance of a uniform array as long as the unbroken part of the co-array."""
    lattice = _lattice(array.positions, MAX_LATTICE)
    assert lattice is not None
    pitch, indices = lattice
    size = _unbroken_lags(indices) + 1
    lags = indices[:, None] - indices
    means = [moments.covariance[:, lags == lag].mean(axis=1) for lag in range(1 - size, size)]
    toeplitz = np.stack(means, axis=1)[:, np.arange(size)[:, None] - np.arange(size) + size - 1]
    # The matrix may be indefinite, and a negative eigenvalue is noise however large it is.
    return Subspace(pitch * np.arange(size), np.linalg.eigh(toeplitz)[1][..., -num_sources:], size)


def polynomial_roots(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """The roots of the MUSIC cost that lie nearest the unit circle."""
    lattice = _lattice(subspace.positions, MAX_LATTICE)
    assert lattice is not None
    pitch, indices = lattice
    cost = PolynomialCost(Subspace(indices.astype(float), subspace.basis, subspace.norm))
    degree, trials = indices.max(), np.arange(len(subspace.basis))
    positive = np.zeros((len(trials), degree), dtype=complex)
    positive[:, cost.frequencies.astype(int) - 1] = cost.coefficients / 2
    polynomials = np.hstack([positive[:, ::-1], cost.constant[:, None], positive.conj()])
    # A root stands for log|z| + 1j·phase. Those lost with a vanishing coefficient are infinite.
    logs = np.full((len(trials), 2 * degree), np.inf, dtype=complex)
    for row, polynomial in zip(logs, polynomials, strict=True):
        roots = np.roots(np.where(np.abs(polynomial) < 1e-13, 0, polynomial))
        roots = roots[roots != 0].astype(complex)
        row[: len(roots)] = np.log(roots)
    logs[np.isnan(_visible(logs.imag, pitch, sector))] = np.inf
    phases = np.full((len(trials), num_sources), np.nan)
    for source in range(num_sources):
        nearest = np.abs(logs.real).argmin(axis=1)
        root = logs[trials, nearest]
        logs[trials, nearest] = np.inf
        # Roots come in mirrored pairs. Rounding splits a double root, and the mean mends that.
        turns = np.angle(np.exp(1j * (logs.imag - root.imag[:, None])))
        found = np.isfinite(root.real)
        twin = np.hypot(logs.real + np.where(found, root.real, 0)[:, None], turns).argmin(axis=1)
        turn = turns[trials, twin]
        logs[trials, twin] = np.inf
        phases[found, source] = (root.imag + np.where(np.abs(turn) < 1e-3, turn / 2, 0))[found]
    return Peaks(_visible(phases, pitch, sector))


def shift_rotation(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """Total-least-squares ESPRIT, between the array without its last port and without its first."""
    basis = subspace.basis[:, np.argsort(subspace.positions)]
    both = np.concatenate([basis[:, :-1], basis[:, 1:]], axis=2)
    null = np.linalg.eigh(hermitian(both) @ both)[1][..., :num_sources]
    rotations = np.linalg.eigvals(-null[:, :num_sources] @ np.linalg.pinv(null[:, num_sources:]))
    pitch = np.ptp(subspace.positions) / (len(subspace.positions) - 1)
    phases = np.where(np.abs(rotations) > 1e-9, np.angle(rotations), np.nan)
    return Peaks(_visible(phases, pitch, sector))


def _visible(phases: np.ndarray, pitch: float, sector: Sector) -> np.ndarray:
    """The sines in `sector` that turn by `phases` from one lattice point to the next, or NaN."""
    low, high = sector.sines
    sines = phases / (2 * np.pi * pitch)
    sines -= np.rint((sines - (low + high) / 2) * pitch) / pitch
    below, above = (1e-9 + sector.endfire_slack * (abs(edge) == 1) for edge in (low, high))
    inside = (sines >= low - below) & (sines <= high + above)
    return np.where(inside, np.clip(sines, low, high), np.nan)

"""The three variants of MUSIC that need ports on a lattice: root, smoothed and co-array MUSIC."""

import numpy as np

from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.doa.lattice import (
    LATTICE,
    MAX_LATTICE,
    UNIFORM,
    on_lattice,
    smoothing_capacity,
    visible_sines,
)
from flexlib.doa.moments import Moments
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import Peaks, newton_search
from flexlib.doa.subspace import (
    PolynomialCost,
    Subspace,
    covariance_subspace,
    dominant_eigenvectors,
)
from flexlib.support.checks import check_count

# A smaller coefficient of the MUSIC polynomial is rounding.
_MIN_COEFFICIENT = 1e-13
# In radians: two roots whose phases are this close are a double root that rounding has split.
_MAX_SPLIT = 1e-3


def root_capacity(array: Array) -> int:
    """Return the most sources that root-MUSIC resolves, or 0 if the ports are on no lattice."""
    return 0 if on_lattice(array.positions, MAX_LATTICE) is None else array.num_ports - 1


def polynomial_roots(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """Return the directions of the MUSIC cost's roots that lie nearest the unit circle.

    On a lattice the cost is a polynomial in ``z = exp(2j·π·pitch·sin θ)``.

    References
    ----------
    Barabell, Proc. IEEE ICASSP, 1983.
    """
    lattice = on_lattice(subspace.coordinates[:, 0], MAX_LATTICE)
    assert lattice is not None
    pitch, indices = lattice
    log_roots = _log_roots(_music_polynomials(subspace, indices))
    is_outside_sector = np.isnan(visible_sines(log_roots.imag, pitch, sector))
    log_roots[is_outside_sector] = np.inf
    phases = np.stack([_pop_nearest_pair(log_roots) for _ in range(num_sources)], axis=1)
    return Peaks(visible_sines(phases, pitch, sector)[..., None])


def _music_polynomials(subspace: Subspace, indices: np.ndarray) -> np.ndarray:
    """Return the coefficients (B, 2L + 1) of z^L down to z^−L, for ports at `indices` 0 to L."""
    cost = PolynomialCost(Subspace(indices.astype(float)[:, None], subspace.basis, subspace.norm))
    lags = cost.frequencies[:, 0].astype(int)
    positive = np.zeros((len(subspace.basis), indices.max()), dtype=complex)
    positive[:, lags - 1] = cost.coefficients / 2
    return np.hstack([positive[:, ::-1], cost.constant[:, None], positive.conj()])


def _log_roots(polynomials: np.ndarray) -> np.ndarray:
    """Return ``log|z| + 1j·phase`` (B, 2L) of each root z.

    The roots that are lost with a vanishing coefficient are infinite.
    """
    num_trials, num_coefficients = polynomials.shape
    log_roots = np.full((num_trials, num_coefficients - 1), np.inf, dtype=complex)
    for trial, polynomial in enumerate(polynomials):
        roots = np.roots(np.where(np.abs(polynomial) < _MIN_COEFFICIENT, 0, polynomial))
        roots = roots[roots != 0].astype(complex)
        log_roots[trial, : len(roots)] = np.log(roots)
    return log_roots


def _pop_nearest_pair(log_roots: np.ndarray) -> np.ndarray:
    """Return the phase (B,) of each trial's root nearest the unit circle, or NaN if none is left.

    Roots come in pairs z and ``1 / conj(z)``. Both are struck from `log_roots`, as infinity.
    """
    trials = np.arange(len(log_roots))
    nearest = np.abs(log_roots.real).argmin(axis=1)
    root = log_roots[trials, nearest]
    log_roots[trials, nearest] = np.inf
    exists = np.isfinite(root.real)

    phase_gaps = np.angle(np.exp(1j * (log_roots.imag - root.imag[:, None])))
    radial_gaps = log_roots.real + np.where(exists, root.real, 0)[:, None]
    mirror = np.hypot(radial_gaps, phase_gaps).argmin(axis=1)
    log_roots[trials, mirror] = np.inf

    # Rounding splits a double root, and the mean of the two phases mends that.
    split = phase_gaps[trials, mirror]
    phases = root.imag + np.where(np.abs(split) < _MAX_SPLIT, split / 2, 0)
    return np.where(exists, phases, np.nan)


ROOT = Pipeline(
    name="root-music",
    order=2,
    decompose=covariance_subspace,
    extract=polynomial_roots,
    capacity=root_capacity,
    geometry=LATTICE,
    arrays=("line",),
).entry("covariance, roots of the MUSIC polynomial")


def smoothed_subspace(
    moments: Moments, array: Array, num_sources: int, *, subarray_size: int | None = None
) -> Subspace:
    """Return the signal subspace of one subarray, after forward-backward spatial smoothing.

    The covariance is the sum of ``R_k + J·conj(R_k)·J`` over the subarrays k, where J reverses the
    ports. That restores the rank that coherent paths take away.

    References
    ----------
    Shan, Wax and Kailath, IEEE Trans. Acoust. Speech Signal Process. 33(4), 1985. Pillai and Kwon,
    IEEE Trans. Acoust. Speech Signal Process. 37(1), 1989.
    """
    size = _choose_subarray_size(array.num_ports, num_sources, subarray_size)
    by_position = np.argsort(array.positions)
    covariance = moments.covariance[:, by_position][:, :, by_position]
    num_subarrays = array.num_ports - size + 1
    forward = sum(covariance[:, k : k + size, k : k + size] for k in range(num_subarrays))
    backward = np.flip(np.conj(forward), axis=(1, 2))
    basis = dominant_eigenvectors(forward + backward, num_sources)
    return Subspace(array.coordinates[by_position][:size], basis, size)


def _choose_subarray_size(num_ports: int, num_sources: int, subarray_size: int | None) -> int:
    """Check the `subarray_size`. By default it is half the ports, or what the paths need."""
    if subarray_size is None:
        size = max(num_sources + 1, (num_ports + 1) // 2)
    else:
        size = check_count("subarray_size", subarray_size)
    # Enough subarrays must remain, counting each twice, to decorrelate every source.
    largest = num_ports + 1 - (num_sources + 1) // 2
    if not num_sources < size <= largest:
        raise ValueError(
            f"subarray_size must be between {num_sources + 1} and {largest} for {num_sources} "
            f"sources on {num_ports} ports, not {size}."
        )
    return size


SMOOTHED = Pipeline(
    name="smoothed-music",
    order=2,
    decompose=smoothed_subspace,
    extract=newton_search,
    capacity=smoothing_capacity,
    geometry=UNIFORM,
    arrays=("line",),
    needs_rank=False,
    countable=False,
).entry("forward-backward smoothing, for coherent paths or a single snapshot")


def coarray_capacity(array: Array) -> int:
    """Return the most uncorrelated sources that co-array MUSIC resolves, or 0 off a lattice."""
    lattice = on_lattice(array.positions, MAX_LATTICE)
    if lattice is None:
        return 0
    _, indices = lattice
    return _longest_unbroken_lag(indices)


def _longest_unbroken_lag(indices: np.ndarray) -> int:
    """Return the largest L for which every lag from 0 to L occurs between the ports' `indices`."""
    occurs = np.bincount(np.abs(indices[:, None] - indices).ravel()) > 0
    first_missing = int(np.append(occurs, False).argmin())
    return first_missing - 1


def coarray_subspace(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Return the signal subspace on the unbroken part of the difference co-array.

    The covariance's entries are averaged by their lag into r, and ``T[i, j] = r[i − j]`` serves as
    the covariance of a longer uniform array.

    References
    ----------
    Pal and Vaidyanathan, IEEE Trans. Signal Process. 58(8), 2010. Liu and Vaidyanathan, IEEE Signal
    Process. Lett. 22(9), 2015.
    """
    lattice = on_lattice(array.positions, MAX_LATTICE)
    assert lattice is not None
    pitch, indices = lattice
    longest = _longest_unbroken_lag(indices)
    port_lags = indices[:, None] - indices
    lags = range(-longest, longest + 1)
    r = np.stack([moments.covariance[:, port_lags == lag].mean(axis=1) for lag in lags], axis=1)
    elements = np.arange(longest + 1)
    toeplitz = r[:, elements[:, None] - elements + longest]
    # The matrix may be indefinite, and a negative eigenvalue is noise however large it is.
    basis = np.linalg.eigh(toeplitz)[1][..., -num_sources:]
    return Subspace(pitch * elements[:, None], basis, len(elements))


COARRAY = Pipeline(
    name="coarray-music",
    order=2,
    decompose=coarray_subspace,
    extract=newton_search,
    capacity=coarray_capacity,
    geometry=f"{LATTICE}, two of them one pitch apart",
    arrays=("line",),
).entry("covariance on the difference co-array, for more sources than ports")

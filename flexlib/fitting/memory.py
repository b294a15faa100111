"""An angular spectrum that is learned from earlier frames, by equation (19) of docs/data-aided.md.

The paths' gains are new in each frame, so each frame is a snapshot of one covariance, on ports of
its own. Shapes count S signatures, F frames, n ports, k modes, R rates and G directions.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexlib.arrays.domains import scattering_directions
from flexlib.arrays.steering import project, quick_phasor
from flexlib.fitting.subspace import MAX_ENTRIES
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2, hermitian, join_trials, slices, take

# A frame's weight falls by one of these factors with each later frame. The slowest suits directions
# that stay, and the fastest forgets a corner within three frames.
FADING_RATES = np.array([0.95, 0.7, 0.1])
# The rates are judged by how well they predicted the frames, of which the last few count.
SCORE_FADING = 0.7
# So many frames are kept at most. Frames of many ports say more and cost more, so fewer are kept:
# up to so many pairs of ports in all.
MAX_FRAMES = 16
MAX_PAIRS = 2**12
# Over frequency, so many modes of a frame are kept. Weaker ones add little to the directions.
MAX_MODES = 8
# No frame counts as more precise than this share of its power, as directions do not stay so still.
# Its inverse bounds the noise, so that an empty frame leaves the spectrum finite.
LEAST_NOISE = 1e-5
# Learning goes on from the last frame's spectrum, with this share of a flat one, from which a new
# direction can grow.
FLAT_SHARE = 0.01
# The degrees of freedom that all directions keep together, for what no frame has shown yet.
HIDDEN_DOF = 0.2
# A few ports fix the paths' gains only if the directions are known to a small part of a beam. So
# the grid is up to so many times finer than one frame needs, within so many ports × directions.
REFINEMENTS = (6, 4, 3, 2, 1.5, 1)
MAX_FINE_ENTRIES = 2**14
# Lags × directions in one table, which bounds the working memory.
_MAX_TABLE = 2**23
# About so many values are worked on for each pair of ports.
_VALUES_PER_PAIR = 100
# Lags that agree to so many decimals of a wavelength are the same.
_LAG_DECIMALS = 9


@dataclass(frozen=True)
class EarlierValues:
    """What F frames measured of S signatures, the newest first and each at unit power.

    Attributes
    ----------
    ports, precisions : ndarray, shape (S, F, n)
        The ports, and one over the noise variance at each. That is 0 or NaN for padding.
    values : ndarray, shape (S, F, n, k)
        The channel there: for OFDM, its strongest modes of the delays.
    """

    ports: np.ndarray
    precisions: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Memory:
    """The `snapshots`, and the `spectra` (S, R, G) that they give at each of the `FADING_RATES`.

    `scores` (S, R) are the faded log likelihoods with which each rate predicted those frames.
    """

    snapshots: EarlierValues
    spectra: np.ndarray
    scores: np.ndarray

    @property
    def best_spectrum(self) -> np.ndarray:
        """Return the spectrum (S, G) of the rate that has predicted best."""
        return self.spectra[np.arange(len(self.scores)), self.scores.argmax(axis=1)].astype(float)


class FinelyGriddedPorts(VisitedPorts):
    """Visited ports whose grid of directions can hold what many frames have shown."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return FinelyGriddedPorts, super().__reduce__()[1]

    def directions(self, num_observations: int, search_deg: Any) -> np.ndarray:
        """Return the finest grid that is cheap on these ports, which is that of a wider array."""
        if not self.has_delays:  # Delays tell the paths apart, so the usual grid does.
            for refinement in REFINEMENTS:
                wider = type(self.array)(refinement * self.array.positions)
                directions = scattering_directions(wider, self.array, search_deg)
                is_cheap = len(self.ports) * len(directions) <= MAX_FINE_ENTRIES
                if is_cheap and num_observations * len(directions) <= MAX_ENTRIES:
                    return directions
        return super().directions(num_observations, search_deg)


def most_pairs(num_directions: int) -> int:
    """Return how many pairs of ports a signature's snapshots may hold in all."""
    return min(MAX_PAIRS, _MAX_TABLE // num_directions)


def remember(
    newest: EarlierValues,
    earlier: Memory | None,
    coordinates: np.ndarray,
    directions: np.ndarray,
    num_steps: int,
) -> Memory:
    """Add the `newest` frame to an `earlier` memory, and learn the spectra over `directions`.

    `coordinates` (N, d) are those of all ports. Learning takes `num_steps` steps of (19).
    """
    count = len(newest.ports)
    num_directions = len(directions)
    spectra = np.full((count, len(FADING_RATES), num_directions), 1 / num_directions)
    memory = Memory(newest, spectra, np.zeros(spectra.shape[:2]))
    if earlier is not None:
        snapshots = _with_frame(earlier.snapshots, newest, most_pairs(num_directions))
        memory = Memory(snapshots, spectra, SCORE_FADING * earlier.scores)
        # On another grid, learning starts again from the snapshots.
        has_same_grid = np.isfinite(earlier.spectra[:, 0]).sum(axis=1) == num_directions
        if has_same_grid.any():
            spectra[has_same_grid] *= FLAT_SHARE
            spectra[has_same_grid] += earlier.spectra[has_same_grid, :, :num_directions]

    _, num_frames, num_ports = memory.snapshots.ports.shape
    num_pairs = num_frames * num_ports**2
    # On a large array, each pair may add a lag to the table.
    has_few_lags = len(coordinates) ** 2 * num_directions <= 2 * _MAX_TABLE
    per_signature = num_pairs * (_VALUES_PER_PAIR if has_few_lags else num_directions)
    pieces = slices(count, _MAX_TABLE // per_signature)
    return join_trials(
        [_learned(take(memory, rows), coordinates, directions, num_steps) for rows in pieces]
    )


def _with_frame(earlier: EarlierValues, newest: EarlierValues, max_pairs: int) -> EarlierValues:
    """Put the `newest` frame first, and drop the oldest ones that are too many."""

    def by_frame(snapshots: EarlierValues) -> EarlierValues:
        return EarlierValues(*(values.swapaxes(0, 1) for values in vars(snapshots).values()))

    joined = by_frame(join_trials([by_frame(newest), by_frame(earlier)]))
    is_used = joined.precisions > 0
    is_kept = np.cumsum(is_used.sum(axis=2) ** 2, axis=1) <= max_pairs
    is_kept[:, MAX_FRAMES:] = False
    is_used &= is_kept[..., None]
    joined = replace(joined, precisions=np.where(is_used, joined.precisions, 0))
    num_frames = is_used.any(axis=(0, 2)).sum()
    num_ports = is_used.any(axis=(0, 1)).sum()
    return take(joined, np.s_[:, :num_frames, :num_ports])


class _Coarray:
    """The lags between the ports of each snapshot, and each direction's wave at them.

    A covariance depends on the lags alone, and they repeat. So a fine grid costs little.
    """

    def __init__(self, ports: np.ndarray, coordinates: np.ndarray, directions: np.ndarray) -> None:
        """Find the distinct lags between `ports` (S, F, n), whose padding may be any index."""
        num_ports = len(coordinates)
        ports = ports.clip(0)
        pairs, pair_of_entry = np.unique(
            ports[..., None] * num_ports + ports[..., None, :], return_inverse=True
        )
        lags = coordinates[pairs // num_ports] - coordinates[pairs % num_ports]
        # Opposite lags have conjugate waves, so only one of the two is kept.
        keys = lags.round(_LAG_DECIMALS)
        signs = np.sign(keys[np.arange(len(keys)), (keys != 0).argmax(axis=1)])
        order = np.lexsort(keys.T * signs)
        is_new = np.diff((keys.T * signs)[:, order], prepend=np.inf).any(axis=0)
        lag_of_pair = np.empty_like(order)
        lag_of_pair[order] = np.cumsum(is_new) - 1
        waves = quick_phasor(project((lags * signs[:, None])[order[is_new]], directions))

        self._table = np.vstack([waves.real, waves.imag])
        self._signs = signs[pair_of_entry][:, None]
        # Each entry's place among the lags of all signatures and rates, (S, R, F, n, n).
        self._shape = (len(ports), len(FADING_RATES), len(waves))
        firsts = len(waves) * np.arange(len(ports) * len(FADING_RATES))
        self._places = firsts.reshape(len(ports), -1, 1, 1, 1) + lag_of_pair[pair_of_entry][:, None]

    def covariances(self, spectra: np.ndarray) -> np.ndarray:
        """Return ``Σⱼ λⱼ·aⱼ·aⱼᴴ`` (S, R, F, n, n) for the `spectra` (S, R, G)."""
        parts = spectra.reshape(-1, spectra.shape[2]) @ self._table.T
        real, imaginary = np.split(parts, 2, axis=1)
        return real.take(self._places) + 1j * (self._signs * imaginary.take(self._places))

    def quadratic_forms(self, matrices: np.ndarray) -> np.ndarray:
        """Return ``Σₜ aⱼᴴ·Mₜ·aⱼ`` (S, R, G) for Hermitian `matrices` M (S, R, F, n, n)."""
        size = int(np.prod(self._shape))
        sums = [
            np.bincount(self._places.ravel(), part.ravel(), size).reshape(-1, self._shape[2])
            for part in (matrices.real, matrices.imag * self._signs)
        ]
        return np.abs(np.hstack(sums) @ self._table).reshape(*self._shape[:2], -1)


def _learned(
    memory: Memory, coordinates: np.ndarray, directions: np.ndarray, num_steps: int
) -> Memory:
    """Score the spectra by the newest snapshot, and then fit them to all, by equation (19)::

    λⱼ ← (λⱼ·Σₜ ρᵗ·|aⱼᴴCₜ⁻¹zₜ|² + δ) / Σₜ ρᵗ·aⱼᴴCₜ⁻¹aⱼ.
    """
    snapshots = memory.snapshots
    coarray = _Coarray(snapshots.ports, coordinates, directions)
    _, num_frames, num_ports = snapshots.ports.shape
    # In units of the noise, padding is a port that hears nothing.
    roots = np.sqrt(np.nan_to_num(snapshots.precisions))[:, None, ..., None]
    values = roots * snapshots.values[:, None]
    whitening = roots * roots.mT
    weights = (FADING_RATES[:, None] ** np.arange(num_frames))[..., None, None] * whitening

    spectra = memory.spectra
    scores = memory.scores
    for step in range(num_steps):
        covariances = whitening * coarray.covariances(spectra) + np.eye(num_ports)
        inverses = np.linalg.inv(covariances)
        solved = inverses @ values
        if not step:
            misfit = (values.conj() * solved)[:, :, 0].real.sum(axis=(2, 3))
            scores = scores - misfit - np.linalg.slogdet(covariances[:, :, 0])[1]
        observed = coarray.quadratic_forms(weights * (solved @ hermitian(solved)))
        expected = coarray.quadratic_forms(weights * inverses)
        spectra = (spectra * observed + HIDDEN_DOF / len(directions)) / expected
    return Memory(snapshots, spectra.astype(np.float32), scores)


def snapshot(
    ports: np.ndarray, values: np.ndarray, variances: np.ndarray, max_pairs: int
) -> EarlierValues:
    """Return one signature's `values` (n, r) at `ports` and r frequencies as a frame to remember.

    Their noise has these `variances` (n,). Of too many ports, the most precise are kept.
    """
    # Ties are broken in a scattered order, since a regular choice of ports would alias.
    scattered = np.random.default_rng(0).permutation(len(ports))
    kept = np.lexsort((scattered, variances.astype(np.float32)))[: int(max_pairs**0.5)]
    values = values[kept]
    num_modes = values.shape[1]
    power = max(abs2(values).mean(), np.finfo(float).tiny)
    if num_modes > 1:
        over_ports, sizes, _ = np.linalg.svd(values, full_matrices=False)
        values = (over_ports * sizes)[:, :MAX_MODES]
    precisions = np.maximum(power / (variances[kept] + LEAST_NOISE * power), LEAST_NOISE)
    values = values / np.sqrt(power * num_modes)
    return EarlierValues(ports[kept][None, None], precisions[None, None], values[None, None])

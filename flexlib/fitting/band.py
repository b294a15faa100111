"""The subspace that a diffuse field spans at the observations."""

import copy
from functools import lru_cache

import numpy as np

from flexlib.arrays.steering import steer, sum_waves
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian, slices

# Observations × directions. The time of a step grows with this, times the observations again.
MAX_ENTRIES = 2**22
_ROUNDING = 1e-13
_CACHED_VALUES = 2**16


class Band:
    """The Karhunen-Loève basis of isotropic scattering from `directions` (G, d).

    Dense ports oversample the field, so the band's r dimensions may be far fewer than the n
    observations. The roots of their `weights`, whose mean is 1, whiten the values' noise.

    Attributes
    ----------
    basis, strengths : ndarray, shapes (n, r) and (r,)
        The eigenvectors and eigenvalues of the covariance, for unit power at a port.
    atoms : ndarray, shape (r, G)
        Each direction's wave in that basis.
    num_beams, num_directions_seen : int
        How many of the eigenvalues matter: in all, and of the ports alone.
    beam_gain : float
        The power that isotropic scattering puts into the beam of a typical direction.
    """

    modes: DelayModes = ONE_MODE

    def __init__(
        self, coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray
    ) -> None:
        self.directions, self.roots = directions, np.sqrt(weights)
        waves = self.roots[:, None] * steer(coordinates, directions)
        if len(coordinates) <= len(directions):
            strengths, basis = np.linalg.eigh(waves @ hermitian(waves))
        else:
            basis, values, _ = np.linalg.svd(waves, full_matrices=False)
            strengths = values**2
        kept = strengths > _ROUNDING * strengths.max(initial=0)
        self.basis, self.strengths = basis[:, kept], strengths[kept] / max(len(directions), 1)
        self._port_synthesis = self.roots[:, None] * self.basis
        self._port_analysis = hermitian(self._port_synthesis)
        self.atoms = hermitian(self.basis) @ waves
        self.adjoint = np.ascontiguousarray(hermitian(self.atoms))
        self.num_outside = len(coordinates) - len(self.strengths)
        self.num_beams = int((self.strengths > SETTINGS.weakest_beam).sum())
        self.num_directions_seen = self.num_beams
        self.beam_gain = (self.strengths**2).sum() / len(coordinates)
        spare = len(coordinates) - self.num_beams
        self.is_oversampled = spare > SETTINGS.spare_dimensions and len(directions) > 0

    def over(self, modes: DelayModes) -> "Band":
        """For ports that are each seen at the nodes of `modes`.

        Each of the r dimensions becomes one for each mode. The `basis` and the `atoms` stay those
        of the ports.
        """
        if len(modes) == 1:
            return self
        band = copy.copy(self)
        band.modes, band.roots = modes, np.kron(self.roots, modes.roots)
        band.strengths = np.kron(self.strengths, modes.strengths)
        band.num_outside = self.num_outside * len(modes)
        band.num_beams = int((band.strengths > SETTINGS.weakest_beam).sum())
        band.beam_gain = (band.strengths**2).sum() / len(band.roots)
        return band

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The components (S, r, k) of `vectors` (S, n, k)."""
        return kronecker(self._port_analysis, self.modes.analysis, vectors)

    def back(self, components: np.ndarray) -> np.ndarray:
        """The adjoint of `project`."""
        return kronecker(self._port_synthesis, self.modes.synthesis, components)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components (S, r) of `values` (S, n), and their energy outside the band (S,)."""
        # With the signatures as the columns of one matrix, each product is a large one.
        components = self.project(values.T[None])
        inside = self.back(components)[0].T / self.roots
        return components[0].T, abs2(values * self.roots - inside).sum(axis=1)

    def flat(self, power: np.ndarray) -> np.ndarray:
        """The spectrum (S, G) of isotropic scattering."""
        return np.repeat(power[:, None] / max(len(self.directions), 1), len(self.directions), 1)

    def first_profile(self, count: int) -> np.ndarray:
        """(S, D): the power-delay profile of the modes."""
        return np.tile(self.modes.profile, (count, 1))

    def covariance(self, spectrum: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Of the ports' components, with white noise of `level`: (S, r, r)."""
        size = len(self.atoms)
        covariance = np.empty((len(level), size, size), dtype=complex)
        for part in self.pieces(len(level)):
            scaled = (self.atoms * spectrum[part, None]).reshape(-1, len(self.directions))
            np.matmul(scaled, self.adjoint, out=covariance[part].reshape(-1, size))
        np.einsum("sii->si", covariance)[:] += (level + _ROUNDING * spectrum.sum(axis=1))[:, None]
        return covariance

    def cross_covariance(self, spectrum: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(N, r): between the field of one `spectrum` (G,) at `coordinates`, and the components."""
        return sum_waves(coordinates, self.directions, self.atoms.conj() * spectrum).T

    def pieces(self, count: int) -> list[slice]:
        """Slices of signatures whose work fits the cache."""
        return list(slices(count, _CACHED_VALUES // max(self.atoms.size, 1)))


def kronecker(first: np.ndarray, second: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """``(first ⊗ second)·vectors``, for `vectors` (S, n, k). Either matrix may be one of S too."""
    if second.shape == (1, 1):  # A single frequency needs no reshaping.
        return (first if second.item() == 1 else first * second) @ vectors
    count, _, width = vectors.shape
    sizes = (first.shape[-1], second.shape[-1])
    # The frequencies go last, so that both products are large ones.
    rows = vectors.reshape(count, *sizes, width).mT.reshape(count, sizes[0] * width, sizes[1])
    product = first @ (rows @ second.mT).reshape(count, sizes[0], width * second.shape[-2])
    sizes = (first.shape[-2], second.shape[-2])
    return product.reshape(count, sizes[0], width, sizes[1]).mT.reshape(
        count, sizes[0] * sizes[1], width
    )


@lru_cache(maxsize=4)
def _cached(coordinates: bytes, weights: bytes, directions: bytes, dimensions: int) -> Band:
    places, grid = (np.frombuffer(x).reshape(-1, dimensions) for x in (coordinates, directions))
    return Band(places, np.frombuffer(weights), grid)


def band_of(coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray) -> Band:
    """Kept between calls, as a loop over trials asks for the same one."""
    keys = (x.tobytes() for x in (coordinates, weights.round(10), directions))
    return _cached(*keys, coordinates.shape[1])

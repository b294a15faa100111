"""The subspace that a diffuse field spans at the observations."""

import copy
from functools import lru_cache

import numpy as np

from flexlib.arrays.steering import phasor, steer
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.outer_products import OuterProducts, ShiftedOuterProducts
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import energy, hermitian, slices

# Observations × directions. The time of a step grows with this, times the observations again.
MAX_ENTRIES = 2**22
_ROUNDING = 1e-13
_CACHED_VALUES = 2**16


class DiffuseSubspace:
    """The Karhunen-Loève basis of isotropic scattering from `directions` (G, d).

    Dense ports oversample the field, so its r dimensions may be far fewer than the n observations.
    The covariance is a Kronecker product, as in equation (17) of docs/data-aided.md. Its first
    factor is over the ports, and its second has the `modes` of the delays. If the field is
    `moving`, the first factor has each direction once for each Doppler shift.

    Attributes
    ----------
    roots : ndarray, shape (n,)
        The roots of the observations' weights, whose mean is 1. They whiten the values' noise.
    strengths : ndarray, shape (r,)
        The eigenvalues of the whitened covariance, for unit power at a port.
    basis, atoms : ndarray, shapes (ports, q) and (q, G)
        The eigenvectors of its first factor, and each direction's wave in that basis.
    num_outside : int
        The n − r dimensions that no wave reaches.
    num_beams, num_directions_seen : int
        How many of the eigenvalues matter: in all, and of the first factor alone.
    beam_gain : float
        The power that isotropic scattering puts into the beam of a typical direction.
    is_oversampled : bool
        Whether the ports are so dense, or so often visited, that they show what is no wave.
    """

    modes: DelayModes = ONE_MODE

    def __init__(
        self, coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray
    ) -> None:
        self.directions = directions
        self.roots = np.sqrt(weights)
        waves = self.roots[:, None] * steer(coordinates, directions)
        self.basis, eigenvalues = _principal_components(waves)
        self.strengths = eigenvalues / max(len(directions), 1)
        self.atoms = hermitian(self.basis) @ waves
        self.outer_products: OuterProducts | ShiftedOuterProducts = OuterProducts(self.atoms)
        self._tabulate()

    def _tabulate(self) -> None:
        """Set all that follows from the basis, its strengths and its atoms."""
        num_ports = len(self.roots)
        self.adjoint = np.ascontiguousarray(hermitian(self.atoms))
        self._port_synthesis = self.roots[:, None] * self.basis
        self._port_analysis = hermitian(self._port_synthesis)

        self.num_outside = num_ports - len(self.strengths)
        self.num_beams = int((self.strengths > SETTINGS.weakest_beam).sum())
        self.num_directions_seen = self.num_beams
        self.beam_gain = (self.strengths**2).sum() / num_ports
        num_spare = num_ports - self.num_beams
        self.is_oversampled = num_spare > SETTINGS.spare_dimensions and len(self.directions) > 0

    def moving(self, times: np.ndarray, dopplers: np.ndarray) -> "DiffuseSubspace":
        """Return the subspace if each wave has each of the `dopplers` (D,), at `times` (n, 1)."""
        shifted_bases = phasor(dopplers[:, None, None] * times) * self.basis
        product = copy.copy(self)
        product.directions = self.directions.repeat(len(dopplers), axis=0)
        product.basis, eigenvalues = _principal_components(
            np.hstack(shifted_bases * np.sqrt(self.strengths))
        )
        product.strengths = eigenvalues / len(dopplers)
        shifts = hermitian(product.basis) @ shifted_bases
        by_shift = np.moveaxis(shifts @ self.atoms, 0, 2)
        product.atoms = by_shift.reshape(len(eigenvalues), len(product.directions))
        product.outer_products = ShiftedOuterProducts(self.outer_products, shifts)
        product._tabulate()
        return product

    def over(self, modes: DelayModes) -> "DiffuseSubspace":
        """Return the subspace of ports that are each observed at the nodes of these `modes`."""
        if len(modes) == 1:
            return self
        product = copy.copy(self)
        product.modes = modes
        product.roots = np.kron(self.roots, modes.roots)
        product.strengths = np.kron(self.strengths, modes.strengths)
        product.num_outside = self.num_outside * len(modes)
        product.num_beams = int((product.strengths > SETTINGS.weakest_beam).sum())
        product.beam_gain = (product.strengths**2).sum() / len(product.roots)
        return product

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Whiten `vectors` (S, n, k), and return their components (S, r, k)."""
        return kronecker(self._port_analysis, self.modes.analysis, vectors)

    def back(self, components: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `project` to `components` (S, r, k)."""
        return kronecker(self._port_synthesis, self.modes.synthesis, components)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the components (S, r) of `values` (S, n), and their energy (S,) outside them."""
        # With the signatures as the columns of one matrix, each product is a large one.
        components = self.project(values.T[None])
        inside = self.back(components)[0].T / self.roots
        return components[0].T, energy(values * self.roots - inside)

    def flat(self, power: np.ndarray) -> np.ndarray:
        """Return the angular spectrum (S, G) of isotropic scattering of this `power` (S,)."""
        num_directions = len(self.directions)
        return np.repeat(power[:, None] / max(num_directions, 1), num_directions, axis=1)

    def first_profile(self, count: int) -> np.ndarray:
        """Return the modes' power-delay profile for each of `count` signatures, (S, D)."""
        return np.tile(self.modes.profile, (count, 1))

    def covariance(self, spectrum: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return ``Σⱼ λⱼ·aⱼ·aⱼᴴ + level·I`` (S, q, q), for the ports' components."""
        size = len(self.atoms)
        covariance = np.empty((len(level), size, size), dtype=complex)
        for part in self.pieces(len(level)):
            covariance[part] = self.outer_products.weighted_sum(spectrum[part])
        diagonals = np.einsum("sii->si", covariance)
        diagonals += (level + _ROUNDING * spectrum.sum(axis=1))[:, None]
        return covariance

    def pieces(self, count: int) -> list[slice]:
        """Split `count` signatures into slices whose work fits the cache."""
        return list(slices(count, _CACHED_VALUES // max(self.atoms.size, 1)))


def _principal_components(waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors and eigenvalues of ``waves·wavesᴴ`` that are above rounding."""
    if waves.shape[0] <= waves.shape[1]:
        eigenvalues, basis = np.linalg.eigh(waves @ hermitian(waves))
    else:
        basis, singular_values, _ = np.linalg.svd(waves, full_matrices=False)
        eigenvalues = singular_values**2
    is_kept = eigenvalues > _ROUNDING * eigenvalues.max(initial=0)
    return basis[:, is_kept], eigenvalues[is_kept]


def kronecker(first: np.ndarray, second: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply `vectors` (S, n, k) by ``first ⊗ second``. Either factor may be a stack of S."""
    if second.shape == (1, 1):  # A single frequency needs no reshaping.
        return (first if second.item() == 1 else first * second) @ vectors
    count, _, width = vectors.shape
    first_out, first_in = first.shape[-2:]
    second_out, second_in = second.shape[-2:]
    # The second factor's axis goes last, so that both products are large ones.
    grid = vectors.reshape(count, first_in, second_in, width).mT
    half_done = grid.reshape(count, first_in * width, second_in) @ second.mT
    product = first @ half_done.reshape(count, first_in, width * second_out)
    grid = product.reshape(count, first_out, width, second_out).mT
    return grid.reshape(count, first_out * second_out, width)


def subspace_of(
    coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray
) -> DiffuseSubspace:
    """Return the subspace of these ports. It is cached, as a loop over trials asks for the same."""
    keys = (values.tobytes() for values in (coordinates, weights.round(10), directions))
    return _cached(*keys, coordinates.shape[1])


@lru_cache(maxsize=4)
def _cached(
    coordinates: bytes, weights: bytes, directions: bytes, dimensions: int
) -> DiffuseSubspace:
    return DiffuseSubspace(
        np.frombuffer(coordinates).reshape(-1, dimensions),
        np.frombuffer(weights),
        np.frombuffer(directions).reshape(-1, dimensions),
    )

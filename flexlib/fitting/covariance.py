"""The covariance C of a learned spectrum in white noise, in the basis of its subspace.

It is equation (17) of docs/data-aided.md: a Kronecker product, as the diffuse part of RiMAX is
(Richter, 2005). Mode k of the delays, with the strength μₖ, has the covariance
``Cₖ = μₖ·Σⱼ λⱼ·aⱼ·aⱼᴴ + level·I`` over the ports' q components.
"""

import numpy as np

from flexlib.fitting.subspace import DiffuseSubspace, kronecker
from flexlib.support.batching import hermitian


class Covariance:
    """C for S signatures that have one mode, of strength 1, and an angular `spectrum` (S, G)."""

    def __init__(self, subspace: DiffuseSubspace, spectrum: np.ndarray, level: np.ndarray) -> None:
        self._matrix = subspace.covariance(spectrum, level)
        self._inverse = np.linalg.inv(self._matrix)

    def solve(self, components: np.ndarray) -> np.ndarray:
        """Multiply `components` (S, r, k) by C⁻¹."""
        return self._inverse @ components

    def log_det(self) -> np.ndarray:
        return np.linalg.slogdet(self._matrix)[1]

    def summed_inverse(self, exponent: int) -> np.ndarray:
        """Return ``Σₖ μₖ^exponent·Cₖ⁻¹``, (S, q, q)."""
        return self._inverse

    def inverse_trace(self) -> np.ndarray:
        """Return the trace (S,) of C⁻¹."""
        return np.einsum("sii->s", self._inverse).real


class KroneckerCovariance(Covariance):
    """C with a power-delay `profile` (S, D) too, solved by diagonalising each factor."""

    def __init__(
        self,
        subspace: DiffuseSubspace,
        spectrum: np.ndarray,
        profile: np.ndarray,
        level: np.ndarray,
    ) -> None:
        over_ports = subspace.covariance(spectrum, np.zeros(len(level)))
        over_modes = subspace.modes.outer_products.weighted_sum(profile)
        port_strengths, self._port_basis = np.linalg.eigh(over_ports)
        mode_strengths, self._mode_basis = np.linalg.eigh(over_modes)
        # These three broadcast to (S, q, modes).
        self._port_strengths = port_strengths.clip(0)[..., None]
        self._mode_strengths = mode_strengths.clip(0)[:, None]
        self._precisions = 1 / (self._port_strengths * self._mode_strengths + level[:, None, None])

    def solve(self, components: np.ndarray) -> np.ndarray:
        precisions = self._precisions.reshape(*components.shape[:2], 1)
        solved = self.in_eigenbasis(components) * precisions
        return kronecker(self._port_basis, self._mode_basis, solved)

    def log_det(self) -> np.ndarray:
        return -np.log(self._precisions).sum(axis=(1, 2))

    def summed_inverse(self, exponent: int) -> np.ndarray:
        totals = (self._precisions * self._mode_strengths**exponent).sum(axis=2)
        return self._port_basis * totals[:, None] @ hermitian(self._port_basis)

    def inverse_trace(self) -> np.ndarray:
        return self._precisions.sum(axis=(1, 2))

    def snapshots(self, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arrange C⁻¹z as snapshots of the ports (S, modes, q), and of the modes (S, q, modes).

        Each snapshot is scaled by the root of its strength along the other axis.
        """
        grid = self.in_eigenbasis(solved[..., None]).reshape(self._precisions.shape)
        of_ports = (self._port_basis @ grid * np.sqrt(self._mode_strengths)).mT
        of_modes = grid * np.sqrt(self._port_strengths) @ self._mode_basis.mT
        return of_ports, of_modes

    def inverse_over_modes(self) -> np.ndarray:
        """Return what ``summed_inverse(1)`` would with the two factors exchanged."""
        totals = (self._precisions * self._port_strengths).sum(axis=1)
        return self._mode_basis * totals[:, None] @ hermitian(self._mode_basis)

    def repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """Count in how many modes a typical direction shows, and in how many beams a delay."""
        dofs = self._precisions * self._port_strengths * self._mode_strengths + np.finfo(float).tiny
        total = dofs.sum(axis=(1, 2))
        in_strongest_mode = dofs[:, :, -1].sum(axis=1)
        in_strongest_beam = dofs[:, -1].sum(axis=1)
        return total / in_strongest_mode, total / in_strongest_beam

    @property
    def strengths(self) -> np.ndarray:
        """Return the eigenvalues (S, r) of C without its white level."""
        return (self._port_strengths * self._mode_strengths).reshape(len(self._precisions), -1)

    def in_eigenbasis(self, components: np.ndarray) -> np.ndarray:
        """Turn `components` (S, r, k) into those along the eigenvectors of C."""
        return kronecker(hermitian(self._port_basis), hermitian(self._mode_basis), components)


def covariance_of(
    subspace: DiffuseSubspace, spectrum: np.ndarray, profile: np.ndarray, level: np.ndarray
) -> Covariance:
    """Return C for an angular `spectrum`, a power-delay `profile` and a white `level` (S,)."""
    # For one mode, a plain inverse takes a fraction of the time of an eigendecomposition.
    if len(subspace.modes) == 1:
        return Covariance(subspace, spectrum, level)
    return KroneckerCovariance(subspace, spectrum, profile, level)

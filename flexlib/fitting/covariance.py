"""The covariance C of a learned spectrum in white noise, in the basis of its band.

Over frequency it is a Kronecker product, as the diffuse part of RiMAX is (Richter, 2005). Mode k
of the delays, with the strength λ_k, then has the covariance ``C_k = λ_k·ports + level·I``.
"""

import numpy as np

from flexlib.fitting.band import Band, kronecker
from flexlib.support.batching import hermitian


class Covariance:
    """Of S narrowband signatures, which have one mode of strength 1."""

    def __init__(
        self, band: Band, spectrum: np.ndarray, profile: np.ndarray, level: np.ndarray
    ) -> None:
        self._matrix = band.covariance(spectrum, level)
        self._inverse = np.linalg.inv(self._matrix)

    def solve(self, components: np.ndarray) -> np.ndarray:
        """C⁻¹ times `components` (S, r, k)."""
        return self._inverse @ components

    def log_det(self) -> np.ndarray:
        return np.linalg.slogdet(self._matrix)[1]

    def summed_inverse(self, exponent: int) -> np.ndarray:
        """``Σ λ_k^exponent·C_k⁻¹``: (S, r, r), over the ports' components."""
        return self._inverse

    def trace(self) -> np.ndarray:
        """Of C⁻¹."""
        return np.einsum("sii->s", self._inverse).real


class KroneckerCovariance(Covariance):
    """With a power-delay `profile` (S, D) too. Two small eigendecompositions solve it."""

    def __init__(
        self, band: Band, spectrum: np.ndarray, profile: np.ndarray, level: np.ndarray
    ) -> None:
        self.atoms = atoms = band.modes.atoms
        of_ports, self._ports = np.linalg.eigh(band.covariance(spectrum, 0 * level))
        of_modes, self._modes = np.linalg.eigh(atoms * profile[:, None] @ hermitian(atoms))
        self._of_ports, self._of_modes = of_ports.clip(0)[..., None], of_modes.clip(0)[:, None]
        self._diagonal = 1 / (self._of_ports * self._of_modes + level[:, None, None])

    def solve(self, components: np.ndarray) -> np.ndarray:
        own = self._own(components) * self._diagonal.reshape(*components.shape[:2], 1)
        return kronecker(self._ports, self._modes, own)

    def log_det(self) -> np.ndarray:
        return -np.log(self._diagonal).sum(axis=(1, 2))

    def summed_inverse(self, exponent: int) -> np.ndarray:
        totals = (self._diagonal * self._of_modes**exponent).sum(axis=2)
        return self._ports * totals[:, None] @ hermitian(self._ports)

    def trace(self) -> np.ndarray:
        return self._diagonal.sum(axis=(1, 2))

    def snapshots(self, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C⁻¹z as snapshots of the ports (S, modes, r), and of the modes (S, r, modes).

        Each is scaled by the root of its strength along the other axis.
        """
        own = self._own(solved[..., None]).reshape(self._diagonal.shape)
        of_ports = (self._ports @ own * np.sqrt(self._of_modes)).mT
        return of_ports, own * np.sqrt(self._of_ports) @ self._modes.mT

    def inverse_over_modes(self) -> np.ndarray:
        """As ``summed_inverse(1)``, with the two axes exchanged."""
        totals = (self._diagonal * self._of_ports).sum(axis=1)
        return self._modes * totals[:, None] @ hermitian(self._modes)

    def repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """(S,): in how many modes a typical direction shows, and in how many beams a delay."""
        dofs = self._diagonal * self._of_ports * self._of_modes + np.finfo(float).tiny
        total = dofs.sum(axis=(1, 2))
        return total / dofs[:, :, -1].sum(axis=1), total / dofs[:, -1].sum(axis=1)

    def _own(self, components: np.ndarray) -> np.ndarray:
        return kronecker(hermitian(self._ports), hermitian(self._modes), components)


def covariance_of(
    band: Band, spectrum: np.ndarray, profile: np.ndarray, level: np.ndarray
) -> Covariance:
    # For one mode, a plain inverse takes a fraction of the time of an eigendecomposition.
    kind = Covariance if len(band.modes) == 1 else KroneckerCovariance
    return kind(band, spectrum, profile, level)

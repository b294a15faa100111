"""Covariances between the ports, and the factor from which Gaussian channels are drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.support.batching import hermitian

# A mode with less than this share of the strongest one's variance is LAPACK's rounding.
_NEGLIGIBLE_VARIANCE = 1e-13
# Any matrix may have been saved with five significant digits, as by MATLAB's csvwrite.
_LEAST_ROUNDING = 5e-5
# Entries with so many decimals count as rounded. With fewer, they were typed, and are exact.
_ROUNDED_DECIMALS = (2, 3, 4)
# In the block model, an eigenvalue is dominant above this share of their sum.
_DOMINANT_SHARE = 0.01
# Eigenvalues agree between machines to this many decimals.
_EIGENVALUE_DECIMALS = 8


@dataclass(frozen=True, eq=False)
class CovarianceFactor:
    """The Hermitian root ``V·√Λ·Vᴴ`` of a covariance, as `modes` V (N, rank) and `variances` Λ.

    That root is unique. ``V·√Λ`` alone would take fewer random numbers, but the signs of its
    columns, and their rotation where eigenvalues are equal, differ from one LAPACK to another.
    """

    modes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, source: str) -> "CovarianceFactor":
        """Factor the covariance nearest to a `matrix` (N, N), scaled to a mean diagonal of 1.

        Raises
        ------
        ValueError
            If rounding cannot explain the distance between the two. It names the `source`.
        """
        # Rounding moves each of the N² entries by at most its error, which bounds the norm.
        tolerance = len(matrix) * _rounding_error(matrix)
        symmetric = (matrix + hermitian(matrix)) / 2
        if np.linalg.norm(matrix - symmetric) > tolerance:
            raise ValueError(
                f"{source} is no covariance, as it is not Hermitian. It must be the mean of "
                "h @ h.conj().T; check for a missing conjugate or an empty triangle."
            )
        variances, modes = np.linalg.eigh(symmetric)
        if variances[-1] <= 0 or np.linalg.norm(variances.clip(max=0)) > tolerance:
            raise ValueError(
                f"{source} is no covariance: its eigenvalues run from {variances[0]:.3g} to "
                f"{variances[-1]:.3g}. It must be the mean of h @ h.conj().T, which is positive "
                "semidefinite and not zero."
            )
        is_kept = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
        mean_power = variances[is_kept].sum() / len(matrix)
        return cls(np.ascontiguousarray(modes[:, is_kept]), variances[is_kept] / mean_power)

    def covariance(self) -> np.ndarray:
        """Return the covariance (N, N) of what `correlate` gives."""
        return (self.modes * self.variances) @ hermitian(self.modes)

    def correlate(self, white: np.ndarray) -> np.ndarray:
        """Multiply independent complex samples (B, N, U) by the root.

        Each trial has a product of its own, so that its rounding does not depend on the batch.
        """
        # Real modes act on real and imaginary parts alike, which halves the work.
        samples = white.view(self.modes.dtype)
        for matrix in self._root_in_steps:
            samples = matrix @ samples
        return samples.view(complex)

    @cached_property
    def _root_in_steps(self) -> list[np.ndarray]:
        """Return the root as two thin matrices to apply in turn, or whole if that is less work."""
        num_ports, rank = self.modes.shape
        to_modes = np.sqrt(self.variances)[:, None] * hermitian(self.modes)
        return [to_modes, self.modes] if 2 * rank < num_ports else [self.modes @ to_modes]


def _rounding_error(matrix: np.ndarray) -> float:
    """Return how far an entry may have moved when the `matrix` was saved, judged by its digits."""
    largest = float(np.abs(matrix).max())
    error = _LEAST_ROUNDING * largest
    for decimals in _ROUNDED_DECIMALS:
        has_no_more = np.array_equal(matrix, matrix.round(decimals))
        if has_no_more and not np.array_equal(matrix, matrix.round(decimals - 1)):
            return max(error, 0.5 * 10.0**-decimals)
    return error


def jakes_covariance(array: Array) -> np.ndarray:
    """Return ``J0(2π·distance)`` (N, N), for waves from all around in the ports' own plane."""
    from scipy.special import j0  # Slow to import, and few jobs need it.

    centred = array.coordinates - array.coordinates.mean(axis=0)
    if np.linalg.matrix_rank(centred, rtol=_LEAST_ROUNDING) > 2:
        raise ValueError(
            "correlation: jakes is no covariance for ports that do not lie in one plane. Use "
            "correlation: sinc."
        )
    return j0(2 * np.pi * array.distances())


def sinc_covariance(array: Array) -> np.ndarray:
    """Return ``sin(2π·distance)/(2π·distance)`` (N, N), for waves from all of space."""
    return np.sinc(2 * array.distances())


def block_covariance(array: Array, correlation: float) -> np.ndarray:
    """Return the block model (N, N) of the array's isotropic scattering.

    Consecutive ports form blocks. They have the `correlation` μ² within one, and 0 between two.

    References
    ----------
    Ramírez-Espinosa, Morales-Jiménez and Wong, "A new spatial block-correlation model for fluid
    antenna systems", IEEE Trans. Wireless Commun., 2024.
    """
    sizes = block_sizes(array, correlation)
    # The last round of growth may pass the number of ports. Its weakest blocks then give way.
    excess = sizes.sum() - len(array)
    grown_last = np.flatnonzero(sizes == sizes.max())
    sizes[grown_last[len(grown_last) - excess :]] -= 1

    block_of_port = np.repeat(np.arange(len(sizes)), sizes)
    covariance = correlation * (block_of_port[:, None] == block_of_port)
    np.fill_diagonal(covariance, 1)
    return covariance


def block_sizes(array: Array, correlation: float) -> np.ndarray:
    """Return the size of a block for each dominant eigenvalue of isotropic scattering.

    The blocks grow together, each until its own largest eigenvalue ``1 + (size − 1)·μ²`` is nearest
    to that one, or until the ports run out. If ports would be left, further eigenvalues get blocks.
    """
    num_ports = len(array)
    eigenvalues = np.linalg.eigvalsh(array.isotropic_covariance())[::-1].round(_EIGENVALUE_DECIMALS)
    best_sizes = (1 + (eigenvalues - 1) / correlation).round().clip(1, num_ports).astype(int)
    num_dominant = np.count_nonzero(eigenvalues > _DOMINANT_SHARE * num_ports)
    num_to_hold_all = np.count_nonzero(best_sizes.cumsum() < num_ports) + 1
    best_sizes = best_sizes[: max(num_dominant, num_to_hold_all)]

    sizes = np.ones_like(best_sizes)
    while sizes.sum() < num_ports:
        sizes += sizes < best_sizes
    return sizes

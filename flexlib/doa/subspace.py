"""Signal subspaces, and the MUSIC cost that they define.

With E an orthonormal basis of the signal subspace and a the steering vector, the cost is
``‖a‖² − ‖Eᴴa‖²``. It is a function of the direction's d cosines, and 0 at a source. Two classes
evaluate it and its analytic derivatives, and `music_cost` picks the quicker.

References
----------
Schmidt, IEEE Trans. Antennas Propag. 34(3), 1986.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from flexlib.arrays.domains.mesh import Mesh
from flexlib.arrays.geometry import Array, distinct
from flexlib.arrays.steering import steer
from flexlib.doa.moments import Moments
from flexlib.support.batching import abs2, hermitian

# A longer polynomial costs more than projecting on the subspace.
_MAX_LAGS = 64


@dataclass(frozen=True)
class Subspace:
    """The signal subspaces of B trials, on a real or virtual array.

    Attributes
    ----------
    coordinates : ndarray, shape (V, d)
        The elements' positions. Virtual elements that share a position are summed into one row.
    basis : ndarray, shape (B, V, K)
        With a the steering vector of `coordinates`, the MUSIC cost is ``norm − ‖basisᴴ a‖²``.
    norm : float
        The squared norm of a steering vector, before any elements were summed.
    spans_signals : bool
        False for a beamformer, whose cost has the same form with a weighted basis of all space.
    """

    coordinates: np.ndarray
    basis: np.ndarray
    norm: float
    spans_signals: ClassVar[bool] = True

    def spectrum(self, cost: np.ndarray) -> np.ndarray:
        """Convert values of the cost into those of the spatial spectrum."""
        return 1 / np.maximum(cost / self.norm, np.finfo(float).eps)


def covariance_subspace(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Return the span of the covariance's `num_sources` largest eigenvectors, the largest first."""
    eigenvectors = moments.eigen[1]
    basis = np.ascontiguousarray(eigenvectors[..., : -num_sources - 1 : -1])
    return Subspace(array.coordinates, basis, array.num_ports)


def dominant_eigenvectors(matrices: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` eigenvectors (B, V, count) whose eigenvalues are largest in magnitude.

    The sign is ignored because the cumulants of most alphabets are negative.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    strongest = np.argsort(-np.abs(eigenvalues), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(eigenvectors, strongest[:, None], axis=2)


class CostDerivatives(NamedTuple):
    """A function at n directions: its value (n,), gradient (n, d) and Hessian (n, d, d)."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


def _derivative_factors(frequencies: np.ndarray) -> np.ndarray:
    """Return the factors (V, 1 + d + d²) that differentiate waves ``exp(2j·π·frequency·u)`` by u.

    The columns give the wave itself, its gradient and its flat Hessian.
    """
    first_order = 2j * np.pi * frequencies
    second_order = first_order[:, :, None] * first_order[:, None]
    num_waves = len(frequencies)
    return np.hstack([np.ones((num_waves, 1)), first_order, second_order.reshape(num_waves, -1)])


def _split_derivatives(columns: np.ndarray, dimensions: int) -> CostDerivatives:
    """Split `columns` (n, 1 + d + d²), which are in the order of `_derivative_factors`."""
    hessian = columns[:, dimensions + 1 :].reshape(-1, dimensions, dimensions)
    return CostDerivatives(columns[:, 0], columns[:, 1 : dimensions + 1], hessian)


class ProjectionCost:
    """The cost from its definition, ``norm − ‖p‖²`` with ``p = Eᴴa``, for any positions."""

    def __init__(self, subspace: Subspace) -> None:
        self.norm = subspace.norm
        self.frequencies = subspace.coordinates - subspace.coordinates.mean(axis=0)
        self._adjoint = hermitian(subspace.basis)
        self._factors = _derivative_factors(self.frequencies)

    def on_mesh(self, mesh: Mesh, trials: slice) -> np.ndarray:
        """Return the cost (trials, G) at every point of the `mesh`."""
        by_source = self._adjoint[trials].swapaxes(0, 1)
        projected_power = sum(abs2(mesh.sums(weights, self.frequencies)) for weights in by_source)
        return np.subtract(self.norm, projected_power)

    def derivatives(self, trials: np.ndarray, directions: np.ndarray) -> CostDerivatives:
        """Differentiate the cost of trial ``trials[i]`` at ``directions[i]``, for each i.

        The gradient is ``−2·Re(pᴴp′)``, and the Hessian ``−2·Re(pᴴp″ + p′ᴴp′)``.
        """
        dimensions = directions.shape[1]
        num_sources = self._adjoint.shape[1]
        waves = steer(directions, self.frequencies)
        # Along the last axis: p, p′ and p″.
        p = np.empty((len(trials), num_sources, self._factors.shape[1]), dtype=complex)
        for source in range(num_sources):
            p[:, source] = self._adjoint[trials, source] * waves @ self._factors
        products = _split_derivatives((p[..., :1].conj() * p).real.sum(axis=1), dimensions)
        jacobian = p[..., 1 : dimensions + 1]
        hessian = -2 * (products.hessian + (hermitian(jacobian) @ jacobian).real)
        return CostDerivatives(self.norm - products.value, -2 * products.gradient, hessian)


class _PositiveLags(NamedTuple):
    """The L distinct differences of positions, of each pair of opposite ones only the positive."""

    # The differences (L, d), and their `_derivative_factors`.
    frequencies: np.ndarray
    factors: np.ndarray
    # The flat indices into a matrix (V, V), sorted by lag, and where each lag's (L,) begin.
    entries: np.ndarray
    starts: np.ndarray


@lru_cache(maxsize=32)
def _positive_lags(coordinate_bytes: bytes, dimensions: int) -> _PositiveLags:
    """Find the lags of the coordinates (V, d), which come as bytes so that they can be a key."""
    coordinates = np.frombuffer(coordinate_bytes).reshape(-1, dimensions)
    differences = (coordinates - coordinates[:, None]).reshape(-1, dimensions)
    lags, lag_of_entry = distinct(differences)
    # The lags ascend and are symmetric, so zero is in the middle.
    positive = np.arange(len(lags) // 2 + 1, len(lags))
    num_skipped = (lag_of_entry < positive[0]).sum()
    entries = np.argsort(lag_of_entry, kind="stable")[num_skipped:]
    starts = np.searchsorted(lag_of_entry[entries], positive)
    frequencies = lags[positive]
    return _PositiveLags(frequencies, _derivative_factors(frequencies), entries, starts)


class PolynomialCost:
    """The cost as ``constant + Re Σ coefficient·exp(2j·π·lag·direction)``, over the positive lags.

    A lag's coefficient is −2 times the sum of the entries of ``E·Eᴴ`` at that lag.
    """

    def __init__(self, subspace: Subspace) -> None:
        size, dimensions = subspace.coordinates.shape
        self.norm = subspace.norm
        self._lags = _positive_lags(subspace.coordinates.tobytes(), dimensions)
        self.frequencies = self._lags.frequencies
        projector = (subspace.basis @ hermitian(subspace.basis)).reshape(-1, size * size)
        diagonal = projector.real[:, :: size + 1]
        self.constant = subspace.norm - np.add.reduce(diagonal, axis=1)
        entries = projector.take(self._lags.entries, axis=1)
        self.coefficients = -2 * np.add.reduceat(entries, self._lags.starts, axis=1)

    @property
    def exponents(self) -> np.ndarray:
        """Return ``2j·π·lag`` (L,). On a line, a term is ``coefficient·exp(exponent·sine)``."""
        return self._lags.factors[:, 1]

    def on_mesh(self, mesh: Mesh, trials: slice) -> np.ndarray:
        """Return the cost (trials, G) at every point of the `mesh`."""
        values = mesh.sums(self.coefficients[trials], self.frequencies, real=True)
        values += self.constant[trials, None]
        return values

    def derivatives(self, trials: np.ndarray, directions: np.ndarray) -> CostDerivatives:
        """Differentiate the cost of trial ``trials[i]`` at ``directions[i]``, for each i."""
        terms = self.coefficients.take(trials, axis=0) * steer(directions, self.frequencies)
        sums = terms.dot(self._lags.factors).real
        value, gradient, hessian = _split_derivatives(sums, directions.shape[1])
        return CostDerivatives(value + self.constant[trials], gradient, hessian)


MusicCost = PolynomialCost | ProjectionCost


def music_cost(subspace: Subspace) -> MusicCost:
    """Return the cost of the `subspace`, in the form that is quicker to evaluate."""
    size, dimensions = subspace.coordinates.shape
    if size <= _MAX_LAGS:
        lags = _positive_lags(subspace.coordinates.tobytes(), dimensions)
        if len(lags.frequencies) <= _MAX_LAGS:
            return PolynomialCost(subspace)
    return ProjectionCost(subspace)

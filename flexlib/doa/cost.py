"""The MUSIC cost and its analytic derivatives, as functions of the direction's cosines."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flexlib.arrays.domains.mesh import Mesh
from flexlib.arrays.geometry import distinct
from flexlib.arrays.steering import steer
from flexlib.doa.subspace import Subspace
from flexlib.support.batching import abs2, hermitian

# A longer polynomial costs more than projecting on the subspace.
_MAX_LAGS = 64

# The value (n,), the slope (n, d) and the curvature (n, d, d).
Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]


def _factors(frequencies: np.ndarray) -> np.ndarray:
    """What a wave (V,) is multiplied by: for itself, and its first and second derivatives."""
    rates = 2j * np.pi * frequencies
    products = (rates[:, :, None] * rates[:, None]).reshape(len(rates), -1)
    return np.hstack([np.ones((len(rates), 1)), rates, products])


def _split(columns: np.ndarray, size: int) -> Derivatives:
    return columns[:, 0], columns[:, 1 : size + 1], columns[:, size + 1 :].reshape(-1, size, size)


class ProjectionCost:
    """The cost from its definition, for any positions."""

    def __init__(self, subspace: Subspace) -> None:
        self.norm = subspace.norm
        self.frequencies = subspace.coordinates - subspace.coordinates.mean(axis=0)
        self._rows, self._factors = hermitian(subspace.basis), _factors(self.frequencies)

    def on_mesh(self, mesh: Mesh, trials: slice) -> np.ndarray:
        """The cost (trials, G)."""
        rows = self._rows[trials].swapaxes(0, 1)
        return np.subtract(self.norm, sum(abs2(mesh.sums(row, self.frequencies)) for row in rows))

    def derivatives(self, trials: np.ndarray, directions: np.ndarray) -> Derivatives:
        """Of trial ``trials[i]`` at ``directions[i]``."""
        size, waves = directions.shape[1], steer(directions, self.frequencies)
        parts = np.empty((len(trials), self._rows.shape[1], self._factors.shape[1]), dtype=complex)
        for column in range(parts.shape[1]):
            parts[:, column] = self._rows[trials, column] * waves @ self._factors
        value, slope, bend = _split((parts[..., :1].conj() * parts).real.sum(axis=1), size)
        slopes = parts[..., 1 : size + 1]
        return self.norm - value, -2 * slope, -2 * (bend + (hermitian(slopes) @ slopes).real)


class _Lags(NamedTuple):
    """The positive lags. A projector's flat `entries`, summed from the `starts`, belong to them."""

    frequencies: np.ndarray
    entries: np.ndarray
    starts: np.ndarray
    factors: np.ndarray


@lru_cache(maxsize=32)
def _lags(places: bytes, dimensions: int) -> _Lags:
    coordinates = np.frombuffer(places).reshape(-1, dimensions)
    lags, index = distinct((coordinates - coordinates[:, None]).reshape(-1, dimensions))
    positive = np.arange(len(lags) // 2 + 1, len(lags))
    entries = np.argsort(index, kind="stable")[(index < positive[0]).sum() :]
    starts, frequencies = np.searchsorted(index[entries], positive), lags[positive]
    return _Lags(frequencies, entries, starts, _factors(frequencies))


class PolynomialCost:
    """The same as ``constant + Re Σ coefficient·exp(2j·π·lag·direction)``, over positive lags."""

    def __init__(self, subspace: Subspace) -> None:
        size, dimensions = subspace.coordinates.shape
        self.norm, self._lags = subspace.norm, _lags(subspace.coordinates.tobytes(), dimensions)
        self.frequencies = self._lags.frequencies
        projector = (subspace.basis @ hermitian(subspace.basis)).reshape(-1, size * size)
        self.constant = subspace.norm - np.add.reduce(projector.real[:, :: size + 1], axis=1)
        entries = projector.take(self._lags.entries, axis=1)
        self.coefficients = -2 * np.add.reduceat(entries, self._lags.starts, axis=1)

    @property
    def rates(self) -> np.ndarray:
        """On a line, each term is its coefficient times ``exp(rate·sine)``."""
        return self._lags.factors[:, 1]

    def on_mesh(self, mesh: Mesh, trials: slice) -> np.ndarray:
        values = mesh.sums(self.coefficients[trials], self.frequencies, real=True)
        values += self.constant[trials, None]
        return values

    def derivatives(self, trials: np.ndarray, directions: np.ndarray) -> Derivatives:
        terms = self.coefficients.take(trials, axis=0) * steer(directions, self.frequencies)
        value, slope, bend = _split(terms.dot(self._lags.factors).real, directions.shape[1])
        return value + self.constant[trials], slope, bend


Cost = PolynomialCost | ProjectionCost


def music_cost(subspace: Subspace) -> Cost:
    size, dimensions = subspace.coordinates.shape
    is_short = (
        size <= _MAX_LAGS
        and len(_lags(subspace.coordinates.tobytes(), dimensions).starts) <= _MAX_LAGS
    )
    return PolynomialCost(subspace) if is_short else ProjectionCost(subspace)

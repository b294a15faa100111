"""The MUSIC cost and its analytic derivatives, as functions of the sine of the angle."""

import numpy as np

from flexlib.arrays.linear import distinct, steer
from flexlib.doa.subspace import Subspace
from flexlib.support.batching import abs2, hermitian

# A longer polynomial costs more than projecting on the subspace.
_MAX_LAGS = 64

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]


class ProjectionCost:
    """The cost from its definition, for any positions."""

    def __init__(self, subspace: Subspace) -> None:
        self.norm = subspace.norm
        self.frequencies = subspace.positions - subspace.positions.mean()
        self._rows = hermitian(subspace.basis)

    def on_grid(self, table: np.ndarray, trials: slice) -> np.ndarray:
        """The cost (trials, G) on the `steering_table` of `frequencies`."""
        return self.norm - abs2(self._rows[trials] @ table.T).sum(axis=1)

    def derivatives(self, trials: np.ndarray, sines: np.ndarray) -> Derivatives:
        """The value, slope and curvature of trial ``trials[i]`` at ``sines[i]``."""
        rate = 2j * np.pi * self.frequencies[:, None]
        vectors = steer(self.frequencies, sines[:, None]) * rate ** np.arange(3)
        value, slope, bend = np.moveaxis(self._rows[trials] @ vectors, 2, 0)
        return (
            self.norm - abs2(value).sum(axis=1),
            -2 * np.vecdot(value, slope).real,
            -2 * (np.vecdot(value, bend).real + abs2(slope).sum(axis=1)),
        )


class PolynomialCost:
    """The same cost as ``constant + Re Σ coefficient·exp(2j·π·lag·sine)``, over positive lags."""

    def __init__(self, subspace: Subspace) -> None:
        self.norm = subspace.norm
        lags = subspace.positions - subspace.positions[:, None]
        rows, columns = np.nonzero(lags > 0)
        self.frequencies, index = distinct(lags[rows, columns])
        order = np.argsort(index, kind="stable")
        starts = np.searchsorted(index[order], np.arange(len(self.frequencies)))
        projector = subspace.basis @ hermitian(subspace.basis)
        self.constant = subspace.norm - np.einsum("bii->b", projector).real
        entries = projector[:, rows[order], columns[order]]
        self.coefficients = np.ascontiguousarray(-2 * np.add.reduceat(entries, starts, axis=1))

    def on_grid(self, table: np.ndarray, trials: slice) -> np.ndarray:
        values = self.coefficients[trials].conj().view(float) @ table.view(float).T
        values += self.constant[trials, None]
        return values

    def derivatives(self, trials: np.ndarray, sines: np.ndarray) -> Derivatives:
        rate = 2 * np.pi * self.frequencies
        terms = self.coefficients[trials] * np.exp(1j * (sines[:, None] * rate))
        return (
            self.constant[trials] + np.einsum("il->i", terms.real),
            -np.einsum("il,l->i", terms.imag, rate),
            -np.einsum("il,l->i", terms.real, rate**2),
        )


Cost = PolynomialCost | ProjectionCost


def music_cost(subspace: Subspace) -> Cost:
    positions = subspace.positions
    if len(positions) <= _MAX_LAGS:
        num_lags = len(distinct(positions[:, None] - positions)[0]) // 2
        if num_lags <= _MAX_LAGS:
            return PolynomialCost(subspace)
    return ProjectionCost(subspace)

"""The linear estimate of a channel whose covariance is known."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.fitting.band import kronecker
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import as_numbers, format_bytes

MAX_COVARIANCE_PORTS = 4096
_MAX_ENTRIES = MAX_COVARIANCE_PORTS**2
# Loose enough for a covariance that was saved in single precision.
_TOLERANCE = 1e-5


def check_covariance_size(rows: int, columns: int) -> None:
    if rows * columns > _MAX_ENTRIES:
        raise ValueError(
            f"a covariance of {rows:,} by {columns:,} ports would need "
            f"{format_bytes(48 * rows * columns)}. The limit is {MAX_COVARIANCE_PORTS:,} by "
            f"{MAX_COVARIANCE_PORTS:,} entries: use fewer ports."
        )


def checked_covariance(covariance: Any, num_ports: int) -> np.ndarray:
    matrix = as_numbers("covariance", covariance)
    if matrix.shape != (num_ports, num_ports):
        raise ValueError(
            f"covariance has the shape {matrix.shape}. It must be ({num_ports}, {num_ports}): "
            "a row and a column for every port of the array, visited or not."
        )
    check_covariance_size(num_ports, num_ports)
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(matrix).all() or not (scale := np.abs(matrix).max()):
        raise ValueError("covariance must hold finite numbers that are not all zero.")
    if np.abs(matrix - matrix.conj().T).max() > _TOLERANCE * scale:
        raise ValueError(
            "covariance is not Hermitian. It must be the mean of h @ h.conj().T; check for a "
            "missing conjugate."
        )
    try:
        np.linalg.cholesky(matrix + _TOLERANCE * scale * num_ports**0.5 * np.eye(num_ports))
    except np.linalg.LinAlgError:
        raise ValueError(
            "covariance is not positive semidefinite: it has a negative eigenvalue. It must be "
            "the mean of h @ h.conj().T."
        ) from None
    return matrix


class GaussianChannel:
    """A channel of covariance ``power · covariance``, seen at `ports` in noise ``noise / weights``.

    Without a `covariance`, scattering is isotropic. It is diagonalised once, so that each trial
    may have its own ratio of noise to power. Each port is seen at the nodes of the `modes`, and
    estimated at their targets.
    """

    def __init__(
        self,
        array: Array,
        covariance: np.ndarray | None,
        ports: np.ndarray,
        weights: np.ndarray,
        modes: DelayModes = ONE_MODE,
    ) -> None:
        check_covariance_size(len(array), len(ports))
        cross = array.isotropic_covariance(ports) if covariance is None else covariance[:, ports]
        self.variances = np.ones(len(array)) if covariance is None else covariance.diagonal().real
        self._ports, self._roots = ports, np.sqrt(weights)
        strengths, self._basis = np.linalg.eigh(cross[ports] * np.outer(self._roots, self._roots))
        # Without noise, rounding would be amplified; a negative eigenvalue shows its size.
        self._floor = max(1e-13 * strengths[-1], -2 * strengths[0], np.finfo(float).tiny)
        self.strengths = np.kron(strengths.clip(0), modes.strengths)
        self._spread, self._modes = (cross * self._roots) @ self._basis, modes

    def components(self, values: np.ndarray) -> np.ndarray:
        """Of `values` (S, n): independent, with the variances ``power · strengths + noise``."""
        return _transform(hermitian(self._basis) * self._roots, self._modes.analysis, values)

    def estimate(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        solved = components / self._total(noise_to_power)
        return _transform(self._spread, self._modes.cross_covariance(), solved)

    def fitted(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        """The estimate of the values themselves."""
        kept = components * self.strengths / self._total(noise_to_power)
        modes = self._modes
        return _transform(
            self._basis / self._roots[:, None], modes.basis / modes.roots[:, None], kept
        )

    def errors(self, noise_to_power: np.ndarray) -> np.ndarray:
        """The mean squared error (S, N·targets) at each port, for unit power."""
        modes = self._modes
        inverse = 1 / self._total(noise_to_power)
        inverse = inverse.reshape(len(inverse), -1, len(modes)) @ modes.strengths**2 / len(modes)
        errors = np.maximum(self.variances - inverse @ abs2(self._spread).T, 0)
        return errors.repeat(len(modes.subcarriers.targets), axis=1)

    def errors_on(self, channel: np.ndarray, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The same for given channels (S, N), averaged over the noise alone."""
        bias = self.estimate(self.components(channel[:, self._ports]), noise / power) - channel
        return abs2(bias) + noise[:, None] / self._total(noise / power) ** 2 @ abs2(self._spread).T

    def _total(self, noise_to_power: np.ndarray) -> np.ndarray:
        return self.strengths + np.maximum(noise_to_power, self._floor)[:, None]


def _transform(over_ports: np.ndarray, over_nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each row of `values` by ``over_ports ⊗ over_nodes``."""
    return kronecker(over_ports, over_nodes, values.T[None])[0].T

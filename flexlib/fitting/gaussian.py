"""The linear estimate of a channel whose covariance is known."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.subspace import kronecker
from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import as_numbers, format_bytes

MAX_COVARIANCE_PORTS = 4096
_MAX_ENTRIES = MAX_COVARIANCE_PORTS**2
# Loose enough for a covariance that was saved in single precision.
_TOLERANCE = 1e-5


def check_covariance_size(rows: int, columns: int) -> None:
    """Refuse a covariance that would not fit in memory."""
    if rows * columns > _MAX_ENTRIES:
        raise ValueError(
            f"a covariance of {rows:,} by {columns:,} ports would need "
            f"{format_bytes(48 * rows * columns)}. The limit is {MAX_COVARIANCE_PORTS:,} by "
            f"{MAX_COVARIANCE_PORTS:,} entries: use fewer ports."
        )


def checked_covariance(covariance: Any, num_ports: int) -> np.ndarray:
    """Return a caller's `covariance` as a matrix, or say why it is none of `num_ports` ports."""
    matrix = as_numbers("covariance", covariance)
    if matrix.shape != (num_ports, num_ports):
        raise ValueError(
            f"covariance has the shape {matrix.shape}. It must be ({num_ports}, {num_ports}): "
            "a row and a column for every port of the array, visited or not."
        )
    check_covariance_size(num_ports, num_ports)
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    scale = np.abs(matrix).max()
    if not np.isfinite(scale) or not scale:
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
        self._ports = ports
        self._modes = modes
        self._roots = np.sqrt(weights)
        strengths, self._basis = np.linalg.eigh(cross[ports] * np.outer(self._roots, self._roots))
        # Without noise, rounding would be amplified; a negative eigenvalue shows its size.
        self._floor = max(1e-13 * strengths[-1], -2 * strengths[0], np.finfo(float).tiny)
        self.strengths = np.kron(strengths.clip(0), modes.strengths)
        self._cross_covariance = (cross * self._roots) @ self._basis

    def components(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` (S, n) into independent ones of variance ``power·strengths + noise``."""
        return _transform(hermitian(self._basis) * self._roots, self._modes.analysis, values)

    def estimate(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        """Return the linear MMSE estimate (S, N·targets) at all ports."""
        solved = components / self._total(noise_to_power)
        return _transform(self._cross_covariance, self._modes.cross_covariance(), solved)

    def fitted(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        """Return that estimate (S, n) at the observations."""
        filtered = components * self.strengths / self._total(noise_to_power)
        to_ports = self._basis / self._roots[:, None]
        to_nodes = self._modes.basis / self._modes.roots[:, None]
        return _transform(to_ports, to_nodes, filtered)

    def errors(self, noise_to_power: np.ndarray) -> np.ndarray:
        """Return the mean squared error (S, N·targets) at each port, for unit power."""
        modes = self._modes
        precisions = 1 / self._total(noise_to_power)
        by_mode = precisions.reshape(len(precisions), -1, len(modes))
        over_band = by_mode @ modes.strengths**2 / len(modes)
        errors = np.maximum(self.variances - over_band @ abs2(self._cross_covariance).T, 0)
        return errors.repeat(len(modes.subcarriers.targets), axis=1)

    def errors_on(self, channel: np.ndarray, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Return the squared error for a given `channel` (S, N), averaged over the noise alone."""
        bias = self.estimate(self.components(channel[:, self._ports]), noise / power) - channel
        solved_noise = noise[:, None] / self._total(noise / power) ** 2
        return abs2(bias) + solved_noise @ abs2(self._cross_covariance).T

    def _total(self, noise_to_power: np.ndarray) -> np.ndarray:
        """Return each component's variance (S, n), in units of the channel's power."""
        return self.strengths + np.maximum(noise_to_power, self._floor)[:, None]


def _transform(over_ports: np.ndarray, over_nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each row of `values` by ``over_ports ⊗ over_nodes``."""
    return kronecker(over_ports, over_nodes, values.T[None])[0].T

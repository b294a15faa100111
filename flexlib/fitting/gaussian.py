"""The linear estimate of a channel whose covariance is known."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.arrays.points import isotropic_covariance_at, ports_at
from flexlib.fitting.delay_modes import ONE_MODE, DelayModes
from flexlib.fitting.subspace import kronecker
from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import as_numbers, format_bytes

MAX_COVARIANCE_PORTS = 4096
_MAX_ENTRIES = MAX_COVARIANCE_PORTS**2
# Loose enough for a covariance that was saved in single precision.
_TOLERANCE = 1e-5
# J1(x)/x takes its limit at this x, and needs no case for 0.
_TINY_PHASE = 1e-30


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


class Motion(NamedTuple):
    """Jakes's Doppler spectrum, with shifts up to `doppler` cycles a symbol.

    n values show the channel at `times` (n,). They also hold the slopes over time of V other
    channels like it, times the `leakage` (n, V).
    """

    doppler: float
    times: np.ndarray
    leakage: np.ndarray

    def correlation(self, times: np.ndarray | float) -> np.ndarray:
        """Return ``J0(2π·doppler·Δt)`` (..., n), between `times` (...) and the values' own."""
        from scipy.special import j0  # Slow to import, and few jobs need it.

        return j0(2 * np.pi * self.doppler * np.subtract.outer(times, self.times))

    def among_values(self) -> np.ndarray:
        """Return the factors (n, n) on the values' covariance, with their leakage."""
        from scipy.special import j1

        correlation = self.correlation(self.times)
        if np.allclose(self.leakage, 0):
            return correlation
        # Slopes have the correlation −d²/dt² J0(ωt) = ω²·(J0(ωt) − J1(ωt)/ωt).
        rate = 2 * np.pi * self.doppler
        phases = rate * np.abs(np.subtract.outer(self.times, self.times)) + _TINY_PHASE
        of_slopes = rate**2 * (correlation - j1(phases) / phases)
        return correlation + of_slopes * (self.leakage @ hermitian(self.leakage))


class _Eigen(NamedTuple):
    """The `strengths` and the `basis` of the weighted covariance, and the `floor` of rounding."""

    strengths: np.ndarray
    basis: np.ndarray
    floor: float


class GaussianChannel:
    """A channel of covariance ``power · covariance``, seen at `ports` in noise ``noise / weights``.

    Without a `covariance`, scattering is isotropic. It is diagonalised once, so that each trial
    may have its own ratio of noise to power. Each port is seen at the nodes of the `modes`, and
    estimated at their targets. With a `motion`, ports may repeat, and the estimate is at time 0.
    """

    def __init__(
        self,
        array: Array,
        covariance: np.ndarray | None,
        ports: np.ndarray,
        weights: np.ndarray,
        modes: DelayModes = ONE_MODE,
        motion: Motion | None = None,
    ) -> None:
        """Keep what defines the channel. Its tables are computed when they are first needed."""
        check_covariance_size(max(len(array), len(ports)), len(ports))
        self.array = array
        self.ports = ports
        self.modes = modes
        self.num_targets = len(modes.subcarriers.targets)
        self.variances = np.ones(len(array))
        self._given_columns = None
        if covariance is not None:
            self.variances = covariance.diagonal().real.copy()
            self._given_columns = covariance[:, ports]
        self._weights = weights
        self._roots = np.sqrt(weights)
        self._motion = motion

    def __getstate__(self) -> dict[str, Any]:
        """Copy or pickle only what defines the channel, and none of its tables."""
        tables = ("_columns", "_eigen", "strengths", "_cross_covariance")
        return {name: value for name, value in vars(self).items() if name not in tables}

    def with_covariance(self, covariance: np.ndarray) -> "GaussianChannel":
        """Return a channel of another `covariance`, which is observed in the same way."""
        return GaussianChannel(
            self.array, covariance, self.ports, self._weights, self.modes, self._motion
        )

    def at(self, coordinates: np.ndarray, time: float) -> "GaussianChannel":
        """Return a copy whose `estimate` and `errors` are at `coordinates` (P, d) and a `time`."""
        moved = copy.copy(self)
        if self._given_columns is None:
            check_covariance_size(len(coordinates), len(self.ports))
            columns = isotropic_covariance_at(self.array, coordinates, self.ports)
            moved.variances = np.ones(len(coordinates))
        else:
            ports = ports_at(self.array, coordinates)
            if (ports < 0).any():
                raise ValueError(
                    "the `covariance` that lmmse was given says nothing between the ports. Ask for "
                    "`positions` of ports only, or leave it out to take scattering as isotropic."
                )
            columns = self._given_columns[ports]
            moved.variances = self.variances[ports]
        moved._eigen = self._eigen
        moved._cross_covariance = self._with_components(columns, time)
        return moved

    @cached_property
    def strengths(self) -> np.ndarray:
        """Return each component's variance (n,) at unit power, without the noise."""
        return np.kron(self._eigen.strengths, self.modes.strengths)

    @cached_property
    def _columns(self) -> np.ndarray:
        """Return the covariance (N, n) of all ports with the observed ones, at one time."""
        if self._given_columns is None:
            return self.array.isotropic_covariance(self.ports)
        return self._given_columns

    @cached_property
    def _eigen(self) -> _Eigen:
        observed = self._columns[self.ports] * np.outer(self._roots, self._roots)
        if self._motion is not None:
            observed = observed * self._motion.among_values()
        strengths, basis = np.linalg.eigh(observed)
        # Without noise, rounding would be amplified; a negative eigenvalue shows its size.
        floor = max(1e-13 * strengths[-1], -2 * strengths[0], np.finfo(float).tiny)
        return _Eigen(strengths.clip(0), basis, floor)

    @cached_property
    def _cross_covariance(self) -> np.ndarray:
        return self._with_components(self._columns, 0)

    def _with_components(self, columns: np.ndarray, time: float) -> np.ndarray:
        """Return the covariance of P points at a `time` with the components, from `columns`."""
        if self._motion is not None:
            columns = columns * self._motion.correlation(time)
        return (columns * self._roots) @ self._eigen.basis

    def components(self, values: np.ndarray) -> np.ndarray:
        """Turn `values` (S, n) into independent ones of variance ``power·strengths + noise``."""
        return _transform(hermitian(self._eigen.basis) * self._roots, self.modes.analysis, values)

    def estimate(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        """Return the linear MMSE estimate (S, N·targets) at all ports."""
        solved = components / self._total(noise_to_power)
        return _transform(self._cross_covariance, self.modes.cross_covariance(), solved)

    def fitted(self, components: np.ndarray, noise_to_power: np.ndarray) -> np.ndarray:
        """Return that estimate (S, n) at the observations."""
        filtered = components * self.strengths / self._total(noise_to_power)
        to_ports = self._eigen.basis / self._roots[:, None]
        to_nodes = self.modes.basis / self.modes.roots[:, None]
        return _transform(to_ports, to_nodes, filtered)

    def errors(self, noise_to_power: np.ndarray) -> np.ndarray:
        """Return the mean squared error (S, N·targets) at each port, for unit power."""
        modes = self.modes
        precisions = 1 / self._total(noise_to_power)
        by_mode = precisions.reshape(len(precisions), -1, len(modes))
        over_band = by_mode @ modes.strengths**2 / len(modes)
        errors = np.maximum(self.variances - over_band @ abs2(self._cross_covariance).T, 0)
        return errors.repeat(self.num_targets, axis=1)

    def errors_on(self, channel: np.ndarray, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Return the squared error for a given `channel` (S, N), averaged over the noise alone."""
        bias = self.estimate(self.components(channel[:, self.ports]), noise / power) - channel
        solved_noise = noise[:, None] / self._total(noise / power) ** 2
        return abs2(bias) + solved_noise @ abs2(self._cross_covariance).T

    def _total(self, noise_to_power: np.ndarray) -> np.ndarray:
        """Return each component's variance (S, n), in units of the channel's power."""
        return self.strengths + np.maximum(noise_to_power, self._eigen.floor)[:, None]


def _transform(over_ports: np.ndarray, over_nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each row of `values` by ``over_ports ⊗ over_nodes``."""
    return kronecker(over_ports, over_nodes, values.T[None])[0].T

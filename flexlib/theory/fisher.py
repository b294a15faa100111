"""The Fisher information of K paths in white noise, with known symbols and without.

Information is worked out for the direction cosines, and not for the angles, so that it stays finite
at endfire. The parameters come in groups of K, one for each path, in this order: each free
coordinate of the direction, the gain's real part, its imaginary part, and for OFDM the delay.

References
----------
Stoica and Nehorai, "Performance study of conditional and unconditional direction-of-arrival
estimation", IEEE Transactions on Acoustics, Speech, and Signal Processing 38(10), 1990.
"""

from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import SAME_POSITION, Array, directions_of
from flexlib.arrays.steering import project, steer
from flexlib.support.batching import abs2, hermitian

# For an information matrix that is scaled to a unit diagonal: below the first eigenvalue it is
# singular, and the second keeps its inverse finite.
_SINGULAR_EIGENVALUE = 1e-14
_EIGENVALUE_FLOOR = 1e-15
# Avoids 0/0 for a parameter about which the data say nothing.
_INFORMATION_FLOOR = 1e-300


class AngleDeviations(NamedTuple):
    """Standard deviations (..., K) in degrees. `direction` is the RMS angle to the true one."""

    azimuth: np.ndarray
    elevation: np.ndarray | None
    direction: np.ndarray


class DelayTerms(NamedTuple):
    """How the paths vary over F subcarriers.

    `waves` (..., F, K) is ``exp(−2j·π·f·τ)``, and `derivatives` is its derivative by the delay τ.
    `occupancy` (F, K) is the share of the symbols in which a path's user sends on a subcarrier.
    """

    waves: np.ndarray
    derivatives: np.ndarray
    occupancy: np.ndarray


class PathDirections:
    """The paths' directions, and the `num_free` coordinates in which each of them is unknown.

    On a line or a plane those are the cosines. In space they are steps to the east and to the north
    on the sphere, or only to the east for paths that are known to lie on the horizon.
    """

    def __init__(self, array: Array, angles: np.ndarray, elevations: np.ndarray | None) -> None:
        self._azimuths_deg = angles
        self._elevations_deg = elevations
        self._in_space = array.dimensions == 3
        # A tangent is the change of the direction (..., K, d) with one coordinate.
        if self._in_space:
            self.cosines, self._tangents = _on_the_sphere(array, angles, elevations)
        else:
            self.cosines = directions_of(angles, elevations)
            axes = np.eye(array.dimensions)
            self._tangents = [np.broadcast_to(axis, self.cosines.shape) for axis in axes]
        self.num_free = len(self._tangents)

    def steering_and_derivatives(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steering vectors (..., n, K) and their derivatives (..., n, num_free·K)."""
        steering = steer(coordinates, self.cosines)
        derivatives = [
            2j * np.pi * project(coordinates, tangent) * steering for tangent in self._tangents
        ]
        return steering, np.concatenate(derivatives, axis=-1)

    def deviations_deg(self, covariance: np.ndarray) -> AngleDeviations:
        """Turn the coordinates' `covariance` (..., num_free·K, num_free·K) into degrees."""
        num_paths = self._azimuths_deg.shape[-1]
        azimuth = np.radians(self._azimuths_deg)
        variances = diagonal(covariance)
        if self.num_free == 1:
            change_per_radian = 1 if self._in_space else np.cos(azimuth)
            deviation = np.degrees(np.sqrt(variances) / change_per_radian)
            return AngleDeviations(azimuth=deviation, elevation=None, direction=deviation)

        assert self._elevations_deg is not None
        elevation = np.radians(self._elevations_deg)
        if self._in_space:
            east = variances[..., :num_paths]
            north = variances[..., num_paths:]
        else:
            # The cosines are u = cos(el)·sin(az) and v = sin(el). So a step to the east is
            # (du + coupling·dv) / cos(az), and one to the north is dv / cos(el).
            var_u = variances[..., :num_paths]
            var_v = variances[..., num_paths:]
            cov_uv = diagonal(covariance[..., :num_paths, num_paths:])
            coupling = np.tan(elevation) * np.sin(azimuth)
            east = (var_u + 2 * coupling * cov_uv + coupling**2 * var_v) / np.cos(azimuth) ** 2
            north = var_v / np.cos(elevation) ** 2
        return AngleDeviations(
            azimuth=np.degrees(np.sqrt(east / np.cos(elevation) ** 2)),
            elevation=np.degrees(np.sqrt(north)),
            direction=np.degrees(np.sqrt(east + north)),
        )


def _on_the_sphere(
    array: Array, azimuths_deg: np.ndarray, elevations_deg: np.ndarray | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the paths' unit vectors (..., K, 3), and the tangents along which they are unknown."""
    if elevations_deg is None:
        elevations_deg = 0 * azimuths_deg
        is_on_horizon = True
    else:
        # At the horizon, level ports give no finite bound on the elevation.
        is_on_horizon = not elevations_deg.any() and array.extents[2] < SAME_POSITION
    directions = directions_of(azimuths_deg, elevations_deg, 3)
    east = directions_of(azimuths_deg + 90, 0 * elevations_deg, 3)
    if is_on_horizon:
        return directions, [east]
    north = directions_of(azimuths_deg, elevations_deg + 90, 3)
    return directions, [east, north]


class PathModel:
    """The channel as a sum of paths, and its derivatives by their P parameters.

    `gains` is (..., K), and `owners` (K,) names each path's user. `delay_terms` is None for a
    narrowband channel.
    """

    def __init__(
        self,
        array: Array,
        directions: PathDirections,
        gains: np.ndarray,
        owners: np.ndarray,
        delay_terms: DelayTerms | None,
    ) -> None:
        self.array = array
        self.directions = directions
        self.gains = gains
        self.owners = owners
        self.delay_terms = delay_terms
        self.is_same_user = owners[:, None] == owners
        self.num_direction_parameters = len(owners) * directions.num_free
        self._band_gram, self._sent_gram = self._frequency_grams()

    def information_per_known_symbol(
        self, port_sets: list[tuple[int, ...]], noise: np.ndarray
    ) -> np.ndarray:
        """Return ``2/σ²·Re(JᴴJ)`` (..., P, P) for the Jacobian J, averaged over the `port_sets`."""
        gram = self._jacobian_gram(np.concatenate(port_sets), self._sent_gram)
        return 2 / noise * gram / len(port_sets)

    def nmse(self, covariance: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """Return the NMSE (...) at `ports` that a `covariance` C of the parameters causes.

        To first order it is ``tr(C·Re(JᴴJ)) / ‖H‖²``.
        """
        error = (covariance * self._jacobian_gram(ports, self._band_gram)).sum((-2, -1))
        return error / abs2(self._channel(ports)).sum((-2, -1))

    def _channel(self, ports: np.ndarray) -> np.ndarray:
        """Return the channel (..., n, U·F) at `ports`, with a column a user and subcarrier."""
        belongs_to_user = self.owners[:, None] == np.unique(self.owners)
        path_gains = self.gains[..., None] * belongs_to_user
        if self.delay_terms is not None:
            waves = self.delay_terms.waves.swapaxes(-1, -2)
            path_gains = path_gains[..., None] * waves[..., None, :]
            path_gains = path_gains.reshape(*self.gains.shape, -1)
        return steer(self.array.coordinates[ports], self.directions.cosines) @ path_gains

    def _frequency_grams(self) -> tuple[Any, Any]:
        """Return the factors (..., P, P) that frequency contributes to JᴴJ; 1 for narrowband.

        A column of J is a wave over the ports times one over frequency, so the inner product of two
        has a factor for each. The first result is over the whole band, and the second is weighted
        by what the users send.
        """
        if self.delay_terms is None:
            return 1.0, 1.0
        waves, by_delay, occupancy = self.delay_terms
        num_other_groups = self.directions.num_free + 2  # The direction, and the gain's two parts.
        jacobian = np.concatenate([np.tile(waves, num_other_groups), by_delay], axis=-1)
        weights = np.tile(occupancy, num_other_groups + 1)
        return hermitian(jacobian) @ jacobian, hermitian(jacobian * weights) @ jacobian

    def _jacobian_gram(self, ports: np.ndarray, frequency_gram: Any) -> np.ndarray:
        """Return ``Re(JᴴJ)`` (..., P, P) for the Jacobian J of the channel at `ports`."""
        coordinates = self.array.coordinates[ports]
        steering, derivatives = self.directions.steering_and_derivatives(coordinates)
        by_direction = derivatives * np.tile(self.gains, self.directions.num_free)[..., None, :]
        groups = [by_direction, steering, 1j * steering]
        if self.delay_terms is not None:
            groups.append(steering * self.gains[..., None, :])
        jacobian = np.concatenate(groups, axis=-1)
        gram = (hermitian(jacobian) @ jacobian * frequency_gram).real
        # Different users' symbols are orthogonal, so their paths do not interact.
        num_groups = jacobian.shape[-1] // len(self.owners)
        return gram * np.tile(self.is_same_user, (num_groups, num_groups))


def blind_information(
    kind: str, model: PathModel, ports: tuple[int, ...], noise: np.ndarray
) -> np.ndarray:
    """Return one snapshot's information on the directions, with all other unknowns eliminated.

    With the steering matrix A, its derivatives D, the sources' covariance S, ``R = A·S·Aᴴ + σ²·I``
    and the projector Π off the columns of A, the deterministic `kind` has
    ``2/σ²·Re((Dᴴ·Π·D) ⊙ Sᵀ)``. The stochastic kind has ``S·Aᴴ·R⁻¹·A·S`` in place of S.
    Returns (..., num_free·K, num_free·K).
    """
    coordinates = model.array.coordinates[list(ports)]
    steering, derivatives = model.directions.steering_and_derivatives(coordinates)
    gains = model.gains
    sources = gains[..., :, None] * gains[..., None, :].conj() * model.is_same_user
    identity = np.eye(len(ports))
    precision = np.linalg.inv(steering @ sources @ hermitian(steering) + noise * identity)
    if kind == "uncorrelated":
        return _uncorrelated_information(steering, derivatives, diagonal(sources).real, precision)

    noise_projector = identity - steering @ np.linalg.pinv(steering)
    projected_gram = hermitian(derivatives) @ noise_projector @ derivatives
    if kind == "stochastic":
        sources = sources @ hermitian(steering) @ precision @ steering @ sources
    num_free = model.directions.num_free
    return 2 / noise * (projected_gram * np.tile(sources.conj(), (num_free, num_free))).real


def _uncorrelated_information(
    steering: np.ndarray, derivatives: np.ndarray, powers: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Return `blind_information` for sources of `powers` (..., K), known to be uncorrelated.

    The Slepian-Bangs formula ``F_ij = tr(R⁻¹·∂_i R·R⁻¹·∂_j R)`` runs over the directions, the
    powers and the noise variance. `precision` is R⁻¹.
    """
    num_ports, num_paths = steering.shape[-2:]
    num_parameters = derivatives.shape[-1]
    num_free = num_parameters // num_paths

    # The derivatives of R, (..., parameters, n, n). That by a direction is p·(d·aᴴ + a·dᴴ).
    one_sided = np.einsum(
        "...k,...mk,...nk->...kmn",
        np.tile(powers, num_free),
        derivatives,
        np.tile(steering.conj(), num_free),
    )
    by_direction = one_sided + hermitian(one_sided)
    by_power = np.einsum("...mk,...nk->...kmn", steering, steering.conj())
    by_noise = np.broadcast_to(np.eye(num_ports), by_power[..., :1, :, :].shape)
    by_parameter = np.concatenate([by_direction, by_power, by_noise], axis=-3)

    whitened = precision[..., None, :, :] @ by_parameter
    information = np.einsum("...imn,...jnm->...ij", whitened, whitened).real
    direction_covariance = invert_information(information)[..., :num_parameters, :num_parameters]
    return invert_information(direction_covariance)


def invert_information(information: np.ndarray) -> np.ndarray:
    """Invert information matrices (..., P, P), and refuse them only if all are singular.

    Otherwise infinite bounds come out as very large ones, so one odd trial cannot stop a study.
    """
    # The parameters have very different units, so each is scaled to an information of 1.
    scale = np.sqrt(np.maximum(diagonal(information), _INFORMATION_FLOOR))
    scales = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(information / scales)
    if (values[..., 0] < _SINGULAR_EIGENVALUE).all():
        raise ValueError(
            "the bound is infinite: these ports cannot identify these paths. Use fewer paths, "
            "paths further apart, or more ports."
        )
    values = np.maximum(values, _EIGENVALUE_FLOOR)
    return (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2) / scales


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonals (..., n) of `matrices` (..., n, n)."""
    return np.einsum("...kk->...k", matrices)

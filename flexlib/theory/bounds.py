"""Cramér-Rao bounds on the angles, and the bound on the NMSE that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array, check_port_sets
from flexlib.arrays.subcarriers import delay_waves
from flexlib.support.checks import as_numbers, check_count, check_name
from flexlib.theory.fisher import (
    DelayTerms,
    PathDirections,
    PathModel,
    blind_information,
    diagonal,
    invert_information,
)

KINDS = ("stochastic", "deterministic", "uncorrelated", "known-symbols")


@dataclass(frozen=True)
class Bound:
    """Lower bounds for unbiased estimators.

    Attributes
    ----------
    angles_deg : ndarray, shape (..., K)
        On the standard deviation of each path's angle.
    nmse, nmse_active : ndarray, shape (...)
        On the NMSE at all ports and at the visited ones. NaN for a blind kind without pilots.
    elevations_deg : ndarray, shape (..., K), or None
        Off a line, where `angles_deg` is about the azimuth.
    directions_deg : ndarray, shape (..., K)
        On the root mean square of the angle between the true and the estimated direction.
    delays : ndarray, shape (..., K), or None
        For OFDM: on the standard deviation of each path's delay, in seconds.
    """

    angles_deg: np.ndarray
    nmse: np.ndarray
    nmse_active: np.ndarray
    elevations_deg: np.ndarray | None = None
    directions_deg: np.ndarray | None = None
    delays: np.ndarray | None = None


def cramer_rao(
    kind: str,
    array: Array,
    angles_deg: ArrayLike,
    gains: ArrayLike,
    noise_variance: ArrayLike,
    *,
    num_snapshots: int,
    num_pilots: int = 0,
    ports: Sequence[int] | Sequence[Sequence[int]] | None = None,
    users: ArrayLike | None = None,
    elevations_deg: ArrayLike | None = None,
    delays: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    occupancy: ArrayLike = 1.0,
) -> Bound:
    """Return the Cramér-Rao bound for paths of unit-power symbols in white noise.

    Parameters
    ----------
    kind : {"stochastic", "deterministic", "uncorrelated", "known-symbols"}
        The first three are blind: Gaussian symbols of unknown covariance, unknown fixed symbols,
        and Gaussian symbols known to be uncorrelated. They bound the angles from the data alone,
        and the NMSE of methods that take nothing but angles from the data. As they ignore the
        alphabet, a cumulant or data-aided method may fall below them. "known-symbols" treats all
        data as pilots, and holds for every unbiased method.
        The blind kinds need one set of ports. The first two need fewer paths than ports, and
        "uncorrelated" one path for each user. Their NMSE joins the data's information on the angles
        with the pilots' on angles and gains. All four are local: they know nothing of sidelobes,
        and a biased estimator can beat them where they exceed 0 dB.
    array : LinearArray, PlanarArray or SpatialArray
        The full array.
    angles_deg, gains : array_like, shape (..., K)
    noise_variance : array_like, shape (...)
    ports : list of int, or list of such lists, optional
        The visited ports; all by default. Several sets share the symbols equally.
    users : array_like, shape (K,), optional
        The user who owns each path. By default each has its own.
    elevations_deg : array_like, shape (..., K)
        Off a line. In space, without them the paths are known to lie on the horizon. So they are
        for level ports if all are 0, where the elevation has no finite bound.
    delays, frequencies : array_like, shapes (..., K) and (F,)
        For OFDM and the kind "known-symbols": in seconds, and in Hz from the carrier. The delays
        are unknown too, the symbols are OFDM symbols, and the NMSE is over all subcarriers.
    occupancy : array_like, shape (U, F), optional
        For OFDM: the share of the symbols in which each user sends on each subcarrier.

    Raises
    ------
    ValueError
        If the bound does not exist for these paths and ports.

    Examples
    --------
    >>> from flexlib import LinearArray
    >>> bound = cramer_rao("stochastic", LinearArray.uniform(4), [-25, -20], [1, 1], 0.1,
    ...                    num_snapshots=2000)
    >>> bound.angles_deg.round(3)
    array([0.455, 0.439])
    """
    check_name("kind of bound", kind, KINDS)
    num_snapshots = check_count("num_snapshots", num_snapshots)
    num_pilots = check_count("num_pilots", num_pilots, minimum=0)
    angles, gains, noise = _check_paths(angles_deg, gains, noise_variance)
    num_paths = angles.shape[-1]
    owners = _check_users(users, num_paths)
    port_sets = check_port_sets(range(len(array)) if ports is None else ports, len(array))
    directions = PathDirections(array, angles, _check_elevations(elevations_deg, array))
    delay_terms = None
    if delays is not None or frequencies is not None:
        delay_terms = _delay_terms(kind, angles.shape, owners, delays, frequencies, occupancy)
    model = PathModel(array, directions, gains, owners, delay_terms)

    information_per_symbol = model.information_per_known_symbol(port_sets, noise)
    of_directions = np.s_[..., : model.num_direction_parameters, : model.num_direction_parameters]
    if kind == "known-symbols":
        covariance = invert_information((num_snapshots + num_pilots) * information_per_symbol)
        direction_covariance = covariance[of_directions]
    else:
        _check_blind(kind, port_sets, owners)
        data_information = num_snapshots * blind_information(kind, model, port_sets[0], noise)
        direction_covariance = invert_information(data_information)
        covariance = None  # Without pilots, nothing tells the gains.
        if num_pilots:
            information = num_pilots * information_per_symbol
            information[of_directions] += data_information
            covariance = invert_information(information)

    deviations = directions.deviations_deg(direction_covariance)
    delay_deviations = None
    if covariance is None:
        nmse, nmse_active = np.full((2, *deviations.azimuth.shape[:-1]), np.nan)
    else:
        nmse = model.nmse(covariance, np.arange(len(array)))
        nmse_active = model.nmse(covariance, np.unique(np.concatenate(port_sets)))
        if delay_terms is not None:
            delay_deviations = np.sqrt(diagonal(covariance)[..., -num_paths:])
    return Bound(
        angles_deg=deviations.azimuth,
        nmse=nmse,
        nmse_active=nmse_active,
        elevations_deg=deviations.elevation,
        directions_deg=deviations.direction,
        delays=delay_deviations,
    )


def _check_paths(
    angles_deg: ArrayLike, gains: ArrayLike, noise_variance: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arguments as arrays: angles and gains (..., K), and the noise (..., 1, 1)."""
    angles, gains = np.broadcast_arrays(
        as_numbers("angles_deg", angles_deg), as_numbers("gains", gains)
    )
    noise = as_numbers("noise_variance", noise_variance)[..., None, None]
    are_paths_valid = angles.ndim > 0 and np.isfinite(angles + gains).all() and gains.all()
    if not (are_paths_valid and (noise > 0).all()):
        raise ValueError(
            "a bound needs lists of finite angles and nonzero gains, and noise above 0."
        )
    return angles, gains, noise


def _check_users(users: ArrayLike | None, num_paths: int) -> np.ndarray:
    """Return the user (K,) who owns each path. By default each path has its own."""
    owners = np.arange(num_paths) if users is None else as_numbers("users", users)
    if owners.shape != (num_paths,):
        raise ValueError(
            f"users must name the owner of each of the {num_paths} paths, not {users!r}."
        )
    return owners


def _check_elevations(elevations_deg: ArrayLike | None, array: Array) -> np.ndarray | None:
    """Return the elevations as an array. A line takes none, and only space may do without."""
    is_missing = array.dimensions == 2 and elevations_deg is None
    is_surplus = array.dimensions == 1 and elevations_deg is not None
    if is_missing or is_surplus:
        raise ValueError("a plane's bound needs elevations_deg, and a line's takes none.")
    return None if elevations_deg is None else as_numbers("elevations_deg", elevations_deg)


def _delay_terms(
    kind: str,
    shape: tuple[int, ...],
    owners: np.ndarray,
    delays: ArrayLike | None,
    frequencies: ArrayLike | None,
    occupancy: ArrayLike,
) -> DelayTerms:
    """Check the arguments for OFDM, and return how the paths (`shape`) vary over frequency."""
    if kind != "known-symbols":
        raise ValueError(f"the {kind} bound is for one subcarrier. Use the known-symbols bound.")
    if delays is None or frequencies is None:
        raise ValueError("a bound over subcarriers needs both delays and frequencies.")
    delays = as_numbers("delays", delays)
    frequencies = as_numbers("frequencies", frequencies)
    is_band = frequencies.ndim == 1 and len(np.unique(frequencies)) >= 2
    if not (is_band and np.isfinite(frequencies).all()):
        raise ValueError("frequencies must list at least two subcarriers, in Hz from the carrier.")
    if delays.shape not in (shape, shape[-1:]) or not np.isfinite(delays).all():
        raise ValueError(f"delays must be finite and have the shape of the angles, {shape}.")

    users, user_of_path = np.unique(owners, return_inverse=True)
    occupancy = as_numbers("occupancy", occupancy)
    full_shape = (len(users), len(frequencies))
    if occupancy.shape not in ((), full_shape[1:], full_shape) or not (occupancy >= 0).all():
        raise ValueError(f"occupancy must have the shape {full_shape}, and no value below 0.")

    waves = delay_waves(frequencies.astype(float), np.broadcast_to(delays, shape).astype(float))
    return DelayTerms(
        waves=waves,
        derivatives=-2j * np.pi * frequencies[:, None] * waves,
        occupancy=np.broadcast_to(occupancy, full_shape)[user_of_path].T,
    )


def _check_blind(kind: str, port_sets: list[tuple[int, ...]], owners: np.ndarray) -> None:
    """Refuse the ports and paths for which a blind `kind` of bound does not exist."""
    num_paths = len(owners)
    num_ports = len(port_sets[0])
    if len(port_sets) > 1:
        raise ValueError(f"the {kind} bound is for one port set. Use the known-symbols bound.")
    if kind == "uncorrelated" and len(np.unique(owners)) < num_paths:
        raise ValueError("the uncorrelated bound excludes coherent paths. Use the stochastic one.")
    if kind != "uncorrelated" and num_paths >= num_ports:
        raise ValueError(
            f"the {kind} bound needs fewer paths than ports, not {num_paths} on {num_ports}. Use "
            "the uncorrelated or the known-symbols bound."
        )

"""Cramér-Rao bounds on the angles, and the bound on the NMSE that follows from them.

Information is worked out for the sines of the angles, which stays finite at endfire.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.linear import LinearArray, check_ports, path_jacobian, steer
from flexlib.support.batching import abs2, hermitian
from flexlib.support.checks import as_numbers, check_count, check_name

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
    """

    angles_deg: np.ndarray
    nmse: np.ndarray
    nmse_active: np.ndarray


def cramer_rao(
    kind: str,
    array: LinearArray,
    angles_deg: ArrayLike,
    gains: ArrayLike,
    noise_variance: ArrayLike,
    *,
    num_snapshots: int,
    num_pilots: int = 0,
    ports: Sequence[int] | Sequence[Sequence[int]] | None = None,
    users: ArrayLike | None = None,
) -> Bound:
    """The Cramér-Rao bound for paths of unit-power symbols in white noise.

    Parameters
    ----------
    kind : {"stochastic", "deterministic", "uncorrelated", "known-symbols"}
        The first three are blind: Gaussian symbols of unknown covariance, unknown fixed symbols,
        and Gaussian symbols known to be uncorrelated. They bound the angles from the data alone,
        and the NMSE of methods that take nothing but angles from the data. As they ignore the
        alphabet, a cumulant or data-aided method may fall below them. "known-symbols" treats all
        data as pilots, and holds for every unbiased method.
    array : LinearArray
        The full array.
    angles_deg, gains : array_like, shape (..., K)
    noise_variance : array_like, shape (...)
    ports : list of int, or list of such lists, optional
        The visited ports; all by default. Several sets share the symbols equally.
    users : array_like, shape (K,), optional
        The user who owns each path. By default each has its own.

    Raises
    ------
    ValueError
        If the bound does not exist for these paths and ports.

    Examples
    --------
    >>> bound = cramer_rao("stochastic", LinearArray.uniform(4), [-25, -20], [1, 1], 0.1,
    ...                    num_snapshots=2000)
    >>> bound.angles_deg.round(3)
    array([0.455, 0.439])
    """
    check_name("kind of bound", kind, KINDS)
    num_snapshots = check_count("num_snapshots", num_snapshots)
    num_pilots = check_count("num_pilots", num_pilots, minimum=0)
    angles, gains = np.broadcast_arrays(
        as_numbers("angles_deg", angles_deg), as_numbers("gains", gains)
    )
    noise = as_numbers("noise_variance", noise_variance)[..., None, None]
    if not angles.ndim or not (
        (noise > 0).all() and np.isfinite(angles + gains).all() and gains.all()
    ):
        raise ValueError(
            "a bound needs lists of finite angles and nonzero gains, and noise above 0."
        )
    count = angles.shape[-1]
    owners = np.arange(count) if users is None else as_numbers("users", users)
    if owners.shape != (count,):
        raise ValueError(f"users must name the owner of each of the {count} paths, not {users!r}.")
    listed = range(array.num_ports) if ports is None else ports
    sets = [check_ports(s, array.num_ports) for s in (listed if np.ndim(listed[0]) else [listed])]
    sines, same_user = np.sin(np.radians(angles)), owners[:, None] == owners

    def sensitivity(ports: np.ndarray) -> np.ndarray:
        jacobian = path_jacobian(array.positions[ports], sines, gains)
        return (hermitian(jacobian) @ jacobian).real * np.tile(same_user, (3, 3))

    per_symbol = 2 / noise * sensitivity(np.concatenate(sets)) / len(sets)
    if kind == "known-symbols":
        information = (num_snapshots + num_pilots) * per_symbol
        angle_covariance = _inverse(information)[..., :count, :count]
    else:
        positions = array.positions[list(sets[0])]
        _check_blind(kind, len(sets), len(positions), same_user)
        sources = gains[..., :, None] * gains[..., None, :].conj() * same_user
        blind = num_snapshots * _blind_information(kind, positions, sines, sources, noise)
        angle_covariance, information = _inverse(blind), num_pilots * per_symbol
        information[..., :count, :count] += blind
    deviation = np.sqrt(np.einsum("...kk->...k", angle_covariance)) / np.cos(np.radians(angles))
    if kind != "known-symbols" and not num_pilots:
        return Bound(np.degrees(deviation), *np.full((2, *deviation.shape[:-1]), np.nan))

    covariance, errors = _inverse(information), []
    for scored in (np.arange(array.num_ports), np.unique(np.concatenate(sets))):
        channel = steer(array.positions[scored], sines) @ (
            gains[..., None] * (owners[:, None] == np.unique(owners))
        )
        errors.append(
            (covariance * sensitivity(scored)).sum((-2, -1)) / abs2(channel).sum((-2, -1))
        )
    return Bound(np.degrees(deviation), *errors)


def _check_blind(kind: str, num_sets: int, num_ports: int, same_user: np.ndarray) -> None:
    count = len(same_user)
    if num_sets > 1:
        raise ValueError(f"the {kind} bound is for one port set. Use the known-symbols bound.")
    if kind == "uncorrelated" and same_user.sum() > count:
        raise ValueError("the uncorrelated bound excludes coherent paths. Use the stochastic one.")
    if kind != "uncorrelated" and count >= num_ports:
        raise ValueError(
            f"the {kind} bound needs fewer paths than ports, not {count} on {num_ports}. Use the "
            "uncorrelated or the known-symbols bound."
        )


def _blind_information(
    kind: str, positions: np.ndarray, sines: np.ndarray, sources: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """One snapshot's information on the sines, with the other unknowns eliminated."""
    vectors, identity = steer(positions, sines), np.eye(len(positions))
    slopes = 2j * np.pi * positions[:, None] * vectors
    inverse = np.linalg.inv(vectors @ sources @ hermitian(vectors) + noise * identity)
    if kind != "uncorrelated":
        outside = hermitian(slopes) @ (identity - vectors @ np.linalg.pinv(vectors)) @ slopes
        if kind == "stochastic":
            sources = sources @ hermitian(vectors) @ inverse @ vectors @ sources
        return 2 / noise * (outside * sources.conj()).real
    # The Slepian-Bangs formula, over the sines, the powers and the noise variance.
    count, powers = sines.shape[-1], np.einsum("...kk->...k", sources).real
    by_sine = np.einsum("...k,...mk,...nk->...kmn", powers, slopes, vectors.conj())
    by_power = np.einsum("...mk,...nk->...kmn", vectors, vectors.conj())
    by_noise = np.broadcast_to(identity, by_power[..., :1, :, :].shape)
    changes = np.concatenate([by_sine + hermitian(by_sine), by_power, by_noise], axis=-3)
    scaled = inverse[..., None, :, :] @ changes
    fisher = np.einsum("...imn,...jnm->...ij", scaled, scaled).real
    return _inverse(_inverse(fisher)[..., :count, :count])


def _inverse(information: np.ndarray) -> np.ndarray:
    """Infinite bounds come out as very large ones, so that one odd trial cannot stop a study."""
    scale = np.sqrt(np.maximum(np.einsum("...kk->...k", information), 1e-300))
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(information / outer)
    if (values[..., 0] < 1e-14).all():
        raise ValueError(
            "the bound is infinite: these ports cannot identify these paths. Use fewer paths, "
            "paths further apart, or more ports."
        )
    return (vectors / np.maximum(values, 1e-15)[..., None, :]) @ vectors.swapaxes(-1, -2) / outer

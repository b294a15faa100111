"""The known-symbol Cramér-Rao bound for a channel between two arrays.

The channel is ``H = Σ_k g_k·a_k·b_kᵀ``, with a steering vector at each end. Its derivative by any
parameter is again a receive vector times a transmit vector. So the Gram matrix of the derivatives
over all pairs of ports is the product, entry by entry, of one small Gram matrix for each end.
"""

from typing import NamedTuple

import numpy as np

from flexlib.support.batching import abs2, hermitian
from flexlib.theory.fisher import PathDirections, invert_information


class PathEnd(NamedTuple):
    """One end's ports at `coordinates` (N, d), and the `directions` of K paths in B trials."""

    coordinates: np.ndarray
    directions: PathDirections


class ObservedPairs(NamedTuple):
    """The ports (B or 1, S) of each measured pair, and the `energy` (S,) that was sent on it."""

    receive: np.ndarray
    transmit: np.ndarray
    energy: np.ndarray


class PairBound(NamedTuple):
    """Bounds on the NMSE (B,) over all pairs, and over the measured ones."""

    nmse: np.ndarray
    nmse_active: np.ndarray


def pair_bound(
    receiver: PathEnd,
    transmitter: PathEnd,
    gains: np.ndarray,
    noise_variance: np.ndarray,
    pairs: ObservedPairs,
) -> PairBound:
    """Return the bound for paths of these `gains` (B, K), in noise of a `noise_variance` (B,).

    Paths that have the same direction at an end are known to share it, as in a full response
    matrix. The symbols of different transmit antennas are orthogonal.
    """
    receive, transmit = _jacobian_factors(receiver, transmitter, gains)
    trials = np.arange(len(gains))[:, None]
    observed = receive[trials, pairs.receive] * transmit[trials, pairs.transmit]
    gram = hermitian(observed) @ (pairs.energy[:, None] * observed)
    information = 2 / noise_variance[:, None, None] * gram.real
    covariance = _tied_covariance(information, _ties(receiver, transmitter))

    num_paths = gains.shape[-1]
    of_gains = slice(-2 * num_paths, -num_paths)  # These columns are the paths' own waves.

    def nmse(gram: np.ndarray) -> np.ndarray:
        power = np.einsum("bk,bkl,bl->b", gains.conj(), gram[:, of_gains, of_gains], gains).real
        return (covariance * gram.real).sum(axis=(1, 2)) / power

    visited = observed * _is_first(pairs.receive * transmit.shape[1] + pairs.transmit)[..., None]
    return PairBound(
        nmse=nmse((hermitian(receive) @ receive) * (hermitian(transmit) @ transmit)),
        nmse_active=nmse(hermitian(visited) @ visited),
    )


def _jacobian_factors(
    receiver: PathEnd, transmitter: PathEnd, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors (B, N, P) and (B, N_t, P) of the derivatives by the P parameters.

    They come in groups of K: the arrival's coordinates, the departure's, and the gain's two parts.
    """
    arrival, by_arrival = receiver.directions.steering_and_derivatives(receiver.coordinates)
    departure, by_departure = transmitter.directions.steering_and_derivatives(
        transmitter.coordinates
    )
    gains = gains[:, None]
    receive = [by_arrival, *[gains * arrival] * transmitter.directions.num_free]
    transmit = [*[gains * departure] * receiver.directions.num_free, by_departure]
    return (
        np.concatenate([*receive, arrival, 1j * arrival], axis=-1),
        np.concatenate([*transmit, departure, departure], axis=-1),
    )


def _ties(receiver: PathEnd, transmitter: PathEnd) -> np.ndarray:
    """Return (B, P), for each parameter, the first one that is known to equal it."""
    groups = []
    for end in (receiver, transmitter):
        cosines = end.directions.cosines
        is_same = abs2(cosines[:, :, None] - cosines[:, None]).sum(axis=-1) == 0
        groups += [is_same.argmax(axis=-1)] * end.directions.num_free
    num_paths = groups[0].shape[-1]
    groups += [np.broadcast_to(np.arange(num_paths), groups[0].shape)] * 2
    return np.concatenate([first + num_paths * index for index, first in enumerate(groups)], axis=1)


def _tied_covariance(information: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Invert the `information` (B, P, P) on parameters that copy those at `ties` (B, P)."""
    identity = np.eye(ties.shape[-1])
    copies = identity[ties]
    # A parameter that copies another drops out. Any information on it keeps the matrix regular.
    is_dropped = ~copies.any(axis=1)
    tied = copies.mT @ information @ copies + identity * is_dropped[:, None]
    return copies @ invert_information(tied) @ copies.mT


def _is_first(labels: np.ndarray) -> np.ndarray:
    """Tell which of the `labels` (B, S) appear in their row for the first time."""
    is_first = np.zeros(labels.shape, dtype=bool)
    for flags, row in zip(is_first, labels, strict=True):
        flags[np.unique(row, return_index=True)[1]] = True
    return is_first

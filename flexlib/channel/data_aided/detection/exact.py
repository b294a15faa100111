"""The exact posterior of the symbols: for Gaussian ones, and for vectors that can be listed."""

from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    outer_sums,
    relative_likelihoods,
    symbol_precision,
)
from flexlib.support.batching import hermitian


def detect_gaussian(snapshots: Snapshots) -> Detection:
    """Detect symbols s ~ CN(0, I) by linear MMSE.

    With this prior, equation (8) of docs/data-aided.md is a Gaussian, and ::

        Cov[s] = (HᴴH/σ² + I)⁻¹,      E[s] = Cov[s]·Hᴴy/σ²,
        log p(y | H) − log p(y | noise alone) = yᴴH·E[s]/σ² + log det Cov[s].

    So all sums follow from ``Σ y·yᴴ``. Such symbols look the same when rotated, and show no drift.
    """
    y, channel, noise, _, _ = snapshots
    num_blocks, _, num_snapshots = y.shape
    precision = symbol_precision(channel, noise)
    error_covariance = np.linalg.inv(precision)
    combiner = error_covariance @ hermitian(channel) / noise
    sample_gram = outer_sums(y, y)
    cross = sample_gram @ hermitian(combiner)
    soft_gram = combiner @ cross
    explained_energy = np.vecdot(channel / noise, cross).real.sum(axis=1)
    sums = SymbolSums(
        cross=cross,
        gram=soft_gram + num_snapshots * error_covariance,
        soft_gram=soft_gram,
        drift=np.zeros_like(cross),
        log_ratio=explained_energy - num_snapshots * np.linalg.slogdet(precision).logabsdet,
        count=np.full(num_blocks, num_snapshots),
        lost=np.zeros_like(sample_gram),
    )
    return Detection(sums, lambda: combiner @ y)


class _LinearForm(NamedTuple):
    """The log likelihood of each symbol vector s, over that of noise alone, as a linear form.

    It is ``(‖y‖² − ‖y − H·s‖²)/σ² = 2·Re(featuresᴴ·statistics) − energy``.

    Attributes
    ----------
    features : ndarray, shape (Q, F)
        What depends on the vector alone. The first U features are its symbols.
    statistics : ndarray, shape (B, F, T)
        What depends on the snapshot alone. The first U are the matched filter's outputs.
    energies : ndarray, shape (B, Q)
        The part of ``‖H·s‖²/σ²`` that is the same in all snapshots.
    """

    features: np.ndarray
    statistics: np.ndarray
    energies: np.ndarray


class _VectorPosterior(NamedTuple):
    """The posterior over Q symbol vectors, whose probabilities are ``weights·normalisers``.

    Attributes
    ----------
    weights, normalisers : ndarray, shapes (B, Q, T) and (B, 1, T)
        They stay apart, since it is cheaper to normalise the sums than the weights.
    feature_means : ndarray, shape (B, F, T)
        The posterior means of the features of a `_LinearForm`.
    log_ratio : ndarray, shape (B,)
        As in `SymbolSums`.
    """

    weights: np.ndarray
    normalisers: np.ndarray
    feature_means: np.ndarray
    log_ratio: np.ndarray


def detect_by_enumeration(snapshots: Snapshots, vectors: np.ndarray) -> Detection:
    """Sum equation (8) of docs/data-aided.md over all symbol `vectors` (Q, U).

    It works in the precision of the samples.
    """
    if snapshots.rotations is not None:
        return _detect_rotated_vectors(snapshots, snapshots.rotations, vectors)
    matched, channel_gram = _matched_filter(snapshots)
    form = _LinearForm(vectors, matched, _energies(vectors, channel_gram))
    posterior = _vector_posterior(form)
    means = posterior.feature_means
    gram, lagged_gram = _symbol_grams(posterior, vectors, snapshots.lags)
    sums = SymbolSums.from_moments(snapshots, means, gram, lagged_gram, posterior.log_ratio)
    return Detection(sums, lambda: means)


def _detect_rotated_vectors(
    snapshots: Snapshots, rotations: np.ndarray, vectors: np.ndarray
) -> Detection:
    """Enumerate `vectors` (Q, U) whose symbols the frequency offsets turn by `rotations` (B, U, T).

    The cross terms of ``‖H·s‖²`` then change with time. So the product ``sᵤ·sᵥ*`` of each pair of
    users u < v becomes a further feature, and only the users' separate energies stay constant.
    """
    num_users = vectors.shape[1]
    first, second = np.triu_indices(num_users, 1)
    pair_rotations = rotations[:, first] * rotations[:, second].conj()
    pair_features = vectors[:, first] * vectors[:, second].conj()

    matched, channel_gram = _matched_filter(snapshots)
    pair_gram = channel_gram[:, first, second, None].astype(matched.dtype)
    pair_statistics = -pair_gram * pair_rotations.conj()
    form = _LinearForm(
        features=np.hstack([vectors, pair_features]),
        statistics=np.concatenate([matched * rotations.conj(), pair_statistics], axis=1),
        energies=_energies(vectors, channel_gram * np.eye(num_users)),
    )
    posterior = _vector_posterior(form)
    means = posterior.feature_means[:, :num_users] * rotations
    pair_means = posterior.feature_means[:, num_users:] * pair_rotations

    # Rotations leave the diagonals as they are. The other entries are sums of the pairs' means.
    gram, lagged_gram = _symbol_grams(posterior, vectors, snapshots.lags)
    pair_sums = pair_means.sum(axis=2)
    gram[:, first, second] = pair_sums
    gram[:, second, first] = pair_sums.conj()
    lagged_pair_sums = np.matvec(pair_means, snapshots.lags)
    lagged_gram[:, first, second] = lagged_pair_sums
    lagged_gram[:, second, first] = lagged_pair_sums.conj()
    sums = SymbolSums.from_moments(snapshots, means, gram, lagged_gram, posterior.log_ratio)
    return Detection(sums, lambda: means)


def _matched_filter(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Hᴴy/σ²`` (B, U, T) in the precision of y, and ``HᴴH/σ²`` (B, U, U)."""
    adjoint = hermitian(snapshots.channel) / snapshots.noise
    matched = adjoint.astype(snapshots.y.dtype) @ snapshots.y
    return matched, adjoint @ snapshots.channel


def _energies(vectors: np.ndarray, channel_gram: np.ndarray) -> np.ndarray:
    """Return ``sᴴ·channel_gram·s`` (B, Q) for each s of the `vectors` (Q, U)."""
    return np.vecdot(vectors, vectors @ channel_gram.mT).real


def _vector_posterior(form: _LinearForm) -> _VectorPosterior:
    """Weigh every symbol vector in every snapshot, by two real matrix products with one table.

    The table's columns are the features' real parts, their imaginary parts, and ones. In the first
    product the last column carries the energies, and in the second it sums the weights.
    """
    features, statistics, energies = form
    num_vectors, num_features = features.shape
    num_blocks, _, num_snapshots = statistics.shape
    real_type = statistics.real.dtype
    table = np.hstack([features.real, features.imag, np.ones((num_vectors, 1))], dtype=real_type)

    coefficients = np.repeat(2 * table[None], num_blocks, axis=0)
    coefficients[..., -1] = -energies
    ones = np.ones((num_blocks, 1, num_snapshots), real_type)
    weights, peak = relative_likelihoods(
        coefficients @ np.concatenate([statistics.real, statistics.imag, ones], axis=1)
    )
    weights = weights.astype(real_type, copy=False)

    weighted_sums = table.T @ weights
    normalisers = 1 / weighted_sums[:, -1:]
    feature_means = np.empty_like(statistics)
    np.multiply(weighted_sums[:, :num_features], normalisers, out=feature_means.real)
    np.multiply(weighted_sums[:, num_features:-1], normalisers, out=feature_means.imag)
    log_mean_likelihoods = peak - np.log(normalisers * num_vectors)
    log_ratio = log_mean_likelihoods.sum(axis=(1, 2), dtype=float)
    return _VectorPosterior(weights, normalisers, feature_means, log_ratio)


def _symbol_grams(
    posterior: _VectorPosterior, vectors: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Σ E[s·sᴴ]`` and ``Σ τ·E[s·sᴴ]`` (B, U, U), for `vectors` s without rotations.

    Each vector's probabilities are summed over the snapshots first, plain and times the `lags` τ.
    """
    normalisers = posterior.normalisers
    time_weights = np.concatenate([normalisers, normalisers * lags[:, None]], axis=1)
    totals = time_weights @ posterior.weights.mT
    gram = (vectors.T * totals[:, None, 0]) @ vectors.conj()
    lagged_gram = (vectors.T * totals[:, None, 1]) @ vectors.conj()
    return gram, lagged_gram

"""The exact posterior of the symbols: for a Gaussian alphabet, and for one that can be listed."""

import math

import numpy as np

from flexlib.channel.data_aided.detection.sums import (
    Snapshots,
    SymbolSums,
    likelihoods,
    symbol_precision,
)
from flexlib.support.batching import hermitian


def detect_gaussian(given: Snapshots) -> SymbolSums:
    """Linear MMSE. Gaussian symbols look the same however they are rotated, so show no drift."""
    precision = symbol_precision(given.channel, given.noise)
    errors, matched = np.linalg.inv(precision), hermitian(given.channel) / given.noise @ given.y
    soft, length = errors @ matched, matched.shape[2]
    log_ratio = np.vecdot(matched, soft).real.sum(axis=1) - length * np.linalg.slogdet(precision)[1]
    sums = SymbolSums.of(given, soft, (length * errors, errors), log_ratio)
    sums.gram += sums.soft_gram
    sums.drift[:] = 0
    return sums


def enumerate_vectors(given: Snapshots, vectors: np.ndarray) -> SymbolSums:
    """Over all symbol `vectors` (Q, U).

    A vector's log likelihood is linear in its symbols and in their products, so it is one matrix
    product of a table of those with the snapshots' parts.
    """
    y, channel, noise, lags, rotations = given
    num_users, adjoint = vectors.shape[1], hermitian(channel) / noise
    parts, overlaps, table = adjoint @ y, adjoint @ channel, vectors
    if rotations is not None:  # The users' overlaps then change with time too.
        first, second = np.triu_indices(num_users, 1)
        relative = rotations[:, first] * rotations[:, second].conj()
        pairs = -overlaps[:, first, second, None] * relative.conj()
        parts = np.concatenate([parts * rotations.conj(), pairs], axis=1)
        table = np.hstack([vectors, vectors[:, first] * vectors[:, second].conj()])
        overlaps = overlaps * np.eye(num_users)
    columns = np.hstack([table.real, table.imag, np.ones((len(table), 1))])
    slopes = np.repeat(2 * columns[None], len(y), axis=0)
    slopes[..., -1] = -np.vecdot(vectors, vectors @ overlaps.mT).real
    ones = np.ones((len(y), 1, y.shape[2]))
    weights, top = likelihoods(slopes @ np.concatenate([parts.real, parts.imag, ones], axis=1))
    moments = columns.T @ weights
    norms, means = 1 / moments[:, -1:], np.empty(parts.shape, dtype=complex)
    log_ratio = (top - np.log(norms)).sum(axis=(1, 2)) - y.shape[2] * math.log(len(vectors))
    means.real, means.imag = np.split(moments[:, :-1] * norms, 2, axis=1)
    totals = weights @ np.concatenate([norms, norms * lags[:, None]], axis=1).mT
    plain, lagged = ((vectors.T * totals[:, None, :, k]) @ vectors.conj() for k in (0, 1))
    if rotations is not None:
        products, means = means[:, num_users:] * relative, means[:, :num_users] * rotations
        for gram, pair in [(plain, products.sum(axis=2)), (lagged, np.matvec(products, lags))]:
            gram[:, first, second], gram[:, second, first] = pair, pair.conj()
    return SymbolSums.of(given, means, (plain, lagged), log_ratio)

"""The exact posterior of the symbols: for a Gaussian alphabet, and for one that can be listed."""

import numpy as np

from flexlib.channel.data_aided.detection.sums import (
    Detection,
    Snapshots,
    SymbolSums,
    likelihoods,
    outer_sums,
    symbol_precision,
)
from flexlib.support.batching import hermitian


def detect_gaussian(given: Snapshots) -> Detection:
    """Detect by linear MMSE. Gaussian symbols look the same when rotated, so they show no drift."""
    y, channel, noise, _, _ = given
    count, _, length = y.shape
    precision = symbol_precision(channel, noise)
    errors = np.linalg.inv(precision)
    combiner = errors @ hermitian(channel) / noise
    outer = outer_sums(y, y)
    cross = outer @ hermitian(combiner)
    explained = np.vecdot(channel / noise, cross).real.sum(axis=1)
    soft_gram = combiner @ cross
    sums = SymbolSums(
        cross=cross,
        gram=soft_gram + length * errors,
        soft_gram=soft_gram,
        drift=np.zeros_like(cross),
        log_ratio=explained - length * np.linalg.slogdet(precision)[1],
        count=np.full(count, length),
        lost=np.zeros_like(outer),
    )
    return Detection(sums, lambda: combiner @ y)


def enumerate_vectors(given: Snapshots, vectors: np.ndarray) -> Detection:
    """Over all symbol `vectors` (Q, U).

    A vector's log likelihood is linear in its symbols and in their products, so it is one matrix
    product of a table of those with the snapshots' parts. It works in their precision.
    """
    y, channel, noise, lags, rotations = given
    num_users, adjoint = vectors.shape[1], hermitian(channel) / noise
    parts, overlaps, table = adjoint.astype(y.dtype) @ y, adjoint @ channel, vectors
    if rotations is not None:  # The users' overlaps then change with time too.
        first, second = np.triu_indices(num_users, 1)
        relative = rotations[:, first] * rotations[:, second].conj()
        pairs = -overlaps[:, first, second, None].astype(y.dtype) * relative.conj()
        parts = np.concatenate([parts * rotations.conj(), pairs], axis=1)
        table = np.hstack([vectors, vectors[:, first] * vectors[:, second].conj()])
        overlaps = overlaps * np.eye(num_users)
    real, size = y.real.dtype, table.shape[1]
    columns = np.hstack([table.real, table.imag, np.ones((len(table), 1))], dtype=real)
    slopes = np.repeat(2 * columns[None], len(y), axis=0)
    slopes[..., -1] = -np.vecdot(vectors, vectors @ overlaps.mT).real
    ones = np.ones((len(y), 1, y.shape[2]), real)
    weights, top = likelihoods(slopes @ np.concatenate([parts.real, parts.imag, ones], axis=1))
    weights = weights.astype(real, copy=False)
    moments = columns.T @ weights
    norms, means = 1 / moments[:, -1:], np.empty_like(parts)
    log_ratio = (top - np.log(norms * len(vectors))).sum(axis=(1, 2), dtype=float)
    np.multiply(moments[:, :size], norms, out=means.real)
    np.multiply(moments[:, size:-1], norms, out=means.imag)
    totals = np.concatenate([norms, norms * lags[:, None]], axis=1) @ weights.mT
    plain, lagged = ((vectors.T * totals[:, None, k]) @ vectors.conj() for k in (0, 1))
    if rotations is not None:
        products, means = means[:, num_users:] * relative, means[:, :num_users] * rotations
        for gram, pair in [(plain, products.sum(axis=2)), (lagged, np.matvec(products, lags))]:
            gram[:, first, second], gram[:, second, first] = pair, pair.conj()
    return Detection(SymbolSums.of(given, means, (plain, lagged), log_ratio), lambda: means)

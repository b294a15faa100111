"""The share of Gray-coded bits in error, with hard decisions after the combiner.

The noise is integrated exactly, and so are the other users' symbols while they are few.
"""

import itertools
from typing import Any

import numpy as np
from scipy.special import ndtr

from flexlib.frame.modulation import alphabet
from flexlib.metrics.link import equalised_link
from flexlib.metrics.measures import Metric
from flexlib.support.batching import slices

_MAX_VECTORS = 1024


def ber(estimate: Any, truth: Any) -> np.ndarray:
    points = alphabet(truth.modulation)
    if points is None or not isinstance(truth.modulation, str):
        raise ValueError("the metric ber needs a modulation with bits: bpsk, qpsk, 8psk or a QAM.")
    gains, noise = (x.reshape(-1, *x.shape[2:]) for x in equalised_link(estimate, truth))
    sent, shares = _symbol_vectors(points, gains.shape[1]), np.empty(len(gains))
    count_errors = _psk8_errors if len(points) == 8 else _qam_errors
    for part in slices(len(gains), 2**17 // sent.size):
        errors = count_errors(points, sent, gains[part] @ sent, np.sqrt(noise[part] / 2)[..., None])
        shares[part] = errors.mean(axis=(1, 2)) / np.log2(len(points))
    return shares.reshape(len(truth.channel), -1).mean(axis=1)


def _symbol_vectors(points: np.ndarray, num_users: int) -> np.ndarray:
    if len(points) ** num_users <= _MAX_VECTORS:
        return np.array(list(itertools.product(points, repeat=num_users))).T
    shuffler, column = np.random.RandomState(0), np.resize(points, _MAX_VECTORS)
    return np.array([shuffler.permutation(column) for _ in range(num_users)])


def _qam_errors(
    points: np.ndarray, sent: np.ndarray, heard: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """On each axis, passing a further threshold adds a wrong bit or takes one away."""
    errors = np.zeros(heard.shape)
    for axis in (np.real, np.imag):
        levels = np.unique(axis(points).round(12))
        index = np.abs(axis(sent)[..., None] - levels).argmin(axis=2)
        codes = np.arange(len(levels)) ^ (np.arange(len(levels)) >> 1)
        wrong = np.bitwise_count(codes[index][..., None] ^ codes).astype(int)
        for step, threshold in enumerate((levels[1:] + levels[:-1]) / 2):
            away = np.where(index <= step, 1, -1)
            passed = ndtr(away * (axis(heard) - threshold) / deviation)
            errors += away * (wrong[..., step + 1] - wrong[..., step]) * passed
    return errors


def _psk8_errors(
    _: np.ndarray, sent: np.ndarray, heard: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """Two bits are the sides of two crossed axes, and the third is the parity of two more."""
    turns = np.exp(1j * np.pi * np.array([1, 5, 3, 7]) / 8)
    a, b, c, d = (ndtr(-np.sign((sent * t).real) * (heard * t).real / deviation) for t in turns)
    return a + b + c * (1 - d) + d * (1 - c)


METRIC = Metric(
    label="Bit error rate",
    function=ber,
    statistic="positive_mean",
    scale="probability",
    perfect=True,
)

"""The share of Gray-coded bits in error, with hard decisions after the combiner.

The noise is integrated exactly, and so are the other users' symbols while they are few.
"""

import itertools
from typing import Any

import numpy as np
from scipy.special import ndtr

from flexlib.frame.modulation import alphabet
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS, Receiver, link_seconds
from flexlib.support.batching import slices
from flexlib.support.method import Workload

# Up to so many combinations of the users' symbols are all tried. Beyond, so many are sampled.
_MAX_VECTORS = 1024
# Limits the memory: so many symbols are equalised at once.
_SYMBOLS_PER_PIECE = 2**17


def ber(
    estimate: Any,
    truth: Any,
    *,
    min_spacing: float | None = None,
    ports: Any = None,
    user: int | None = None,
) -> np.ndarray:
    """Return each trial's expected bit error rate (B,), over a `Receiver`'s users and the band."""
    points = alphabet(truth.modulation)
    if points is None or not isinstance(truth.modulation, str):
        raise ValueError("the metric ber needs a modulation with bits: bpsk, qpsk, 8psk or a QAM.")
    bits_per_symbol = np.log2(len(points))

    # Each subcarrier of each trial is a link of its own.
    receiver = Receiver(estimate, truth, min_spacing, ports, user)
    link = receiver.link(receiver.choose_ports())
    num_users = link.noise.shape[-1]
    gains = link.gains.reshape(-1, num_users, num_users)
    noise = link.noise.reshape(-1, num_users)

    sent = _symbol_vectors(points, num_users)
    error_rates = np.empty(len(gains))
    for part in slices(len(gains), _SYMBOLS_PER_PIECE // sent.size):
        noiseless = gains[part] @ sent
        deviation = np.sqrt(noise[part] / 2)[..., None]
        if len(points) == 8:
            wrong_bits = _psk8_wrong_bits(sent, noiseless, deviation)
        else:
            wrong_bits = _qam_wrong_bits(points, sent, noiseless, deviation)
        error_rates[part] = wrong_bits[:, receiver.users].mean(axis=(1, 2)) / bits_per_symbol
    return error_rates.reshape(len(truth.channel), -1).mean(axis=1)


def _symbol_vectors(points: np.ndarray, num_users: int) -> np.ndarray:
    """Return the combinations (U, V) of the users' symbols that the errors are averaged over.

    If there are too many, they are a fixed sample in which a user sends each point equally often.
    """
    if len(points) ** num_users <= _MAX_VECTORS:
        return np.array(list(itertools.product(points, repeat=num_users))).T
    shuffler = np.random.RandomState(0)  # Its stream is frozen, so the sample never changes.
    symbols = np.resize(points, _MAX_VECTORS)
    return np.array([shuffler.permutation(symbols) for _ in range(num_users)])


def _qam_wrong_bits(
    points: np.ndarray, sent: np.ndarray, noiseless: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """Return the expected number of wrong bits (L, U, V) in each symbol of a QAM, QPSK or BPSK.

    `sent` is (U, V), and `noiseless` (L, U, V) is what L links make of it. `deviation` (L, U, 1) is
    that of the noise's real part, and of its imaginary part.

    Those two parts are decided separately. Each threshold that the noise crosses, on its way from
    the level sent, adds one wrong bit or takes one away.
    """
    wrong_bits = np.zeros(noiseless.shape)
    for component in (np.real, np.imag):
        levels = np.unique(component(points).round(12))
        thresholds = (levels[1:] + levels[:-1]) / 2
        sent_level = np.abs(component(sent)[..., None] - levels).argmin(axis=2)

        indices = np.arange(len(levels))
        gray_codes = indices ^ (indices >> 1)
        # (U, V, levels): the wrong bits if that level is decided.
        hamming = np.bitwise_count(gray_codes[sent_level][..., None] ^ gray_codes).astype(int)

        for below, threshold in enumerate(thresholds):
            outwards = np.where(sent_level <= below, 1, -1)
            crossing_probability = ndtr(outwards * (component(noiseless) - threshold) / deviation)
            added_bits = outwards * (hamming[..., below + 1] - hamming[..., below])
            wrong_bits += added_bits * crossing_probability
    return wrong_bits


def _psk8_wrong_bits(sent: np.ndarray, noiseless: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return the expected number of wrong bits in each 8PSK symbol, with shapes as for a QAM.

    Four lines through the origin part the eight points. The first two bits each tell the side of
    one line. The third is the parity of the sides of the other two. Those are perpendicular, so the
    noise crosses them independently.
    """

    def crossing_probability(rotation: complex) -> np.ndarray:
        """Return the chance of crossing the line that `rotation` turns onto the imaginary axis."""
        sent_side = np.sign((sent * rotation).real)
        return ndtr(-sent_side * (noiseless * rotation).real / deviation)

    rotations = np.exp(1j * np.pi * np.array([1, 5, 3, 7]) / 8)
    first, second, third, fourth = map(crossing_probability, rotations)
    return first + second + third * (1 - fourth) + fourth * (1 - third)


def _cost(work: Workload) -> float:
    """Return the CPU seconds of one subcarrier, mostly for each symbol against each threshold."""
    points = alphabet(work.modulation)
    if points is None:
        return 0.0
    num_vectors = min(len(points) ** work.num_users, _MAX_VECTORS)
    num_thresholds = 2 * np.sqrt(len(points))
    return link_seconds(work) + 3e-8 * work.num_users * num_vectors * float(num_thresholds)


METRIC = Metric(
    label="Bit error rate",
    function=ber,
    statistic="positive_mean",
    scale="probability",
    perfect=True,
    cost=_cost,
    qualifiers=QUALIFIERS,
)

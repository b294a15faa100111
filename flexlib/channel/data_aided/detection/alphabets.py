"""What follows from an alphabet's points alone.

The points come as the bytes of a complex array, so that the results can be cached.
"""

import math
from functools import lru_cache

import numpy as np

from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2

# Magnitudes that differ by less than this share of the largest count as one ring. That admits PSK
# whose points were rounded, while the magnitudes of QAM and APSK spread far more.
_CONSTANT_MODULUS_SPREAD = 0.1
# The SNRs at which `phase_information` is tabulated: from −10 dB to where 256-QAM hardly errs.
_TABLE_SNRS = 10 ** np.arange(-1, 3.6, 0.2)
# Its means are over so many nodes on each axis of the noise, and over at most so many sent points.
_NUM_NOISE_NODES = 6
_MAX_SENT_POINTS = 64


@lru_cache(maxsize=8)
def stripping_power(points: bytes) -> tuple[int, int]:
    """Return the powers m of the phase and e of the magnitude that strip the modulation.

    ``|x|ᵉ·exp(j·m·arg x)`` stands for xᵐ in equation (7) of docs/data-aided.md, and m is the lowest
    order that leaves a spectral line. The result is (4, 2) for QPSK, and (0, 0) if there is no such
    order. The outer points of QAM carry its line, so a higher e makes them count more.
    """
    alphabet = np.frombuffer(points, dtype=complex)
    magnitudes = np.abs(alphabet)
    has_constant_modulus = np.ptp(magnitudes) < _CONSTANT_MODULUS_SPREAD * magnitudes.max()
    exponent = 2 if has_constant_modulus else 4
    for order in range(1, SETTINGS.max_symmetry + 1):
        stripped = magnitudes**exponent * np.exp(1j * order * np.angle(alphabet))
        line_power = abs2(stripped.mean())
        if line_power > SETTINGS.weakest_line * abs2(stripped).mean():
            return order, exponent
    return 0, 0


@lru_cache(maxsize=8)
def phase_information(points: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a symbol's reliability and its information on the phase, over rising SNRs.

    For one user with ``y = s + noise``, the reliability η is that in equation (9) of
    docs/data-aided.md. The Fisher information on the phase, as a share of a pilot's, is ::

        2·SNR·mean(Im(y·E[s]*)²) / mean |s|².

    Returns η and that share. Both start at 0, η never falls, and the share never exceeds it.
    """
    alphabet = np.frombuffer(points, dtype=complex)
    stride = math.ceil(len(alphabet) / _MAX_SENT_POINTS)
    sent = alphabet[::stride]
    sent_power = abs2(sent).mean()

    # Gauss-Hermite quadrature over CN(0, 1).
    nodes, weights = np.polynomial.hermite.hermgauss(_NUM_NOISE_NODES)
    noise = (nodes[:, None] + 1j * nodes).ravel()
    noise_weights = np.outer(weights, weights).ravel() / np.pi

    reliabilities, phase_shares = [0.0], [0.0]
    for snr in _TABLE_SNRS:
        y = sent[:, None] + noise / np.sqrt(snr)
        posterior, _ = posterior_weights(-snr * abs2(y[..., None] - alphabet))
        means = posterior @ alphabet
        reliabilities.append((abs2(means) @ noise_weights).mean() / sent_power)
        phase_errors = (y * means.conj()).imag
        phase_shares.append(2 * snr * (phase_errors**2 @ noise_weights).mean() / sent_power)
    return np.maximum.accumulate(reliabilities), np.minimum(phase_shares, reliabilities)

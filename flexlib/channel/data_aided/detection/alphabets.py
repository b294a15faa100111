"""What follows from an alphabet's points alone. They come as bytes, so that results are kept."""

from functools import lru_cache

import numpy as np

from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2

# The quadrature of `phase_information`: its SNRs, its nodes for each axis, and the points sent.
_SNRS, _NODES, _MAX_SENT = 10 ** np.arange(-1, 3.6, 0.2), 6, 64


@lru_cache(maxsize=8)
def stripping_power(points: bytes) -> tuple[int, int]:
    """The powers of the phase and of the size that strip the modulation: 4 and 2 for QPSK.

    They are 0 if none do. The outer points of a QAM alphabet carry its line, so they count more.
    """
    values = np.frombuffer(points, dtype=complex)
    sizes = np.abs(values)
    exponent = 2 if np.ptp(sizes) < SETTINGS.tolerance * sizes.max() else 4
    for order in range(1, SETTINGS.max_symmetry + 1):
        stripped = sizes**exponent * np.exp(1j * order * np.angle(values))
        if abs2(stripped.mean()) > SETTINGS.weakest_line * abs2(stripped).mean():
            return order, exponent
    return 0, 0


@lru_cache(maxsize=8)
def phase_information(points: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For one user over many SNRs: ``|E s|²``, and the information on the phase over a pilot's."""
    values = np.frombuffer(points, dtype=complex)
    sent = values[:: -(-len(values) // _MAX_SENT)]
    nodes, weights = np.polynomial.hermite.hermgauss(_NODES)
    noise, mass = (nodes[:, None] + 1j * nodes).ravel(), np.outer(weights, weights).ravel() / np.pi
    sure, phase = [0.0], [0.0]
    for snr in _SNRS:
        y = sent[:, None] + noise / np.sqrt(snr)
        soft = posterior_weights(-snr * abs2(y[..., None] - values))[0] @ values
        sure.append((abs2(soft) @ mass).mean() / abs2(sent).mean())
        phase.append(2 * snr * ((y * soft.conj()).imag ** 2 @ mass).mean() / abs2(sent).mean())
    return np.maximum.accumulate(sure), np.minimum(phase, sure)

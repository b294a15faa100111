"""Linear combining of M chains into U users, and the SINR and the rate that it reaches.

The model is ``y = H·s + n``, with symbols s and noise n that are white and have a power of 1.

References
----------
Tse and Viswanath, "Fundamentals of Wireless Communication", 2005, Section 8.3.
"""

from typing import NamedTuple

import numpy as np

from flexlib.support.batching import abs2, hermitian

# Avoids 0/0 for a user whose channel is zero.
_SMALLEST_BIAS = 1e-100


class Combiner(NamedTuple):
    """The `weights` W (..., U, M) of ``ŝ = W·y``, and each user's `output_noise` power (..., U)."""

    weights: np.ndarray
    output_noise: np.ndarray


class EqualisedLink(NamedTuple):
    """The link from the symbols to a combiner's outputs: ``ŝ = gains·s + noise``.

    ``gains[..., u, v]`` leads from user v to output u. `noise` (..., U) is each output's noise
    power.
    """

    gains: np.ndarray
    noise: np.ndarray


def mmse_combiner(channel: np.ndarray) -> Combiner:
    """Return the unbiased MMSE combiner for a `channel` H (..., M, U).

    The MMSE weights ``(HᴴH + I)⁻¹·Hᴴ`` shrink user u's symbols by ``bias_u = (W·H)_uu < 1``. Each
    row is divided by its bias. That changes no SINR, but it puts the symbols back on their
    constellation, as hard decisions on a QAM need.
    """
    num_users = channel.shape[-1]
    regularised_gram = hermitian(channel) @ channel + np.eye(num_users)
    weights = np.linalg.solve(regularised_gram, hermitian(channel))
    bias = np.einsum("...um,...mu->...u", weights, channel).real
    weights /= np.maximum(bias, _SMALLEST_BIAS)[..., None]
    # A user whose channel is zero has no weights. Its output counts as pure noise.
    output_noise = np.where(bias > 0, abs2(weights).sum(axis=-1), 1)
    return Combiner(weights, output_noise)


def equalise(combiner: Combiner, channel: np.ndarray) -> EqualisedLink:
    """Apply a `combiner` to a `channel` (..., M, U), which need not be the one it was made for."""
    return EqualisedLink(gains=combiner.weights @ channel, noise=combiner.output_noise)


def sinr(link: EqualisedLink) -> np.ndarray:
    """Return each user's SINR (..., U): ``|G_uu|² / (Σ_{v≠u} |G_uv|² + noise_u)`` for gains G."""
    powers = abs2(link.gains)
    diagonal = np.eye(powers.shape[-1])
    signal = (powers * diagonal).sum(axis=-1)
    interference = (powers * (1 - diagonal)).sum(axis=-1)
    return signal / (interference + link.noise)

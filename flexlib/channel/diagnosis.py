"""Signs that a frame breaks what data-aided assumes, each with its likely cause."""

import numpy as np

from flexlib.channel.acquisition import UNSURE_OFFSET, offset_grid
from flexlib.channel.coupling import leaked_errors
from flexlib.channel.pilot_checks import NOT_A_FIELD, SLIPPED, TOO_FEW_PORTS, is_scrambled
from flexlib.channel.state import State
from flexlib.channel.tones import symmetry, tone_scores
from flexlib.support.batching import abs2

_TURNING = (
    "the phase turns within the blocks, as a frequency offset makes it. Give each Block its "
    "pilot_times and data_times, and leave frequency_offsets at 'auto', so that it is followed."
)
_SCALE = (
    "the data are on another scale than the alphabet and the pilots say. Put the pilots on the "
    "scale of the symbols that were sent, or pass their exact points as modulation."
)
_DISAGREE = (
    "the detected data disagree with the pilots. The alphabet may be the wrong one or rotated, as "
    "QPSK on the axes is against 'qpsk': pass the exact points as modulation. Or the SNR is too "
    "low to detect the symbols: pass use_data=False."
)
_UNEXPLAINED = (
    "the data hold more than these users' symbols and white noise. Look for the wrong modulation "
    "or a rotated alphabet, an interferer who sends no pilots, correlated noise, or a channel that "
    "changes within a block. If it cannot be mended, pass use_data=False."
)
_CLIPPED = (
    "many samples sit at their largest value, so the receiver clips or quantises coarsely, which "
    "biases the channel. Lower its gain, or use more bits."
)
_BLURRED = (
    "the SNR is too low for the data symbols to be detected, so the error may be well above "
    "expected_nmse. More pilots would help."
)
_WEAK_USER = (
    "a user is too weak for its frequency offset to be sure, and a wrong one turns its whole "
    "channel. Send more pilots, or pass the offsets as frequency_offsets."
)
_COUPLED = (
    "ports that are active together leak into each other, and the estimate holds that leak, so "
    "its error is above expected_nmse. Measure the mutual coupling, and multiply each block's "
    "data and received_pilots by its inverse."
)
# Standard deviations, so that a sound frame passes every check all but always.
_SURE = 5
_LOWEST_SHARE = 0.45
# Shares of a user's power: in the remainder, and in the expected error.
_RICH, _LOST = 0.003, 0.03


def doubts_about(state: State, errors: np.ndarray) -> dict[str, np.ndarray]:
    """Each message with the trials that it applies to.

    `errors` (S,) are those expected at a port.
    """
    trials = np.arange(len(state.noise))
    doubts = _structure_doubts(state, errors)
    # Where one user has an offset, another's offset of 0 is as doubtful as any other.
    is_unsure = (state.offset_doubt > UNSURE_OFFSET).any(axis=1)
    doubts[_WEAK_USER] = is_unsure & state.radio.fits_offset.any(axis=1)
    doubts[_COUPLED] = leaked_errors(state) > errors.reshape(len(trials), -1).mean(axis=1) / 2
    if not state.frame.data:
        return doubts
    fitted = state.fitted(trials)
    is_turning, is_clipped = _is_turning(state), _is_clipped(state)
    is_slipped, is_scaled = _has_noisy_pilots(state), _is_on_another_scale(state)
    is_explained = is_turning | is_slipped | is_scaled | is_clipped
    return doubts | {
        _TURNING: is_turning,
        _CLIPPED: is_clipped,
        SLIPPED: is_slipped,
        _SCALE: is_scaled & ~is_slipped,
        _DISAGREE: _disagrees(state, fitted, errors) & ~is_explained,
        _UNEXPLAINED: _is_coloured(state) & ~is_explained,
        _BLURRED: state.shares.max(axis=1) < _LOWEST_SHARE,
    }


def _structure_doubts(state: State, errors: np.ndarray) -> dict[str, np.ndarray]:
    field, noise, count = state.field, state.variances.ravel(), len(state.noise)
    values = state.values(np.arange(count))
    power = abs2(values).mean(axis=1)
    is_lost = (field.remainder > _RICH * power) & (errors > _LOST * power + 10 * noise)
    is_lost &= not state.model.visited.covers_all
    strongest = abs2(values @ state.acquisition.waves).max(axis=1) / values.shape[1] ** 2
    unexplained = np.where(
        field.is_sparse, np.minimum(field.remainder + noise, power - strongest), power - strongest
    )
    is_odd = is_scrambled(values, unexplained, noise)
    # Waves alone fill only the band of dense ports.
    is_odd |= state.acquisition.is_dense & (field.white > 0.1 * power + noise)
    doubts = {NOT_A_FIELD: is_odd, TOO_FEW_PORTS: is_lost & ~is_odd}
    return {message: mask.reshape(count, -1).any(axis=1) for message, mask in doubts.items()}


def _disagrees(state: State, fitted: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether the pilots show another channel: overall, or by one factor for a user."""
    weights, size = state.models[0].weights, fitted.shape[2]
    rest = state.from_pilots - fitted
    spread = state.pilot_variances * (state.noise / state.pilot_level)[:, None]
    excess = abs2(rest) @ weights / (spread + errors.reshape(spread.shape)) - size
    energy = abs2(fitted) @ weights + 1e-300
    factor = abs2((fitted.conj() * rest) @ weights) / energy / spread
    return ((excess > _SURE * size**0.5 + 10) | (factor > _SURE**2 / 2)).any(axis=1)


def _has_noisy_pilots(state: State) -> np.ndarray:
    """Whether the pilots leave more over than the data do."""
    margin = 1.3 + (_SURE + 3) / np.sqrt(state.pilot_freedom)
    return (state.pilot_level > margin * state.noise + 1e-8) & state.has_spare_pilots


def _is_on_another_scale(state: State) -> np.ndarray:
    """The data's power, against what the pilots' channel and noise predict."""
    layout, frame = state.layout, state.frame
    heard = sum(np.einsum("bkii->b", stack.outer).real for stack in frame.data)
    lengths = layout.lengths[layout.blocks]
    spread = state.pilot_variances[..., None] / state.models[0].weights
    powers = abs2(state.from_pilots)
    expected = (powers - spread).sum(axis=1) @ lengths + state.pilot_level * lengths.sum()
    variance = (2 * powers * spread).sum(axis=1) @ lengths**2 + heard**2 / layout.lengths.sum()
    variance += (state.pilot_level * lengths.sum()) ** 2 / state.pilot_freedom
    return np.abs(heard - expected) > np.maximum(_SURE * np.sqrt(variance), 0.1 * heard)


def _is_coloured(state: State) -> np.ndarray:
    """Whether the chains' residuals are correlated, beyond what so few snapshots give by chance."""
    found, chance, count = np.zeros(len(state.noise)), 0.0, 0
    for stack, residual in zip(
        state.frame.data, state.residuals[len(state.frame.pilots) :], strict=True
    ):
        num_blocks, size, length = stack.samples.shape[1:]
        powers = np.einsum("bkii->bki", residual).real.clip(0) + 1e-8 * length
        found += (
            abs2(residual) / (powers[..., None] * powers[..., None, :]) * (1 - np.eye(size))
        ).sum(axis=(1, 2, 3))
        pairs = num_blocks * size * (size - 1)
        chance, count = chance + pairs / max(length - state.layout.num_users, 1), count + pairs
    return found > chance * (1.5 + 2 * _SURE / np.sqrt(max(count, 1))) + 0.005 * count


def _is_clipped(state: State) -> np.ndarray:
    stack = state.frame.data[0]
    parts = np.abs(stack.samples.view(float))
    at_peak = (parts >= parts.max(axis=3, keepdims=True) * (1 - 1e-7)).sum(axis=3) - 1
    # Without noise, the symbols themselves repeat.
    return (at_peak.mean(axis=(1, 2)) > 0.5 + 0.002 * parts.shape[3]) & (state.noise > 1e-7)


def _is_turning(state: State) -> np.ndarray:
    """Where offsets are not followed: a drift within the blocks, or a tone away from 0."""
    if state.radio.offset_rule.switch is not False:
        return np.zeros(len(state.noise), dtype=bool)
    trials, points = np.arange(len(state.noise)), state.detector.points
    slope = 4 * np.pi * state.drift / state.noise[:, None]
    drifts = slope**2 > _SURE**2 * state.offset_information(trials, 1.0)
    grid = offset_grid(state.layout, symmetry(points))
    if state.radio.offsets.any():
        return drifts.any(axis=1)
    tones = tone_scores(state.frame, trials, state.from_pilots, state.pilot_level, points, grid)
    return (drifts | (tones.max(axis=2) > 1.5 * tones[..., len(grid) // 2] + _SURE**2)).any(axis=1)

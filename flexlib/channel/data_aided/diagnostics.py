"""Signs that a frame breaks what data-aided assumes, each with its likely cause.

Every test has the one false-alarm rate of the settings.
"""

from typing import Any

import numpy as np

from flexlib.channel.data_aided.constellation import explain_misfit
from flexlib.channel.data_aided.coupling import leaked_power
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.forecast import drift_rate
from flexlib.channel.data_aided.impairments import SHARED_GAINS, USER_GAINS
from flexlib.channel.data_aided.model import Problem, State
from flexlib.channel.data_aided.starts.offsets import offset_grid
from flexlib.channel.data_aided.starts.spectral_line import line_likelihood
from flexlib.channel.field_checks import field_doubts
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.checks.pilots import SLIPPED_PILOTS
from flexlib.support.batching import abs2, flatten, hermitian
from flexlib.support.significance import DEVIATIONS, FALSE_ALARM_RATE, MODEL_MARGIN, is_significant

_TURNING = (
    "the phase turns within the blocks, as a frequency offset makes it. Give each Block its "
    "pilot_times and data_times, and leave frequency_offsets at 'auto', so that it is followed."
)
_WANDERING = (
    "the phase wanders within the blocks, as strong phase noise or fast motion makes it, and one "
    "phase a block cannot follow that. So the error may be above expected_nmse. Use shorter blocks."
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
    "or a rotated alphabet, an interferer who sends no pilots, correlated noise, phase noise, or "
    "a channel that changes within a block. If it cannot be mended, pass use_data=False."
)
_OTHER_ALPHABET = (
    "the data do not fit the given modulation, which biases the channel, so its error is above "
    "expected_nmse. Check each user's modulation. If the symbols follow no alphabet, as with DFT "
    "spreading, pass modulation='gaussian'."
)
_SYMBOL_PHASES = (
    "the phase changes from symbol to symbol, beyond what a frequency offset explains, so the "
    "error is above expected_nmse. Undo any phase that the sender gives each symbol, such as 5G's "
    "phase compensation. If it is phase noise, take it out with tracking tones first."
)
_DISTORTED = (
    "the data follow the alphabet, but scatter around it more than the receiver's noise explains. "
    "So the radio distorts them, as a saturating amplifier or an overloaded chain does. The data "
    "may then have another gain than the pilots, and the error may be above expected_nmse. Lower "
    "the transmit power or the receiver's gain. An interferer near a user may look the same, and "
    "so may a wrong modulation."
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
_LOST_GAINS = (
    "each block may have a gain and a phase of its own, and these ports cannot tell them from the "
    "channel. Keep one RF chain on one port as a reference, as the port plan anchored does, which "
    "takes two chains or more. If the blocks are known to be coherent, pass block_gains=False."
)
_STOPPED = (
    "the estimate was still changing when it reached max_iterations, so its error may be above "
    "expected_nmse. Raise max_iterations."
)


def diagnose(
    problem: Problem,
    state: State,
    variances: np.ndarray,
    offset_risk: np.ndarray,
    is_lost: np.ndarray,
) -> dict[str, Any]:
    """Each message with the trials that it applies to. `variances` (B, U, N) are the estimate's.

    `is_lost` (B,) marks the trials whose block gains cannot be found.
    """
    statistics, layout, errors = state.statistics, problem.frame.layout, variances.mean(axis=2)
    seen = problem.measurement(statistics, state.radio)
    by_user = field_doubts(
        problem.field, flatten(state.field), seen, variances.reshape(errors.size, -1)
    )
    doubts: dict[str, Any] = {
        message: x.reshape(errors.shape).any(axis=1) & ~is_lost for message, x in by_user.items()
    }
    doubts |= problem.frame.warning_flags
    doubts[_LOST_GAINS] = is_lost
    doubts[_STOPPED] = ~state.progress.has_converged
    doubts[_WEAK_USER] = (offset_risk > SETTINGS.unsure_offset).any(axis=1)
    doubts[_COUPLED] = leaked_power(problem, state) > errors.mean(axis=1) / 2
    if not problem.detector:
        return doubts
    offsets = problem.radio.offsets(state.radio)
    pilots = e_step(problem.frame, state.trials, offsets, statistics.noise, None, state.channel)
    is_slipped = np.zeros(len(errors), dtype=bool)
    if layout.pilot_dof:
        excess = pilots.noise / statistics.noise / MODEL_MARGIN
        is_slipped = is_significant(excess, layout.pilot_dof, layout.data_dof)
    causes: dict[str, Any] = {
        _TURNING: _is_turning(problem, state, pilots),
        _CLIPPED: _is_clipped(problem, state),
        SLIPPED_PILOTS: is_slipped,
        _SCALE: _is_on_another_scale(problem, pilots) & ~is_slipped,
    }
    rate = drift_rate(problem, state)
    is_drifting = rate > 0
    has_phase_noise = is_drifting & problem.radio.is_on(
        state.radio, SHARED_GAINS.phase, USER_GAINS.phase
    )
    wander = rate * layout.data_time_moments.sum() / layout.data_energy.sum()
    causes[_WANDERING] = has_phase_noise & (wander > SETTINGS.largest_wander)
    has_no_cause = ~np.any([*causes.values(), has_phase_noise], axis=0)
    misfits = {
        _DISAGREE: _disagrees(problem, state, pilots, errors) & has_no_cause,
        _UNEXPLAINED: _is_coloured(problem, statistics) & has_no_cause & ~is_drifting,
        _OTHER_ALPHABET: _fits_gaussian_better(problem, state) & has_no_cause,
    }
    # These only list what might be wrong, so a cause that the data show takes their place.
    has_phases, is_distorted = explain_misfit(problem, state, np.any([*misfits.values()], axis=0))
    causes[_SYMBOL_PHASES] = has_phases
    causes[_DISTORTED] = is_distorted
    causes |= {message: x & ~has_phases for message, x in misfits.items()}
    causes[_DISAGREE] &= ~is_distorted
    causes[_OTHER_ALPHABET] &= ~is_distorted
    reliability = statistics.reliability.mean(axis=2).max(axis=1)
    return doubts | causes | {_BLURRED: reliability < SETTINGS.lowest_reliability}


def _disagrees(
    problem: Problem, state: State, pilots: Statistics, errors: np.ndarray
) -> np.ndarray:
    """Whether the pilots show another channel: overall, or by a factor for each block or user."""
    layout, rest = problem.frame.layout, pilots.channel - state.channel
    weights, noise_ratio = layout.weights(False), state.statistics.noise / pilots.noise
    variances = MODEL_MARGIN * pilots.variances * noise_ratio[:, None]
    overall = abs2(rest) @ weights / len(weights) / (variances + errors)
    overlaps = layout.by_block(state.channel.conj() * rest * weights)
    energies = layout.by_block(abs2(state.channel) * weights) + np.finfo(float).tiny
    by_block = (abs2(overlaps) / energies).mean(axis=2) / (variances + errors)
    by_user = abs2(overlaps.sum(axis=2)) / energies.sum(axis=2) / variances
    tests = [(overall, len(weights)), (by_block, layout.num_blocks), (by_user, 1)]
    return np.logical_or.reduce(np.hstack([is_significant(*test) for test in tests]), axis=1)


def _is_on_another_scale(problem: Problem, pilots: Statistics) -> np.ndarray:
    """The data's power, against what the pilots' channel and noise predict."""
    layout = problem.frame.layout
    heard = sum(np.einsum("bkii->b", stack.outer).real for stack in problem.frame.data)
    energies = (layout.data_energy.T / layout.band_shares)[:, layout.blocks]
    energies *= layout.node_weights * layout.coverage
    powers = abs2(pilots.channel)
    spread = pilots.variances[..., None] / layout.weights(False)
    noise = pilots.noise * (layout.data_lengths[layout.blocks] @ layout.node_weights)
    expected = ((powers - spread) * energies).sum(axis=(1, 2)) + noise
    variance = (2 * powers * spread * energies**2).sum(axis=(1, 2))
    variance += heard**2 / layout.data_lengths.sum()
    variance += noise**2 / (layout.pilot_dof or layout.data_dof)
    return (
        np.abs(heard - expected) > DEVIATIONS * np.sqrt(variance) + SETTINGS.power_mismatch * heard
    )


def _is_coloured(problem: Problem, statistics: Statistics) -> np.ndarray:
    """Whether the chains' residuals are correlated, beyond chance and the tolerance."""
    layout = problem.frame.layout
    found, allowed, count = np.zeros(len(statistics.noise)), 0.0, 0
    # A subcarrier's data lie in several stacks if their senders change, and have one residual.
    lengths = np.zeros(statistics.residual.shape[1], dtype=int)
    for stack in problem.frame.data:
        lengths[stack.rows] += stack.samples.shape[3]
    for stack in problem.frame.data:
        rows = stack.rows[lengths[stack.rows[:, 0]] > 0]
        length = lengths[rows]
        lengths[rows] = 0
        size = rows.shape[1]
        residual = statistics.residual[:, rows, :size]
        powers = np.einsum("bkii->bki", residual).real.clip(SETTINGS.noise_floor * length)
        coherence = abs2(residual) / (powers[..., None] * powers[..., None, :])
        pairs = size * (size - 1) // 2
        found += np.triu(coherence, 1).sum(axis=(1, 2, 3))
        by_chance = MODEL_MARGIN / np.maximum(length[:, 0] - layout.num_users, 1)
        allowed += pairs * np.sum(by_chance + SETTINGS.noise_correlation**2 / 2)
        count += pairs * len(rows)
    is_noisy = statistics.noise > SETTINGS.noise_free
    return is_noisy & (count > 0 and is_significant(found / allowed, count))


def _fits_gaussian_better(problem: Problem, state: State) -> np.ndarray:
    """Flag the trials whose data are far likelier as Gaussian symbols than from the alphabets.

    If the alphabets are right, a likelihood ratio of 1/α has at most the chance α.
    """
    assert problem.detector is not None
    if problem.detector.points is None:
        return np.zeros(len(state.trials), dtype=bool)
    noise = state.statistics.noise[:, None, None, None]
    cells = problem.frame.layout.on_subcarriers(state.channel)
    log_ratio = -state.statistics.data_log_likelihood
    limit = -np.log(FALSE_ALARM_RATE)
    for stack in problem.frame.data:
        num_parts, size, length = stack.samples.shape[1:]
        channel = cells[:, stack.rows] * stack.is_active
        covariance = channel @ hermitian(channel) + noise * np.eye(size)
        whitened = np.linalg.solve(covariance, stack.outer[state.trials])
        log_ratio -= np.einsum("bkii->b", whitened).real
        log_ratio -= length * np.linalg.slogdet(covariance)[1].sum(axis=1)
        if problem.detector.search(stack.senders).tree is not None:
            # The tree's few branches miss some of the likelihood, up to 0.04 nats a symbol.
            limit += SETTINGS.tree_loss * num_parts * length * len(stack.senders)
    return log_ratio > limit


def _is_clipped(problem: Problem, state: State) -> np.ndarray:
    """Whether the chains' largest values repeat. Without noise, the symbols themselves do."""
    parts = np.abs(problem.frame.data[0].samples.view(float))
    peaks = parts.max(axis=3, keepdims=True) * (1 - np.finfo(np.float32).eps)
    # A dead chain's samples are all alike, and it does not clip.
    is_live = parts.min(axis=3) < peaks[..., 0]
    repeats = (((parts >= peaks).sum(axis=3) - 1) * is_live).mean(axis=(1, 2))
    is_often = repeats > 1 / 2 + SETTINGS.clipped_share * parts.shape[3]
    return is_often & (state.statistics.noise > SETTINGS.noise_free)


def _is_turning(problem: Problem, state: State, pilots: Statistics) -> np.ndarray:
    """Where offsets are not followed: a drift within the blocks, or a line away from 0."""
    statistics, known = state.statistics, state.radio.known_offsets
    if "offsets" in problem.radio.groups or not problem.detector:
        return np.zeros(len(known), dtype=bool)
    slope = statistics.offset_score - statistics.offset_information * known
    is_turning = slope**2 > MODEL_MARGIN * DEVIATIONS**2 * statistics.offset_information
    if not known.any():
        grid = offset_grid(problem.frame.layout, max(problem.detector.symmetries))
        lines = line_likelihood(problem, state.trials, pilots, grid, is_coherent=False)
        chance = np.log(len(grid) / FALSE_ALARM_RATE)
        is_turning |= lines.max(axis=2) > MODEL_MARGIN * (lines[..., len(grid) // 2] + chance)
    dopplers = problem.field.response.parameter(state.field.paths, "doppler")
    return (is_turning & ~np.nan_to_num(dopplers).any(axis=2)).any(axis=1)

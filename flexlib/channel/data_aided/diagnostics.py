"""The warnings of data-aided: signs that a frame breaks the model, each with its likely cause.

Every statistical test has the one `FALSE_ALARM_RATE`. A step returns a flag (B,) for each trial.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.channel.data_aided.constellation import explain_misfit
from flexlib.channel.data_aided.coupling import leaked_power
from flexlib.channel.data_aided.doppler_spread import moves_faster
from flexlib.channel.data_aided.drift import rate_of_any_drift
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import SHARED_GAINS, USER_GAINS
from flexlib.channel.data_aided.model import Problem, State
from flexlib.channel.data_aided.options import MotionOption
from flexlib.channel.data_aided.starts.offsets import offset_grid
from flexlib.channel.data_aided.starts.spectral_line import line_likelihood
from flexlib.channel.field_checks import SCRAMBLED_PHASES, field_warnings
from flexlib.fitting.doppler import change_rate
from flexlib.fitting.settings import SETTINGS
from flexlib.frame.checks.pilots import SLIPPED_PILOTS
from flexlib.support.batching import abs2, flatten, hermitian
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import DEVIATIONS, FALSE_ALARM_RATE, MODEL_MARGIN, is_significant

UNFOLLOWED_OFFSET = coded(
    "turning-phase",
    "the phase turns within the blocks, as a frequency offset makes it. Give each Block its "
    "pilot_times and data_times, and leave `frequency_offsets` at 'auto', so that it is followed.",
)
_WANDERING_PHASE = coded(
    "turning-phase",
    "the phase wanders within the blocks, as strong phase noise or fast motion makes it, and one "
    "phase a block cannot follow that. So the error may be above expected_nmse. Use shorter "
    "blocks.",
)
_OTHER_SCALE = coded(
    "data-scale",
    "the data are on another scale than the alphabet and the pilots say. Put the pilots on the "
    "scale of the symbols that were sent, or pass their exact points as `modulation`.",
)
_PILOTS_DISAGREE = coded(
    "pilot-data-mismatch",
    "the detected data disagree with the pilots. The alphabet may be the wrong one or rotated, as "
    "QPSK on the axes is against 'qpsk': pass the exact points as `modulation`. Or the SNR is too "
    "low to detect the symbols: pass `use_data=False`.",
)
_UNEXPLAINED_DATA = coded(
    "unexplained-data",
    "the data hold more than these users' symbols and white noise. Look for the wrong modulation "
    "or a rotated alphabet, an interferer who sends no pilots, correlated noise, phase noise, or "
    "a channel that changes within a block. If it cannot be mended, pass `use_data=False`.",
)
_OTHER_ALPHABET = coded(
    "wrong-modulation",
    "the data do not fit the given modulation, which biases the channel, so its error is above "
    "expected_nmse. Check each user's modulation. If the symbols follow no alphabet, as with DFT "
    "spreading, pass `modulation='gaussian'`.",
)
_SYMBOL_PHASES = coded(
    "turning-phase",
    "the phase changes from symbol to symbol, beyond what a frequency offset explains, so the "
    "error is above expected_nmse. Undo any phase that the sender gives each symbol, such as 5G's "
    "phase compensation. If it is phase noise, take it out with tracking tones first.",
)
_DISTORTION = coded(
    "distortion",
    "the data follow the alphabet, but scatter around it more than the receiver's noise explains. "
    "So the radio distorts them, as a saturating amplifier or an overloaded chain does. The data "
    "may then have another gain than the pilots, and the error may be above expected_nmse. Lower "
    "the transmit power or the receiver's gain. An interferer near a user may look the same, and "
    "so may a wrong modulation or a rotated alphabet.",
)
_CLIPPING = coded(
    "clipping",
    "many samples sit at their largest value, so the receiver clips or quantises coarsely, which "
    "biases the channel. Lower its gain, or use more bits.",
)
_LOW_SNR = coded(
    "low-snr",
    "the SNR is too low for the data symbols to be detected, so the error may be well above "
    "expected_nmse. More pilots would help.",
)
_UNCERTAIN_OFFSET = coded(
    "uncertain-offset",
    "a user is too weak for its frequency offset to be sure, and a wrong one turns its whole "
    "channel. Send more pilots, or pass the offsets as `frequency_offsets`.",
)
_MUTUAL_COUPLING = coded(
    "mutual-coupling",
    "ports that are active together leak into each other, and the estimate holds that leak, so "
    "its error is above expected_nmse. Measure the mutual coupling, and multiply each block's "
    "data and received_pilots by its inverse.",
)
_LOST_BLOCK_GAINS = coded(
    "block-gains",
    "each block may have a gain and a phase of its own, and these ports cannot tell them from the "
    "channel. Keep one RF chain on one port as a reference, as the port plan anchored does, which "
    "takes two chains or more. If the blocks are known to be coherent, pass `block_gains=False`.",
)
_FAST_MOTION = coded(
    "fast-motion",
    "the channel moves as fast as can be followed over this frame, or faster, so the error may be "
    "above expected_nmse. Pass a shorter part of the frame, or use shorter blocks.",
)
_FASTER_THAN_TOLD = coded(
    "fast-motion",
    "the channel moves faster than `doppler` allows, so the error may be far above its forecast, "
    "most of all at other times. Leave `doppler` at 'auto', so that the motion is followed.",
)
_FAR_FROM_TIME_ZERO = coded(
    "out-of-frame",
    "the channel moves, and time 0, at which `channel` is given, lies far from the blocks' times. "
    "So that is a guess. Use the estimate's at(times=...), or count the times from the frame's "
    "middle.",
)
NOT_CONVERGED = coded(
    "not-converged",
    "the estimate was still changing when it reached `max_iterations`, so its error may be above "
    "expected_nmse. Raise `max_iterations`.",
)

# Coupling is reported once its leak has this share of the forecast error, which then misleads.
_HARMFUL_LEAK_SHARE = 1 / 2
# So many repeats of a peak, on average over the chains, may be chance even in a short block.
_CHANCE_REPEATS = 1 / 2
# One channel may change by this many times what its Doppler spread leads one to expect.
_MOTION_MARGIN = 3


def diagnose(
    problem: Problem,
    state: State,
    variances: np.ndarray,
    offset_risk: np.ndarray,
    has_lost_gains: np.ndarray,
    motion: MotionOption,
) -> dict[str, Any]:
    """Return each warning's message with the trials (B,) that it applies to.

    `variances` (B, U, N) are the estimate's, and `offset_risk` (B, U) is the chance that an offset
    is far off. `has_lost_gains` (B,) marks the trials whose block gains cannot be found. `motion`
    is what the caller said of it.

    One fault can fail several tests, so a cause suppresses the warnings that it would explain:

    ====================================  ====================================================
    Cause                                 Suppresses
    ====================================  ====================================================
    Lost block gains, or a far time 0     Both warnings of `field_warnings`
    Slipped pilots                        Another scale, and all misfits
    An unfollowed offset, clipping,       All misfits: pilots that disagree, unexplained data,
    another scale, or phase noise         and another alphabet
    Any drift within the blocks           Unexplained data
    A phase for each symbol               Distortion, and all misfits
    Distortion                            All misfits
    ====================================  ====================================================

    The last two are sought only where a misfit is left. Phase noise and drift suppress even where
    they are too slight for a warning of their own.
    """
    errors = variances.mean(axis=2)
    flags: dict[str, Any] = {}
    layout = problem.frame.layout
    is_far_from_zero = problem.field.spread > 0 and abs(layout.centre) > layout.span
    for message, applies in _warnings_of_any_user(problem, state, variances).items():
        flags[message] = applies & ~has_lost_gains & (not is_far_from_zero)
    flags[_FAR_FROM_TIME_ZERO] = is_far_from_zero
    flags[_FAST_MOTION] = _is_too_fast(problem, state)
    if motion.is_fixed:
        flags[_FASTER_THAN_TOLD] = moves_faster(problem, state)
    flags |= problem.frame.warning_flags
    flags[_LOST_BLOCK_GAINS] = has_lost_gains
    flags[NOT_CONVERGED] = ~state.progress.has_converged
    flags[_UNCERTAIN_OFFSET] = (offset_risk > SETTINGS.uncertain_offset_risk).any(axis=1)
    harmful_leak = _HARMFUL_LEAK_SHARE * errors.mean(axis=1)
    flags[_MUTUAL_COUPLING] = leaked_power(problem, state) > harmful_leak
    if problem.detector:
        flags |= data_warnings(problem, state, errors)
    return flags


def _is_too_fast(problem: Problem, state: State) -> np.ndarray:
    """Flag the trials (B,) at the largest spread, or whose scattering is too large to follow.

    A diffuse field grows with its spread. Where it would be too large, the model has only paths.
    """
    model = problem.field
    leaves_signal = state.field.nonspecular_power > state.statistics.variances
    lacks_diffuse_field = model.spread > 0 and not len(model.directions)
    is_fastest = model.spread == problem.frame.layout.spreads[-1]
    return is_fastest | (lacks_diffuse_field & leaves_signal.any(axis=1))


def _warnings_of_any_user(
    problem: Problem, state: State, variances: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the warnings of `field_warnings`, each with the trials in which any user has it."""
    num_trials, num_users = variances.shape[:2]
    measurement = problem.measurement(state.statistics, state.radio)
    variances = variances.reshape(num_trials * num_users, -1)
    by_user = field_warnings(problem.field, flatten(state.field), measurement, variances)
    if problem.white_when_still is not None:
        # Moving waves can take up the ports' own phases. But they were no waves before, by far more
        # than this motion changes the channel over the frame.
        change = change_rate(problem.field.spread) * np.var(problem.field.times)
        allowed = SETTINGS.unexplained_share + _MOTION_MARGIN * change
        by_user[SCRAMBLED_PHASES] |= problem.white_when_still[state.trials].ravel() > allowed
    return {
        message: np.any(applies.reshape(num_trials, num_users), axis=1)
        for message, applies in by_user.items()
    }


def data_warnings(problem: Problem, state: State, errors: np.ndarray) -> dict[str, np.ndarray]:
    """Return the warnings that need the data, less those that `diagnose` lists as suppressed.

    `errors` (B, U) is the forecast variance of each user's channel at a port.
    """
    statistics = state.statistics
    offsets = problem.radio.offsets(state.radio)
    pilots = e_step(problem.frame, state.trials, offsets, statistics.noise, channel=state.channel)

    # Causes that have a test of their own.
    has_offset = _has_unfollowed_offset(problem, state, pilots)
    is_clipped = _is_clipped(problem, state)
    has_slipped = _have_pilots_slipped(problem, statistics, pilots)
    has_other_scale = _is_on_another_scale(problem, state, pilots) & ~has_slipped
    drift = rate_of_any_drift(problem, state)
    is_drifting = drift > 0
    has_block_phases = problem.radio.is_on(state.radio, SHARED_GAINS.phase, USER_GAINS.phase)
    has_phase_noise = is_drifting & has_block_phases
    has_cause = has_offset | is_clipped | has_slipped | has_other_scale | has_phase_noise

    # Misfits can only list what might be wrong, so they count where no cause is known.
    disagrees = _do_pilots_disagree(problem, state, pilots, errors) & ~has_cause
    is_unexplained = _has_correlated_residuals(problem, statistics) & ~has_cause & ~is_drifting
    has_other_alphabet = _fits_gaussian_better(problem, state) & ~has_cause

    # The constellation may yet show a misfit's cause, which then takes its place.
    is_unfit = disagrees | is_unexplained | has_other_alphabet
    has_symbol_phases, is_distorted = explain_misfit(problem, state, is_unfit)
    if problem.field.spread:
        # A misfit may have bent the channel over time, which then turns the symbols itself.
        held = replace(state, channel=problem.frame.layout.held_still(state.channel, offsets))
        has_symbol_phases, _ = explain_misfit(problem, held, has_symbol_phases)
    return {
        UNFOLLOWED_OFFSET: has_offset,
        _CLIPPING: is_clipped,
        SLIPPED_PILOTS: has_slipped,
        _OTHER_SCALE: has_other_scale,
        _WANDERING_PHASE: has_phase_noise & _wanders_far(problem, drift),
        _SYMBOL_PHASES: has_symbol_phases,
        _DISTORTION: is_distorted,
        _PILOTS_DISAGREE: disagrees & ~has_symbol_phases & ~is_distorted,
        _UNEXPLAINED_DATA: is_unexplained & ~has_symbol_phases & ~is_distorted,
        _OTHER_ALPHABET: has_other_alphabet & ~has_symbol_phases & ~is_distorted,
        _LOW_SNR: statistics.reliability.mean(axis=2).max(axis=1) < SETTINGS.lowest_reliability,
    }


def _has_unfollowed_offset(problem: Problem, state: State, pilots: Statistics) -> np.ndarray:
    """Flag the trials that show a frequency offset, although none is sought.

    A small one shows in the score test ``gradient² / information`` of the rotation within the
    blocks. A large one moves the spectral line, equation (7) of docs/data-aided.md, away from 0.
    """
    known_offsets = state.radio.known_offsets
    if "offsets" in problem.radio.groups or problem.field.spread or not problem.detector:
        return np.zeros(len(known_offsets), dtype=bool)
    information = state.statistics.offset_information
    gradient = state.statistics.offset_score - information * known_offsets
    is_turning = gradient**2 > MODEL_MARGIN * DEVIATIONS**2 * information
    if not known_offsets.any():
        grid = offset_grid(problem.frame.layout, max(problem.detector.symmetries))
        lines = line_likelihood(problem, state.trials, pilots, grid, is_coherent=False)
        at_zero = lines[..., len(grid) // 2]
        chance_lead = np.log(len(grid) / FALSE_ALARM_RATE)
        is_turning |= lines.max(axis=2) > MODEL_MARGIN * (at_zero + chance_lead)
    return is_turning.any(axis=1)


def _is_clipped(problem: Problem, state: State) -> np.ndarray:
    """Flag the trials in which a chain's largest real or imaginary part repeats too often.

    It looks at the first stack of data. Without noise the symbols themselves repeat, so such trials
    are not flagged.
    """
    magnitudes = np.abs(problem.frame.whole_data[0].samples[state.trials].view(float))
    # The samples may have been rounded to single precision.
    peaks = magnitudes.max(axis=3, keepdims=True) * (1 - np.finfo(np.float32).eps)
    num_repeats = (magnitudes >= peaks).sum(axis=3) - 1
    # A dead chain's samples are all alike, and it does not clip.
    is_live = magnitudes.min(axis=3) < peaks[..., 0]
    mean_repeats = np.where(is_live, num_repeats, 0).mean(axis=(1, 2))
    allowed_repeats = _CHANCE_REPEATS + SETTINGS.clipped_share * magnitudes.shape[3]
    return (mean_repeats > allowed_repeats) & (state.statistics.noise > SETTINGS.noise_free)


def _have_pilots_slipped(
    problem: Problem, statistics: Statistics, pilots: Statistics
) -> np.ndarray:
    """Flag the trials whose spare `pilots` show more noise σ² than the frame, in an F test."""
    layout = problem.frame.layout
    if not layout.pilot_dof:
        return np.zeros(len(statistics.noise), dtype=bool)
    ratio = pilots.noise / statistics.noise / MODEL_MARGIN
    return is_significant(ratio, layout.pilot_dof, layout.data_dof)


def _is_on_another_scale(problem: Problem, state: State, pilots: Statistics) -> np.ndarray:
    """Flag the trials whose data have another energy ``Σ|y|²`` than the `pilots` predict.

    From their measurement z with the variance v, that is ``Σ (|z|² − v)·Σ|s|² + samples·σ²``.
    """
    layout = problem.frame.layout
    outer_sums = (stack.outer[state.trials] for stack in problem.frame.whole_data)
    received = sum(np.einsum("bkii->b", outer).real for outer in outer_sums)
    symbol_energies = (layout.data_energy.T / layout.band_shares)[:, layout.blocks]
    symbol_energies *= layout.node_weights * layout.coverage
    powers = abs2(pilots.channel)
    pilot_variances = pilots.variances[..., None] / layout.weights(with_data=False)
    signal_energy = ((powers - pilot_variances) * symbol_energies).sum(axis=(1, 2))
    noise_energy = pilots.noise * (layout.data_lengths[layout.blocks] @ layout.node_weights)
    predicted = signal_energy + noise_energy

    # Chance enters by the pilots' channel, by the data's symbols, and by the noise's estimate.
    variance = (2 * powers * pilot_variances * symbol_energies**2).sum(axis=(1, 2))
    variance += received**2 / layout.data_lengths.sum()
    variance += noise_energy**2 / (layout.pilot_dof or layout.data_dof)
    allowed = DEVIATIONS * np.sqrt(variance) + SETTINGS.power_mismatch * received
    return np.abs(received - predicted) > allowed


def _wanders_far(problem: Problem, drift: np.ndarray) -> np.ndarray:
    """Flag the trials whose squared phase error within a block, ``drift·mean τ²``, does harm."""
    layout = problem.frame.layout
    wander = drift * layout.data_time_moments.sum() / layout.data_energy.sum()
    return wander > SETTINGS.largest_wander


def _do_pilots_disagree(
    problem: Problem, state: State, pilots: Statistics, errors: np.ndarray
) -> np.ndarray:
    """Flag the trials in which the `pilots` alone measure another channel z than the fitted H.

    Each user's difference ``d = z − H`` meets three F tests: of all of ``|d|²``, and of its part
    along H, ``|Hᴴd|²/‖H‖²``, in each block and in the whole frame. `errors` (B, U) are those of H.
    """
    layout = problem.frame.layout
    weights = layout.weights(with_data=False)
    difference = pilots.channel - state.channel
    # The whole frame knows the noise better than the pilots do.
    noise_ratio = state.statistics.noise / pilots.noise
    pilot_variances = MODEL_MARGIN * pilots.variances * noise_ratio[:, None]
    variances = pilot_variances + errors

    overall = abs2(difference) @ weights / len(weights) / variances
    overlaps = layout.by_block(state.channel.conj() * difference * weights)
    energies = layout.by_block(abs2(state.channel) * weights) + np.finfo(float).tiny
    along_blocks = (abs2(overlaps) / energies).mean(axis=2) / variances
    along_frame = abs2(overlaps.sum(axis=2)) / energies.sum(axis=2) / pilot_variances
    disagrees = is_significant(overall, len(weights))
    disagrees |= is_significant(along_blocks, layout.num_blocks)
    disagrees |= is_significant(along_frame, 1)
    return np.any(disagrees, axis=1)


def _has_correlated_residuals(problem: Problem, statistics: Statistics) -> np.ndarray:
    """Flag the trials in which the data's residuals are correlated between the chains.

    The F test sums the coherence ``|R[i, j]|² / (R[i, i]·R[j, j])`` of the residuals' covariance R
    over all pairs of chains. For T symbols in white noise, each term has the mean 1/(T − U).
    """
    layout = problem.frame.layout
    num_trials, num_cells = statistics.residual.shape[:2]
    # A cell's data lie in several stacks if their senders change, but it has one residual.
    cell_lengths = np.zeros(num_cells, dtype=int)
    for stack in problem.frame.data:
        cell_lengths[stack.rows] += stack.samples.shape[3]
    is_counted = np.zeros(num_cells, dtype=bool)

    total_coherence = np.zeros(num_trials)
    allowed_coherence = 0.0
    num_terms = 0
    for stack in problem.frame.data:
        rows = stack.rows[~is_counted[stack.rows[:, 0]]]
        is_counted[rows] = True
        lengths = cell_lengths[rows]
        num_parts, num_chains = rows.shape
        residual = statistics.residual[:, rows, :num_chains]
        powers = np.einsum("bkii->bki", residual).real.clip(SETTINGS.noise_floor * lengths)
        coherence = abs2(residual) / (powers[..., None] * powers[..., None, :])
        total_coherence += np.triu(coherence, 1).sum(axis=(1, 2, 3))

        num_pairs = num_chains * (num_chains - 1) // 2
        by_chance = MODEL_MARGIN / np.maximum(lengths[:, 0] - layout.num_users, 1)
        allowed_coherence += num_pairs * np.sum(by_chance + SETTINGS.noise_correlation**2 / 2)
        num_terms += num_pairs * num_parts
    if not num_terms:
        return np.zeros(num_trials, dtype=bool)
    is_noisy = statistics.noise > SETTINGS.noise_free
    return is_noisy & is_significant(total_coherence / allowed_coherence, num_terms)


def _fits_gaussian_better(problem: Problem, state: State) -> np.ndarray:
    """Flag the trials whose data are far likelier as Gaussian symbols than from the alphabets.

    Gaussian symbols give ``y ~ CN(0, H·Hᴴ + σ²·I)``, and the alphabets the likelihood behind
    equation (8) of docs/data-aided.md. If those are right, a ratio of 1/α has at most the chance α.
    """
    assert problem.detector is not None
    if problem.detector.points is None:
        return np.zeros(len(state.trials), dtype=bool)
    noise = state.statistics.noise[:, None, None, None]
    cells = problem.frame.layout.on_cells(state.channel, problem.radio.offsets(state.radio))
    log_ratio = -state.statistics.data_log_likelihood
    threshold = -np.log(FALSE_ALARM_RATE)
    for stack in problem.frame.data:
        num_parts, num_chains, length = stack.samples.shape[1:]
        channel = cells[:, stack.rows] * stack.is_active
        covariance = channel @ hermitian(channel) + noise * np.eye(num_chains)
        whitened = np.linalg.solve(covariance, stack.outer[state.trials])
        log_ratio -= np.einsum("bkii->b", whitened).real
        log_ratio -= length * np.linalg.slogdet(covariance).logabsdet.sum(axis=1)
        if problem.detector.search(stack.senders).tree is not None:
            # The tree's few branches miss some of the alphabets' likelihood.
            threshold += SETTINGS.tree_loss * num_parts * length * len(stack.senders)
    return log_ratio > threshold

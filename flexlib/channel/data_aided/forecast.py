"""The channel at all ports and the forecast of its error, by equation (16) of docs/data-aided.md.

The fitted field has a Gaussian posterior. This module adds the errors that it cannot see: those of
the radio's parameters, of uncertain symbols, of lost block phases, and of motion.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.drift import rate_of_any_drift
from flexlib.channel.data_aided.flatness import is_flat
from flexlib.channel.data_aided.impairments import BLOCK_GAINS, SHARED_GAINS, USER_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State
from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.field import Field
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take, with_rows

# A phase with this prior variance is as good as free.
_NO_PRIOR = 1e4


class Forecast(NamedTuple):
    """The channel without the radio: its fitted `field`, and its `mean` and `variance` (B, U, N).

    The `field_variance` is the part of that variance which the field's own posterior gives.
    `is_lost` (B,) marks the trials whose block gains cannot be found.
    """

    field: FittedField
    mean: np.ndarray
    variance: np.ndarray
    field_variance: np.ndarray
    is_lost: np.ndarray


def forecast(problem: Problem, fit: Fit) -> Forecast:
    """Return the posterior of the channel at all ports, with the errors that it cannot see."""
    state = fit.state
    radio, has_uniform_phases = _with_uniform_phases(problem, fit)
    field = _fitted_field(problem, replace(state, radio=radio), fit.hypotheses)
    shape = (*state.channel.shape[:2], -1)
    mean, field_variance = (moment.reshape(shape) for moment in field.at_all_ports())
    variance = field_variance.copy()
    is_lost = has_uniform_phases
    if is_lost.any():
        is_lost = is_lost & _has_unidentifiable_block_phases(problem, fit, mean, variance)
        variance[is_lost] += abs2(mean[is_lost]).mean(axis=2, keepdims=True)
    variance += _unfollowed_motion(problem, state)[..., None]
    return Forecast(field, mean, variance, field_variance, is_lost)


def _fitted_field(problem: Problem, state: State, hypotheses: Field) -> FittedField:
    """Gather the probable `hypotheses` (B, U, K, ...), each fitted to the last measurement."""
    hypotheses = flatten(hypotheses)
    probabilities = posterior_weights(hypotheses.evidence)[0]
    signatures, ranks = np.nonzero(probabilities > SETTINGS.least_probability)
    probabilities = probabilities[signatures, ranks]
    probabilities /= np.bincount(signatures, probabilities)[signatures]
    measurement = problem.measurement(state.statistics, state.radio)

    # EM has kept the best hypothesis up to date, and the others catch up here.
    fields = with_rows(take(hypotheses, (signatures, ranks)), ranks == 0, flatten(state.field))
    others = np.flatnonzero(ranks)
    if others.size:
        refined = problem.field.refine(take(fields, others), take(measurement, signatures[others]))
        fields = with_rows(fields, others, refined)
    nuisance, turn_rates = _nuisance(problem, state)
    return FittedField(
        problem.field, measurement, fields, signatures, probabilities, nuisance, turn_rates
    )


def _with_uniform_phases(problem: Problem, fit: Fit) -> tuple[Radio, np.ndarray]:
    """Lift the prior of block phases that may be anything. Return the radio, and those trials (B,).

    Phases that wrap round the circle may be anything. So may those of a fit that found no order, if
    the caller or the frame says that there are block gains.
    """
    model = problem.radio
    radio = fit.state.radio
    has_gain_control = (problem.frame.noise_levels[fit.state.trials] != 1).any(axis=1)
    has_gains = model.is_on(radio, *BLOCK_GAINS) | model.expects_block_gains | has_gain_control
    has_uniform_phases = np.zeros(len(has_gains), dtype=bool)
    if not has_gains.any():
        return radio, has_uniform_phases
    prior_variances = radio.variances.copy()
    for groups in (SHARED_GAINS, USER_GAINS):
        if groups.phase not in model.groups:
            continue
        is_uniform = model.variance(radio, groups.phase) > SETTINGS.wrapping_phase**2
        if groups is SHARED_GAINS:
            is_uniform |= has_gains & is_flat(problem, fit)
        prior_variances[np.ix_(is_uniform, model.groups[groups.phase].columns)] = _NO_PRIOR
        has_uniform_phases |= is_uniform
    return replace(radio, variances=prior_variances), has_uniform_phases


def _has_unidentifiable_block_phases(
    problem: Problem, fit: Fit, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Flag the trials (B,) in which the ports do not determine the blocks' phases.

    `mean` and `variance` are the channel's posterior moments under a uniform prior on those phases.
    That linearised posterior cannot see that a white field looks the same with any phases. So a
    strong field without order loses them too, unless a port is seen in several blocks.
    """
    visited = problem.field.visited
    measurement = problem.measurement(fit.state.statistics, fit.state.radio)
    noise = measurement.noise.reshape(mean.shape[:2])
    by_port = (*mean.shape[:2], len(visited.array), -1)
    error = variance.reshape(by_port)[:, :, visited.ports].mean(axis=(2, 3))
    power = abs2(mean).reshape(by_port)[:, :, visited.ports].mean(axis=(2, 3))
    is_lost = (error > SETTINGS.lost_error * power + SETTINGS.lost_noise * noise).any(axis=1)
    if not problem.is_anchored:
        is_lost |= is_flat(problem, fit, SETTINGS.lost_noise)
    # With one chain, a block's free phase is all that the block shows of the channel's phase.
    return is_lost | (problem.frame.layout.num_chains == 1)


def _unfollowed_motion(problem: Problem, state: State) -> np.ndarray:
    """Return the error (B, U) at time 0 of diffuse and white parts that move.

    A still fit has them as they are in the middle of the frame.
    """
    model = problem.field
    if model.spread:
        return np.zeros(state.field.white.shape)
    rate = rate_of_any_drift(problem, state, counts_common_rotation=False)
    mean_square_time = np.mean((model.response.times - model.now) ** 2)
    # A field with the correlation ρ between two times differs by 2·(1 − ρ) of its power.
    decorrelation = -2 * np.expm1(-rate * mean_square_time / 2)
    return state.field.nonspecular_power * decorrelation[:, None]


def _nuisance(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors of the radio and of uncertain symbols, as `FittedField` takes them.

    The first result (B·U, n, k) is how each of k standard normal variables changes the measurement.
    The second (B·U, k) is the rate at which it turns the channel over time.
    """
    model = problem.radio
    radio = state.radio
    num_trials, num_users, num_observations = state.channel.shape
    channel = state.channel / model.factors(radio)
    # The rotation within the blocks has narrowed the offsets' prior.
    information = model.on_offsets(state.statistics.offset_information)
    deviations = np.sqrt(radio.variances / (1 + radio.variances * information))
    is_on = radio.variances.any(axis=0)
    columns = channel[..., None] * model.design[..., is_on] * deviations[:, None, None, is_on]
    # An error in a user's offset also turns its channel, on the way to the time that is wanted.
    is_users_offset = model.on_offsets(np.eye(num_users))
    turn_rates = (2j * np.pi * is_users_offset * deviations[:, None])[..., is_on]
    if problem.detector:
        ambiguities = _symbol_ambiguities(problem, state, channel)
        columns = np.concatenate([columns, ambiguities], axis=3)
        turn_rates = np.pad(turn_rates, [(0, 0), (0, 0), (0, ambiguities.shape[3])])
    num_signatures = num_trials * num_users
    num_columns = columns.shape[3]
    return (
        columns.reshape(num_signatures, num_observations, num_columns),
        turn_rates.reshape(num_signatures, num_columns),
    )


def _symbol_ambiguities(problem: Problem, state: State, channel: np.ndarray) -> np.ndarray:
    """Return the changes (B, U, n, k) of a block's `channel` that uncertain symbols can mimic.

    They are a rotation of each user, and its mixing with each other user. The E step's variance
    counts on more information about them than there is, and these columns add the missing variance.
    """
    layout = problem.frame.layout
    statistics = state.statistics
    phase_share = (statistics.phase_reliability / statistics.reliability).mean(axis=2)
    is_uncertain = phase_share.min(axis=1) < SETTINGS.reliable
    if not is_uncertain.any():
        return np.zeros((*channel.shape, 0))
    # Neighbouring blocks share a column, so that there are not too many.
    num_groups = min(layout.num_blocks, SETTINGS.max_block_groups)
    membership = np.eye(num_groups)[np.arange(layout.num_blocks) * num_groups // layout.num_blocks]
    columns = []
    for partner_offset in range(layout.num_users):
        variance = _missing_variance(problem, state, partner_offset, membership)
        variance[~is_uncertain] = 0
        partner = np.roll(channel, -partner_offset, axis=1)
        column = partner[..., None] * membership[layout.blocks] * np.sqrt(variance)[:, :, None]
        columns.append(1j * column)
        if partner_offset:  # A user's own amplitude is not ambiguous.
            columns.append(column)
    # Each part of the band can turn on its own, and has only its share of the information.
    num_bands = min(layout.num_nodes, SETTINGS.max_block_groups // num_groups)
    nodes = np.arange(len(layout.ports)) % layout.num_nodes
    bands = np.sqrt(num_bands) * np.eye(num_bands)[nodes * num_bands // layout.num_nodes]
    by_band = np.concatenate(columns, axis=3)[..., None] * bands[:, None]
    return by_band.reshape(*channel.shape, -1)


def _missing_variance(
    problem: Problem, state: State, partner_offset: int, membership: np.ndarray
) -> np.ndarray:
    """Return the variance (B, U, groups) of the share of a partner in each user's estimate.

    It counts only what the E step's variance v lacks. User u has the partner u + `partner_offset`,
    so an offset of 0 gives that of its own phase. `membership` (blocks, groups) joins the blocks.
    """
    layout = problem.frame.layout
    statistics = state.statistics
    snr = 2 * layout.by_block(abs2(state.channel)) / statistics.noise[:, None, None]
    partner_snr = np.roll(snr, -partner_offset, axis=1)
    # Two users' mixing shows if the symbols of either are known.
    partner_reliability = np.roll(statistics.phase_reliability, -partner_offset, axis=1)
    reliability = np.maximum(statistics.phase_reliability, partner_reliability)
    true_energy = layout.effective_energy(reliability)
    assumed_energy = layout.effective_energy(1) * statistics.reliability.mean(axis=2, keepdims=True)
    true_information = (partner_snr * true_energy) @ membership + 1
    assumed_information = (partner_snr * assumed_energy) @ membership + 1
    variance = (1 / true_information - 1 / assumed_information).clip(0)
    if partner_offset:  # The pair shares one rotation, of which the stronger user bears less.
        variance *= (partner_snr @ membership) / ((partner_snr + snr) @ membership + 1)
    return variance

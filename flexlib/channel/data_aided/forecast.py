"""The posterior mean and variance of the channel at all ports, averaged over the hypotheses."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.impairments import BLOCK_GAINS, OWN_GAINS, SHARED_GAINS, Radio
from flexlib.channel.data_aided.model import Fit, Problem, State, is_flat
from flexlib.fitting.evidence import posterior_weights
from flexlib.fitting.field import Field
from flexlib.fitting.fitted_field import FittedField
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take, with_rows
from flexlib.support.significance import MODEL_MARGIN, is_significant

_NO_PRIOR = 1e4


class Forecast(NamedTuple):
    """The channel without the radio: its fitted `field`, and its `mean` and `variance` (B, U, N).

    `is_lost` (B,) marks the trials whose block gains cannot be found.
    """

    field: FittedField
    mean: np.ndarray
    variance: np.ndarray
    is_lost: np.ndarray


def forecast(problem: Problem, fit: Fit) -> Forecast:
    """Return the posterior of the channel at all ports, with the errors that it cannot see."""
    state = fit.state
    radio, is_free = _with_free_phases(problem, fit)
    field = _fitted_field(problem, replace(state, radio=radio), fit.hypotheses)
    shape = (*state.channel.shape[:2], -1)
    mean, variance = (moment.reshape(shape) for moment in field.at_all_ports())
    is_lost = is_free.copy()
    if is_free.any():
        is_lost &= _are_phases_lost(problem, fit, mean, variance)
    variance += is_lost[:, None, None] * abs2(mean).mean(axis=2, keepdims=True)
    variance += _unfollowed_motion(problem, state)[..., None]
    return Forecast(field, mean, variance, is_lost)


def _fitted_field(problem: Problem, state: State, hypotheses: Field) -> FittedField:
    """Gather the probable `hypotheses` (B, U, K, ...), each fitted to the last measurement."""
    hypotheses = flatten(hypotheses)
    probabilities = posterior_weights(hypotheses.evidence)[0]
    signatures, ranks = np.nonzero(probabilities > np.exp(-SETTINGS.negligible_evidence))
    probabilities = probabilities[signatures, ranks]
    probabilities /= np.bincount(signatures, probabilities)[signatures]
    measurement = problem.measurement(state.statistics, state.radio)

    # EM has kept the best hypothesis up to date, and the others catch up here.
    fields = with_rows(take(hypotheses, (signatures, ranks)), ranks == 0, flatten(state.field))
    others = np.flatnonzero(ranks)
    if others.size:
        refined = problem.field.refine(take(fields, others), take(measurement, signatures[others]))
        fields = with_rows(fields, others, refined)
    nuisance, turns = _nuisance(problem, state)
    return FittedField(
        problem.field, measurement, fields, signatures, probabilities, nuisance, turns
    )


def _with_free_phases(problem: Problem, fit: Fit) -> tuple[Radio, np.ndarray]:
    """The radio with no prior on block phases that may be anything; and those trials (B,).

    Phases that wrap round the circle may. So may those of a fit that found no order, if the caller
    or the frame says that there are block gains.
    """
    model, radio = problem.radio, fit.state.radio
    variances, is_free = radio.variances.copy(), np.zeros(len(radio.occam), dtype=bool)
    has_gains = model.is_on(radio, *BLOCK_GAINS) | model.expects_block_gains
    has_gains |= (problem.frame.noise_levels != 1).any(axis=1)
    if not has_gains.any():
        return radio, is_free
    for names in (SHARED_GAINS, OWN_GAINS):
        if (name := names[1]) in model.groups:
            rows = model.variance(radio, name) > SETTINGS.wrapping_phase**2
            if names == SHARED_GAINS:
                rows |= has_gains & is_flat(problem, fit)
            variances[np.ix_(rows, model.groups[name].columns)] = _NO_PRIOR
            is_free |= rows
    return replace(radio, variances=variances), is_free


def _are_phases_lost(
    problem: Problem, fit: Fit, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """(B,): for phases that may be anything.

    The linear model cannot see that a white field looks the same with any phases. So a strong
    field without order loses them too, unless a port is seen in several blocks.
    """
    visited, layout = problem.field.visited, problem.frame.layout
    noise = problem.measurement(fit.state.statistics, fit.state.radio).noise.reshape(mean.shape[:2])
    shape = (*mean.shape[:2], len(visited.array), -1)
    error, power = (
        x.reshape(shape)[:, :, visited.ports].mean(axis=(2, 3)) for x in (variance, abs2(mean))
    )
    is_lost = (error > SETTINGS.lost_error * power + SETTINGS.lost_noise * noise).any(axis=1)
    if not problem.is_anchored:
        is_lost |= is_flat(problem, fit, SETTINGS.lost_noise)
    return is_lost | (layout.sizes.max() == 1)


def drift_rate(problem: Problem, state: State, with_phase_noise: bool = True) -> np.ndarray:
    """(B,): the channel's squared relative change in a symbol's time, if the blocks show one.

    Phase noise turns a whole block alike, and the block's own phase follows its mean.
    """
    layout, statistics = problem.frame.layout, state.statistics
    shows_drift = problem.detector is not None and problem.detector.points is not None
    lever = layout.pilot_lever.T + shows_drift * statistics.reliability * layout.data_lever
    if not layout.is_timed or not lever.all():
        return np.zeros(len(lever))
    lever = lever[..., layout.blocks] / statistics.noise[:, None, None]
    drift, channel = statistics.drift, state.channel
    rows = problem.radio.is_on(state.radio, SHARED_GAINS[1], OWN_GAINS[1])
    if rows.any() and not with_phase_noise:
        turn = layout.by_block(channel.conj() * drift).imag / layout.by_block(abs2(channel))
        drift = drift - 1j * channel * turn[..., layout.blocks] * rows[:, None, None]
    # Only the strongest mode of the delays counts, since weak ones would dilute the drift.
    modes = problem.field.visited.modes
    shape = (*drift.shape[:2], -1, len(modes))
    strongest = modes.basis[:, -1].conj()
    drift = drift.reshape(shape) @ strongest
    channel = channel.reshape(shape) @ (strongest * modes.roots)
    lever = lever[..., :: len(modes)]
    ratio = (abs2(drift) / lever).mean(axis=(1, 2)) / statistics.noise**2
    is_evident = is_significant(ratio / MODEL_MARGIN, lever[0].size)
    return is_evident * (ratio - 1) / (lever * abs2(channel)).mean(axis=(1, 2))


def _unfollowed_motion(problem: Problem, state: State) -> np.ndarray:
    """(B, U): only paths have Doppler shifts, so a remainder that moves is wrong at time 0."""
    model = problem.field
    dopplers = state.field.effect_variances[..., model.response.effects.index("doppler")]
    rate = np.maximum(
        drift_rate(problem, state, with_phase_noise=False), 4 * np.pi**2 * dopplers.max(axis=1)
    )
    lost = -2 * np.expm1(-rate * np.mean((model.response.times - model.now) ** 2) / 2)
    return state.field.remainder * lost[:, None]


def _nuisance(problem: Problem, state: State) -> tuple[np.ndarray, np.ndarray]:
    """As `Posterior.at_all_ports` takes it: errors of the radio, and of doubtful symbols."""
    model, statistics, radio = problem.radio, state.statistics, state.radio
    channel = state.channel / model.factors(radio)
    information = model.on_offsets(statistics.offset_information)
    deviations = np.sqrt(radio.variances / (1 + radio.variances * information))
    is_on = radio.variances.any(axis=0)
    columns = channel[..., None] * model.design[..., is_on] * deviations[:, None, None, is_on]
    # An error in a user's offset also turns its channel, on the way to the time that is wanted.
    own = model.on_offsets(np.eye(channel.shape[1]))
    turns = (2j * np.pi * problem.field.now * own * deviations[:, None])[..., is_on]
    if problem.detector:
        columns = np.concatenate([columns, _ambiguities(problem, state, channel)], axis=3)
        turns = np.pad(turns, [(0, 0), (0, 0), (0, columns.shape[3] - turns.shape[2])])
    count = len(channel) * channel.shape[1]
    return columns.reshape(count, *columns.shape[2:]), turns.reshape(count, turns.shape[2])


def _ambiguities(problem: Problem, state: State, channel: np.ndarray) -> np.ndarray:
    """Changes (B, U, n, k) of a block's channel that doubtful symbols can mimic.

    They are a rotation of each user, and its mixing with the others. The E step's variance counts
    on more information about them than there is, and these columns have the difference.
    """
    layout, statistics = problem.frame.layout, state.statistics
    num_blocks, reliability = len(layout.sizes), statistics.reliability
    for_phase = (statistics.phase_reliability / reliability).mean(axis=2)
    is_weak = for_phase.min(axis=1) < SETTINGS.reliable
    if not is_weak.any():
        return np.zeros((*channel.shape, 0))
    num_groups = min(num_blocks, SETTINGS.max_block_groups)
    groups = np.eye(num_groups)[np.arange(num_blocks) * num_groups // num_blocks]
    pilots, lengths = layout.pilot_energy.T, layout.data_energy.T
    assumed = (pilots + lengths) * reliability.mean(axis=2, keepdims=True)
    energy, columns = 2 * layout.by_block(abs2(state.channel)) / statistics.noise[:, None, None], []
    for shift in range(layout.num_users):
        other, its_energy, its_share = (
            np.roll(x, -shift, axis=1) for x in (channel, energy, statistics.phase_reliability)
        )
        # Two users' mixing is seen if either's symbols are.
        worth = pilots + lengths * np.maximum(statistics.phase_reliability, its_share)
        real, claimed = ((its_energy * x) @ groups + 1 for x in (worth, assumed))
        variance = (1 / real - 1 / claimed).clip(0) * is_weak[:, None, None]
        if shift:  # The pair shares one rotation, of which the stronger user bears less.
            variance *= (its_energy @ groups) / ((its_energy + energy) @ groups + 1)
        column = other[..., None] * groups[layout.blocks] * np.sqrt(variance)[:, :, None]
        columns += [1j * column, column] if shift else [1j * column]
    # Each part of the band can turn on its own, and has only its share of the information.
    num_bands = min(layout.num_nodes, SETTINGS.max_block_groups // num_groups)
    nodes = np.arange(len(layout.ports)) % layout.num_nodes
    bands = np.sqrt(num_bands) * np.eye(num_bands)[nodes * num_bands // layout.num_nodes]
    by_band = np.concatenate(columns, axis=3)[..., None] * bands[:, None]
    return by_band.reshape(*channel.shape, -1)

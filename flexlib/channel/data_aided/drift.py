"""What the residuals within the blocks say of a channel that was fitted as a still one.

The E step's drift ``Σ τ·E[(y − H·s)·sᴴ]`` measures the channel's derivative ḣ at each chain in each
block. A *rate* here is ``E|ḣ|² / E|h|²``, the squared relative change in a symbol's time.
"""

from typing import NamedTuple

import numpy as np

from flexlib.channel.data_aided.impairments import SHARED_GAINS, USER_GAINS
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.doppler import change_rate
from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, hermitian
from flexlib.support.significance import DEVIATIONS, MODEL_MARGIN, is_significant


class _Derivatives(NamedTuple):
    """The measured `values` (B, U, visits, modes) of ḣ, times the roots of their `information`.

    Their noise has unit variance. The information is (B, U, visits), and may be 0.
    """

    values: np.ndarray
    information: np.ndarray


def drift_likelihoods(problem: Problem, state: State, spreads: np.ndarray) -> np.ndarray:
    """Return the log likelihood (B·U, spreads) of each user's drift, over that of a still channel.

    If the fitted waves have the covariance R and Clarke's spectrum, their derivative has the
    covariance ``2π²·spread²·R``. In units of the noise, let that have the eigenvalues aₖ, along
    which the measured derivative has the components uₖ. The result is ::

        Σₖ |uₖ|²·aₖ / (1 + aₖ) − log(1 + aₖ).

    A rotation of a whole block does not count, as an offset or phase noise may have made it.
    """
    derivatives = _derivatives(problem, state, may_turn=np.ones(len(state.trials), dtype=bool))
    num_visits, num_modes = derivatives.values.shape[2:]
    roots = np.sqrt(derivatives.information).reshape(-1, num_visits, 1)
    gains = problem.radio.factors(state.radio).reshape(-1, num_visits, num_modes)
    fields = flatten(state.field)
    factors = _covariance_factors(problem.field, fields)
    has_white = fields.white > state.statistics.variances.ravel()
    if has_white.any():
        # The ports' own gains multiply a channel that moves, so the white part moves too.
        rounding = SETTINGS.noise_floor * (abs2(factors).sum(axis=(1, 2)) + SETTINGS.noise_floor)
        white = np.where(has_white, fields.white, 0) + rounding
        covariance = factors @ hermitian(factors) + white[:, None, None] * np.eye(num_visits)
        factors = np.linalg.cholesky(covariance)
    factors *= roots * gains[:, :, num_modes // 2, None]

    # With R = F·Fᴴ, the small matrix FᴴF has the same eigenvalues.
    eigenvalues, basis = np.linalg.eigh(hermitian(factors) @ factors)
    beams = hermitian(factors @ basis) @ derivatives.values.reshape(-1, num_visits, num_modes)
    scales = np.outer(change_rate(spreads), problem.field.visited.modes.strengths)[:, None]
    a = eigenvalues.clip(0)[:, None, :, None] * scales
    return (abs2(beams)[:, None] * scales / (1 + a) - np.log1p(a)).sum(axis=(2, 3))


def rate_of_any_drift(
    problem: Problem, state: State, counts_common_rotation: bool = True
) -> np.ndarray:
    """Return the rate (B,) of a drift of any shape, such as phase noise, or 0 if none shows.

    Only the strongest mode of the delays counts, since weak ones would dilute the drift. Phase
    noise turns a whole block alike, and the block's own phase follows its mean. So in a fit that
    has block phases, such a common rotation can be left out.
    """
    has_block_phases = problem.radio.is_on(state.radio, SHARED_GAINS.phase, USER_GAINS.phase)
    derivatives = _derivatives(problem, state, has_block_phases & (not counts_common_rotation))
    if problem.field.spread or not derivatives.information.all():
        return np.zeros(len(state.trials))
    modes = problem.field.visited.modes
    channel = modes.components(state.channel.reshape(derivatives.values.shape))[..., -1]
    drift_to_noise = abs2(derivatives.values[..., -1]).mean(axis=(1, 2))
    is_evident = is_significant(drift_to_noise / MODEL_MARGIN, channel[0].size)
    rate = (drift_to_noise - 1) / (derivatives.information * abs2(channel)).mean(axis=(1, 2))
    return np.where(is_evident, rate, 0)


def largest_undetectable_change(problem: Problem, state: State) -> np.ndarray:
    """Return the relative error (B,) at time 0 from the fastest motion that no drift would show.

    The energy of n measured derivatives must rise by a few times √n to stand out.
    """
    information = _derivatives(problem, state, np.zeros(len(state.trials), dtype=bool)).information
    powers = abs2(state.channel).reshape(*information.shape, -1).sum(axis=3)
    energy_per_rate = np.vecdot(information, powers).sum(axis=1) + np.finfo(float).eps
    rate = DEVIATIONS * np.sqrt(information[0].size) / energy_per_rate
    model = problem.field
    return rate * np.mean((model.response.times - model.now) ** 2)


def _derivatives(problem: Problem, state: State, may_turn: np.ndarray) -> _Derivatives:
    """Measure the channel's derivative at each visit, in each mode of the delays.

    In the trials that `may_turn` (B,), each block's common rotation is left out.
    """
    layout = problem.frame.layout
    statistics = state.statistics
    drift = statistics.drift
    channel = state.channel
    if may_turn.any():
        weighted = channel * layout.node_weights
        turn = layout.by_block(channel.conj() * drift).imag
        turn /= layout.by_block(channel.conj() * weighted).real + np.finfo(float).tiny
        turn[~may_turn] = 0
        drift = drift - 1j * weighted * turn[..., layout.blocks]

    has_alphabet = problem.detector is not None and problem.detector.points is not None
    data_worth = statistics.reliability if has_alphabet else np.zeros(statistics.reliability.shape)
    time_moments = layout.pilot_time_moments + data_worth * layout.data_time_moments
    time_moments = time_moments[..., layout.at_first_frequency(layout.blocks)]
    if not layout.is_timed:
        time_moments = np.zeros(time_moments.shape)
    noise = statistics.noise[:, None, None]

    # The drift is a sum over subcarriers, so it holds the nodes' weights already.
    modes = problem.field.visited.modes
    components = modes.components(drift.reshape(*time_moments.shape, -1) / modes.roots**2)
    deviations = np.where(time_moments > 0, np.sqrt(time_moments * noise), np.inf)
    return _Derivatives(components / deviations[..., None], time_moments / noise)


def _covariance_factors(model: FieldModel, field: Field) -> np.ndarray:
    """Return F (S, visits, k), where F·Fᴴ is the covariance of the paths or a learned spectrum."""
    num_paths = field.num_paths.max()
    paths = np.nan_to_num(field.paths[:, :num_paths])
    waves = model.response(paths)[:, :: model.visited.num_nodes] * field.gains[:, None, :num_paths]
    learned = np.flatnonzero(field.is_learned)
    if not learned.size:
        return waves
    subspace = model.subspace
    covariance = subspace.covariance(field.spectrum[learned], np.zeros(len(learned)))
    to_visits = subspace.basis / np.sqrt(model.port_weights)[:, None]
    diffuse = np.zeros((*waves.shape[:2], len(subspace.atoms)), dtype=complex)
    diffuse[learned] = to_visits @ np.linalg.cholesky(covariance)
    return np.concatenate([waves, diffuse], axis=2)

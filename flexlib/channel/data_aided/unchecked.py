"""The effects that a frame cannot show, which the estimate and its forecast take to be absent."""

import numpy as np

from flexlib.channel.data_aided.drift import largest_undetectable_change
from flexlib.channel.data_aided.impairments import SHARED_GAINS
from flexlib.channel.data_aided.log_gains import LogGainLikelihood
from flexlib.channel.data_aided.model import Problem, State
from flexlib.channel.data_aided.options import MotionOption
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import posterior_covariance
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take
from flexlib.support.coded_warnings import list_warnings

# The group of θ that stands for each option. Of a block's gain, the phase hides most easily.
_GROUP_OF_OPTION = {"chain_gains": "chains", "block_gains": SHARED_GAINS.phase}


def list_unchecked(
    problem: Problem, state: State, channel: np.ndarray, variances: np.ndarray, motion: MotionOption
) -> np.ndarray:
    """Name the unchecked effects of each trial (B,) by their options, one a line.

    They are those that the layout cannot show, and gains or motion that this trial's field would
    hide, as rich scattering and uncalibrated ports do. `channel` and `variances` (B, U, N) are
    the estimate's.
    """
    is_unchecked: dict[str, np.ndarray | bool] = dict.fromkeys(problem.not_sought, True)
    error = _mean_at_visited_ports(problem, variances)
    expected_nmse = error / _mean_at_visited_ports(problem, abs2(channel))
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field).any(axis=1)
    for option, group_name in _GROUP_OF_OPTION.items():
        if group_name not in problem.radio.groups:
            continue
        is_hidden = may_hide_gains & ~problem.radio.is_on(state.radio, group_name)
        rows = np.flatnonzero(is_hidden)
        if rows.size:
            # Gains only matter if they could go unnoticed at far above the forecast error.
            undetectable = _largest_undetectable_gain(problem, take(state, rows), group_name)
            is_hidden[rows] = undetectable > SETTINGS.undetectable_gain * expected_nmse[rows]
        is_unchecked[option] = is_hidden

    only_blocks_show_motion = "doppler" in problem.not_sought
    if motion.switch is None and problem.frame.layout.is_timed and not problem.field.spread:
        undetectable = largest_undetectable_change(problem, state)
        may_hide_motion = problem.may_hide_motion(state.statistics, state.field).any(axis=1)
        is_unchecked["doppler"] = (may_hide_motion | only_blocks_show_motion) & (
            undetectable > SETTINGS.undetectable_gain * expected_nmse
        )

    if "offsets" in problem.radio.groups and not _shows_rotation_within_blocks(problem):
        # Between the blocks, an offset is no more than a phase for each.
        has_one_block = problem.frame.layout.num_blocks == 1
        cannot_compare_blocks = has_one_block or "block_gains" in problem.not_sought
        hides_block_phases = is_unchecked.get("block_gains", False)
        is_unchecked["frequency_offsets"] = cannot_compare_blocks | hides_block_phases
    return list_warnings(len(expected_nmse), is_unchecked)


def _shows_rotation_within_blocks(problem: Problem) -> bool:
    """Tell whether the data follow an alphabet, or some block has pilots at several times."""
    has_alphabet = problem.detector is not None and problem.detector.points is not None
    return has_alphabet or any(np.ptp(lags) > 0 for lags in problem.frame.layout.pilot_lags)


def _mean_at_visited_ports(problem: Problem, powers: np.ndarray) -> np.ndarray:
    """Average `powers` (B, U, ...) over the users and the visited ports, to (B,) and above 0."""
    visited = problem.field.visited
    by_port = powers.reshape(*powers.shape[:2], len(visited.array), -1)
    return by_port[:, :, visited.ports].mean(axis=(1, 2, 3)) + np.finfo(float).tiny


def _largest_undetectable_gain(problem: Problem, state: State, group_name: str) -> np.ndarray:
    """Return the mean square (B,) of the largest log gains of a group that would go unnoticed.

    Gains of K parameters are found once they save about ``K/2 + effect_penalty`` in log likelihood,
    and a gain of one posterior standard deviation in each parameter saves K/2. With the covariance
    ``P = (A + diag(1/α))⁻¹`` of equation (12) of docs/data-aided.md at the widest α, that is ::

        Σₖ P[k, k]·mean |X[:, k]|² · (1 + 2·effect_penalty/K).
    """
    group = problem.radio.groups[group_name]
    num_parameters = len(group.columns)
    design = problem.radio.design[..., group.columns]
    measurement = problem.measurement(state.statistics, state.radio)
    posterior = Posterior(problem.field, flatten(state.field), measurement)
    no_gains = np.zeros((len(state.trials), num_parameters))
    likelihood = LogGainLikelihood.around(no_gains, design, posterior).of_parameters(design)
    widest_prior = np.full(no_gains.shape, group.largest**2, dtype=float)
    covariance = posterior_covariance(likelihood.information, widest_prior)
    # The columns are orthogonal, so their errors add up.
    error = np.einsum("bkk->bk", covariance) @ abs2(design).mean(axis=(0, 1))
    return error * (1 + 2 * SETTINGS.effect_penalty / num_parameters)

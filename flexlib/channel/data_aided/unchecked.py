"""The effects that a frame cannot show, which the estimate and its forecast take to be absent."""

import numpy as np

from flexlib.channel.data_aided.log_gains import LogGainLikelihood
from flexlib.channel.data_aided.model import Problem, State
from flexlib.fitting.posterior import Posterior
from flexlib.fitting.priors import posterior_covariance
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, flatten, take
from flexlib.support.coded_warnings import list_warnings

# The group of θ that stands for each option. Of a block's gain, the phase hides most easily.
_GROUPS = {"chain_gains": "chains", "block_gains": "block phases"}


def list_unchecked(
    problem: Problem, state: State, channel: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Name the unchecked effects of each trial, one a line.

    They are those that the layout cannot show, and gains that this trial's field would hide, as
    rich scattering and uncalibrated ports do. `channel` and `variances` are the estimate's.
    """
    is_unchecked: dict[str, np.ndarray | bool] = dict.fromkeys(problem.not_sought, True)
    error = _at_visited_ports(problem, variances) / _at_visited_ports(problem, abs2(channel))
    may_hide_gains = problem.may_hide_gains(state.statistics, state.field)
    for option, name in _GROUPS.items():
        if name not in problem.radio.groups:
            continue
        is_hidden = may_hide_gains.any(axis=1) & ~problem.radio.is_on(state.radio, name)
        if is_hidden.any():
            unseen = _unseen_gain(problem, take(state, is_hidden), name)
            is_hidden[is_hidden] = unseen > SETTINGS.unseen_gain * error[is_hidden]
        is_unchecked[option] = is_hidden
    if "offsets" in problem.radio.groups and not _shows_rotation_within_blocks(problem):
        # Between the blocks, an offset is no more than a phase for each.
        has_no_steps = problem.frame.layout.num_blocks == 1 or "block_gains" in problem.not_sought
        is_unchecked["frequency_offsets"] = has_no_steps | is_unchecked.get("block_gains", False)
    return list_warnings(len(error), is_unchecked)


def _shows_rotation_within_blocks(problem: Problem) -> bool:
    """Tell whether the data follow an alphabet, or some block has pilots at several times."""
    has_alphabet = problem.detector is not None and problem.detector.points is not None
    return has_alphabet or any(np.ptp(lags) for lags in problem.frame.layout.pilot_lags)


def _at_visited_ports(problem: Problem, powers: np.ndarray) -> np.ndarray:
    """Average `powers` (B, U, ...) over the users and the visited ports."""
    visited = problem.field.visited
    by_port = powers.reshape(*powers.shape[:2], len(visited.array), -1)
    return by_port[:, :, visited.ports].mean(axis=(1, 2, 3)) + np.finfo(float).tiny


def _unseen_gain(problem: Problem, state: State, name: str) -> np.ndarray:
    """Return the mean square (B,) of the largest log gains of a group that would go unnoticed.

    Gains of K parameters are found once they save about ``K/2 + effect_penalty`` in log likelihood,
    and a gain of one posterior standard deviation in each parameter saves K/2.
    """
    group = problem.radio.groups[name]
    design = problem.radio.design[..., group.columns]
    seen = problem.measurement(state.statistics, state.radio)
    posterior = Posterior(problem.field, flatten(state.field), seen)
    no_gains = np.zeros((len(state.trials), len(group.columns)))
    likelihood = LogGainLikelihood.around(no_gains, design, posterior).of_parameters(design)
    covariance = posterior_covariance(likelihood.information, no_gains + group.largest**2)
    # The columns are orthogonal, so their errors add up.
    error = np.einsum("bkk->bk", covariance) @ abs2(design).mean(axis=(0, 1))
    return error * (1 + 2 * SETTINGS.effect_penalty / len(group.columns))

"""`data-aided` for antennas that move at both ends.

The E step treats each transmit RF chain as a user. All chains sample the same channel, so the
M step fits one set of paths to their joined measurements, as `sweep-nomp` does.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.data_aided.acceleration import EmProgress
from flexlib.channel.data_aided.diagnostics import NOT_CONVERGED, UNFOLLOWED_OFFSET, data_warnings
from flexlib.channel.data_aided.expectation import Statistics, e_step
from flexlib.channel.data_aided.impairments import Radio
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Problem, State
from flexlib.channel.pilot_based.pair_nomp import estimate_from_pairs
from flexlib.channel.result import ChannelEstimate, rescaled_power
from flexlib.fitting.field import FieldModel
from flexlib.fitting.levels import NoiseSamples
from flexlib.fitting.pair_pursuit import PairFit, PairPursuit
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited_pairs import VisitedPairs
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2, join_trials, unflatten
from flexlib.support.coded_warnings import coded, list_warnings

_TURNING_PHASE = coded(
    "turning-phase",
    "the phase turns within the blocks, as a frequency offset makes it, and with a "
    "`transmit_array` that is not followed. Take the offset out of the samples first.",
)


class _PairMeasurement(NamedTuple):
    """The `values` z (B, U·n) at the pairs, and the `spare` samples of their noise."""

    values: np.ndarray
    spare: NoiseSamples


def check_link(blocks: list[Block], effects: dict[str, Any]) -> None:
    """Refuse what `data-aided` cannot do with two ends. `effects` are its impairments' options."""
    for name, value in effects.items():
        is_auto = isinstance(value, str) and value == "auto"
        if value is not False and not is_auto:
            raise ValueError(
                f"with a `transmit_array`, data-aided takes the radio to be ideal and the channel "
                f'to stand still, so `{name}` must be "auto" or false. Take known impairments out '
                "of the samples first."
            )
    if len({len(block.pilots) for block in blocks}) > 1:
        raise ValueError(
            "data-aided needs equally many `transmit_ports` in every block. Use sweep-nomp."
        )


def pair_model(
    blocks: list[Block],
    layout: Layout,
    arrays: tuple[Array, Array],
    search_deg: Any,
    max_paths: int,
) -> FieldModel:
    """Return the field model of the visited port pairs, ordered by transmit chain."""
    ports = np.tile(layout.ports, layout.num_users)
    ports_by_block = np.array([block.transmit_ports for block in blocks])
    transmit_ports = ports_by_block.T[:, layout.blocks]
    visited = VisitedPairs(*arrays, ports, transmit_ports.ravel(), search_deg, max_paths)
    weights = np.tile(layout.weights(with_data=True), layout.num_users)
    return FieldModel(visited, visited.ports_of_observations, weights, {})


def estimate_both_ends(
    problem: Problem, scale: np.ndarray, symbol_powers: np.ndarray, max_iterations: int
) -> ChannelEstimate:
    """Run EM on each trial of a `problem` whose field is a `pair_model`, and return the result.

    The samples were divided by `scale` (B,), and the symbols by the roots of `symbol_powers` (U,).
    """
    if not np.allclose(symbol_powers, symbol_powers[0]):
        raise ValueError("the transmit chains' alphabets in `modulation` must have the same power.")
    state = join_trials([_converge(problem, trial, max_iterations) for trial in range(len(scale))])
    measurement = _measurement(problem, state.statistics, state.radio)
    factors = scale / symbol_powers[0] ** 0.5
    estimate = estimate_from_pairs(problem.field, *measurement, factors, problem.watch)

    flags: dict[str, Any] = {NOT_CONVERGED: ~state.progress.has_converged}
    if problem.detector:
        assert estimate.expected_nmse is not None
        errors = estimate.expected_nmse[:, None] * abs2(state.channel).mean(axis=2)
        flags |= data_warnings(problem, state, errors)
        flags[_TURNING_PHASE] = flags.pop(UNFOLLOWED_OFFSET)
    return replace(
        estimate,
        noise_variance=rescaled_power(state.statistics.noise, scale),
        warnings=estimate.warnings + list_warnings(len(scale), flags),
        converged=state.progress.has_converged,
        unchecked=list_warnings(len(scale), dict.fromkeys(problem.not_sought, True)),
    )


def _converge(problem: Problem, trial: int, max_iterations: int) -> State:
    """Fit one `trial`'s pilots, and then iterate EM with momentum until the channel converges."""
    frame = problem.frame
    layout = frame.layout
    trials = np.array([trial])
    offsets = np.zeros((1, layout.num_users))
    levels = frame.noise_levels[trials, None].repeat(layout.num_users, axis=1)
    radio = problem.radio.ideal(offsets, np.ones((1, layout.num_chains)), 1 / levels)

    with problem.watch.stage("calibration"):
        statistics = e_step(frame, trials, offsets, np.ones(1))
    pilot_weights = np.tile(layout.weights(with_data=False), layout.num_users)
    pilot_model = replace(problem.field, weights=pilot_weights)
    pilot_problem = replace(problem, field=pilot_model, noise_dof=layout.pilot_dof)
    fit, channel = _m_step(pilot_problem, statistics, radio, None)
    # Start from the fit's noise level: without a spare pilot, only the residual shows the noise.
    noise = statistics.noise * fit.level / statistics.variances.mean()

    progress = EmProgress.at_rest(channel)
    has_searched_again = False
    for _ in range(max_iterations):
        look_ahead = channel + progress.momentum
        with problem.watch.stage("statistic"):
            statistics = e_step(frame, trials, offsets, noise, problem.detector, look_ahead)
        noise = statistics.noise
        # After convergence, search anew: the data may show paths that the pilots did not.
        has_converged = progress.has_converged.item()
        old_fit = None if has_converged else fit
        fit, fitted = _m_step(problem, statistics, radio, old_fit)
        progress = progress.after(fitted - look_ahead, statistics, layout.weights(with_data=True))
        channel = channel + progress.velocity
        has_searched_again |= has_converged
        if has_searched_again and progress.has_converged.item():
            break
    else:  # The iterations ran out, perhaps just before that search.
        progress = replace(progress, change=np.full(1, np.inf))
    no_fields = unflatten(problem.field.empty(layout.num_users), offsets.shape)
    return State(trials, statistics, radio, no_fields, channel, progress)


def _measurement(problem: Problem, statistics: Statistics, radio: Radio) -> _PairMeasurement:
    """Concatenate the transmit chains' measurements into one for each trial."""
    by_chain = problem.measurement(statistics, radio)
    num_trials = len(statistics.noise)
    variances = by_chain.noise.reshape(num_trials, -1).mean(axis=1)
    spare = NoiseSamples(variances * problem.noise_dof, problem.noise_dof)
    return _PairMeasurement(by_chain.values.reshape(num_trials, -1), spare)


def _m_step(
    problem: Problem, statistics: Statistics, radio: Radio, old: PairFit | None
) -> tuple[PairFit, np.ndarray]:
    """Refit the `old` paths of one trial, or seek new ones. Return them, and H (1, U, n).

    As in equation (13) of docs/data-aided.md, H keeps the share of the residual above the noise.
    """
    model = problem.field
    all_values, spare = _measurement(problem, statistics, radio)
    values = all_values[0]
    with problem.watch.stage("extraction"):
        pursuit = PairPursuit(model, values, NoiseSamples(spare.energy[0], spare.dof))
        fit = pursuit.best_fit() if old is None else pursuit.refit(old.paths, old.level)
    fitted = model.response(fit.paths) @ fit.gains
    if spare.dof:
        residual_level = max(fit.residual_level, SETTINGS.noise_floor)
        white_share = max(1 - spare.energy[0] / spare.dof / residual_level, 0)
        fitted += white_share * (values - fitted)
    return fit, fitted.reshape(statistics.channel.shape) * problem.radio.factors(radio)

"""Pilots and unknown data symbols together: the one estimator for every kind of channel."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.data_aided.both_ends import check_link, estimate_both_ends, pair_model
from flexlib.channel.data_aided.detection import Detector, SymbolSearch
from flexlib.channel.data_aided.findings import to_estimate
from flexlib.channel.data_aided.frame import StackedFrame
from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Problem
from flexlib.channel.data_aided.motion import with_motion
from flexlib.channel.data_aided.options import check_effects
from flexlib.channel.data_aided.starts import best_fit
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.recall import recall, recall_chain_gains
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.sounding import Sounding, sound
from flexlib.fitting.delay_modes import ONE_MODE
from flexlib.fitting.field import FieldModel
from flexlib.fitting.memory import FinelyGriddedPorts
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block, is_wideband, normalised, visited_ports, with_fields
from flexlib.frame.modulation import mean_power, user_alphabets
from flexlib.support.batching import Stopwatch, join_trials, slices, take
from flexlib.support.checks import check_count, check_flag
from flexlib.support.method import Method, Workload

# Few trials take many steps, and the more share a pass, the less each step costs.
_VALUES_PER_PASS = 2**20
# Samples count for less than other values, as they are only ever worked on in pieces.
_SAMPLES_PER_VALUE = 4


def data_aided(
    blocks: list[Block],
    array: Array,
    *,
    modulation: Any = "qpsk",
    search_deg: Any = None,
    max_paths: int = MAX_PATHS,
    max_iterations: int = 100,
    use_data: bool = True,
    frequency_offsets: Any = "auto",
    chain_gains: Any = "auto",
    block_gains: Any = "auto",
    near_field: bool | str = "auto",
    doppler: bool | str | float = "auto",
    prior: ChannelEstimate | None = None,
    transmit_array: Array | None = None,
) -> ChannelEstimate:
    """Estimate a specular-plus-diffuse channel by semi-blind expectation maximisation.

    It maximises the log marginal likelihood of ``y = Σ_u exp(X·θ)·h_u·s_u + noise``, in which the
    data symbols s, the channels h and the radio's impairments θ are all unknown. docs/data-aided.md
    states the model. Each effect is "auto", True if it is present, or False. The first three also
    take their values, and `doppler` takes the largest Doppler shift in cycles a symbol.

    Notes
    -----
    `modulation` is a name or a set of points for all users, or a list with one of those for each
    user. Rows of two real numbers are the real and imaginary parts of one set's points. "gaussian"
    suits symbols that follow no alphabet, and holds for all users or for none.

    A user's frequency offset includes the Doppler shift of its strongest path. Once one user's
    offset is sure, the others' are expected to be of a like size, which helps to find a weak one.

    Block gains are the receiver's or, up to 256 blocks times users, each user's own. In that case
    each user's channel keeps an unknown factor. Known gains have the shape (blocks,) or (blocks,
    users). With "auto", lost gains are warned of only if the frame shows them, as when a gain
    control moves the noise level. With OFDM, each block's timing is found with them, and scattering
    as rich as CDL-A on ports half a wavelength apart needs the plan "anchored".

    The ports' own gains and phases belong to the channel. A chain or block gain is taken only where
    it repeats over that chain's or block's ports. A single chain that visits each port once cannot
    show that, but with ``block_gains=True`` it finds slight ones. The result's `unchecked` names
    the effects that the frame could not show, and that the forecast takes to be absent.

    What no wave explains stays at the visited ports as measured. If those are too few for the
    multipath, the estimate falls towards zero away from them, with a warning. The search for three
    or more paths of one user is local, and on few ports it can miss the best fit. With no spare
    pilots and as many users as chains, a frame in rich scattering may fail, with a warning.

    A channel that moves is followed within the blocks and between them, up to 8 cycles of Doppler
    shift over the frame and half a cycle over a block. The result's `channel` is that
    at time 0, and its `at` gives it at other times. A `doppler` beyond those limits is lowered to
    them, with a warning. There is one too if the frame moves faster than `doppler` allows.

    With a `prior`, the angular spectrum, the delay profile and the chain gains of the earlier
    frames compete with a fresh start by their evidence.

    With a `transmit_array`, the channel is a few paths between the two ends, as for `sweep-nomp`.
    The radio is then taken to be ideal, and the channel to stand still.

    References
    ----------
    Dempster, Laird and Rubin, J. R. Stat. Soc. B 39(1), 1977. Richter, Estimation of Radio Channel
    Parameters: Models and Algorithms, TU Ilmenau, 2005.
    """
    effects = {
        "frequency_offsets": frequency_offsets,
        "chain_gains": chain_gains,
        "block_gains": block_gains,
        "near_field": near_field,
        "doppler": doppler,
    }
    if transmit_array is not None:
        check_link(blocks, effects)
    alphabets = user_alphabets(modulation, len(blocks[0].pilots))
    max_iterations = check_count("max_iterations", max_iterations)
    if not check_flag("use_data", use_data):
        blocks = [with_fields(block, data=None) for block in blocks]
    blocks, alphabets, symbol_powers = _on_unit_power(blocks, alphabets)
    blocks, scale = normalised(blocks)

    sounding = sound(blocks) if is_wideband(blocks) else None
    modes = ONE_MODE if sounding is None else sounding.modes
    layout = Layout(blocks, modes.subcarriers)
    detector = Detector(alphabets, layout.num_users) if layout.data_dof else None
    if transmit_array is not None:
        problem = Problem(
            StackedFrame(blocks, layout, scale, slice(0, len(scale))),
            detector,
            pair_model(blocks, layout, (array, transmit_array), search_deg, max_paths),
            RadioModel(layout, offsets=False, gains=False),
            noise_dof=layout.pilot_dof + layout.data_dof,
            watch=Stopwatch(),
            not_sought=tuple(name for name, value in effects.items() if value is not False),
        )
        return estimate_both_ends(problem, scale, symbol_powers, max_iterations)

    ports_type = VisitedPorts if prior is None else FinelyGriddedPorts
    visited = ports_type(array, visited_ports(blocks), search_deg, max_paths, modes)
    options = check_effects(layout, visited, num_trials=len(scale), **effects)
    radio = RadioModel(layout, options.offsets.switch, options.chains.switch, options.blocks.switch)
    field = FieldModel(
        visited,
        ports=layout.at_first_frequency(layout.ports),
        weights=layout.weights(with_data=True),
        effects=options.of_paths,
        times=layout.at_first_frequency(layout.times),
        now=-layout.centre,
    )
    pilot_field = replace(field, weights=layout.weights(with_data=False))

    estimates = []
    for trials in slices(len(scale), _trials_per_pass(field, radio)):
        watch = Stopwatch()
        with watch.stage("calibration"):
            frame = StackedFrame(blocks, layout, scale, trials, sounding)
            noise, dof = _first_noise(frame, [block[trials] for block in blocks], visited, sounding)
        all_dof = dof + layout.data_dof
        earlier = prior and take(prior, trials)
        with watch.stage("decomposition"):
            memory, remembered = recall(earlier, field)
        recalled: dict[str, Any] = {"remembered": remembered}
        if isinstance(chain_gains, str) or options.chains.switch:
            recalled["remembered_gains"] = recall_chain_gains(earlier, layout.num_chains)
        problem = Problem(
            frame, detector, field, radio, all_dof, watch, not_sought=options.not_sought, **recalled
        )
        pilot_problem = Problem(
            frame, None, pilot_field, radio, dof, watch, is_start=True, **recalled
        )
        ideal = radio.coherent.ideal(
            options.offsets.value[trials],
            options.chains.value[trials],
            options.blocks.value[trials] / frame.noise_levels[:, None],
        )
        fit, offset_risk = best_fit(problem, pilot_problem, ideal, noise, max_iterations)
        groups = with_motion(problem, fit, options.motion, max_iterations)
        with watch.stage("extraction"):
            estimate = to_estimate(
                groups, offset_risk, scale[trials], symbol_powers, options.motion
            )
        estimates.append(replace(estimate, memory=memory))
    return join_trials(estimates)


def _trials_per_pass(field: FieldModel, radio: RadioModel) -> int:
    """Return how many trials are fitted together, so that their largest array fits the cache."""
    visited = field.visited
    layout = radio.layout
    per_hypothesis = max(
        len(visited.array), len(visited.grid.points), len(field.subspace.directions)
    )
    of_fields = SETTINGS.num_hypotheses * layout.num_users * per_hypothesis
    of_radio = radio.design.size // 2
    of_samples = layout.data_dof // _SAMPLES_PER_VALUE
    return _VALUES_PER_PASS // max(of_fields, of_radio, of_samples)


def _first_noise(
    frame: StackedFrame, blocks: list[Block], visited: VisitedPorts, sounding: Sounding | None
) -> tuple[np.ndarray, float]:
    """Return a first estimate of the noise variance (B,), and its degrees of freedom.

    It comes from the pilots. If none is spare, it comes from the data, in the directions that no
    user takes.
    """
    if sounding is not None:
        return sounding.noise / np.mean(frame.noise_levels**2, axis=1), sounding.dof
    if not frame.layout.pilot_dof:
        energies, dofs = frame.noise_beside_users()
        dof = dofs.sum()
        if dof:
            return np.maximum(energies.sum(axis=1) / dof, SETTINGS.noise_floor), dof
    levelled = [
        with_fields(block, received_pilots=block.received_pilots / level[:, None, None])
        for block, level in zip(blocks, frame.noise_levels.T, strict=True)
    ]
    noise = pilot_noise(levelled, visited)
    return noise.variance, noise.dof


def _on_unit_power(
    blocks: list[Block], alphabets: list[np.ndarray] | None
) -> tuple[list[Block], list[np.ndarray] | None, np.ndarray]:
    """Scale each user's symbols so that its alphabet has unit power, as the detectors assume.

    Returns the scaled blocks and alphabets, and the powers (U,) that went into the channel.
    """
    powers = np.array([mean_power(points) for points in alphabets or []])
    if alphabets is None or np.allclose(powers, 1, rtol=0):
        return blocks, alphabets, np.ones(len(blocks[0].pilots))
    amplitudes = np.sqrt(powers)[:, None]
    scaled_blocks = [with_fields(block, pilots=block.pilots / amplitudes) for block in blocks]
    for block in scaled_blocks:
        if block.known_symbols is not None:
            block.known_symbols = block.known_symbols / amplitudes
    scaled_alphabets = [points / size for points, size in zip(alphabets, amplitudes, strict=True)]
    return scaled_blocks, scaled_alphabets, powers


def _cost(work: Workload) -> float:
    """Return the CPU seconds of a trial that iterates long, as at a low SNR."""
    search = SymbolSearch(user_alphabets(work.modulation, work.num_users), work.num_users)
    levels = work.num_users if search.vectors is None else 1
    fitting = 0.1 * work.num_users + 5e-2 * work.num_paths
    return fitting + 2.5e-7 * work.num_snapshots * search.depth * levels


METHOD = Method(
    name="data-aided",
    summary="pilots and detected data together",
    kind="channel",
    function=data_aided,
    requires="pilots, data and its modulation",
    needs=("modulation",),
    wideband=True,
    forecasts=True,
    shares="snapshots",
    cost=_cost,
)

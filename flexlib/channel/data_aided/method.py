"""Pilots and unknown data symbols together: the one estimator for every kind of channel."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.data_aided.detection import Detector, Search
from flexlib.channel.data_aided.findings import findings
from flexlib.channel.data_aided.frame import Frame
from flexlib.channel.data_aided.impairments import RadioModel
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.model import Problem
from flexlib.channel.data_aided.options import effects_not_sought, path_effects, radio_options
from flexlib.channel.data_aided.starts import best_fit
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.result import ChannelEstimate
from flexlib.channel.sounding import Sounding, sound
from flexlib.fitting.delay_modes import ONE_MODE
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.frame.blocks import Block, changed, is_wideband, normalised, visited_ports
from flexlib.frame.modulation import mean_power, user_alphabets
from flexlib.support.batching import Stopwatch, join_trials, slices
from flexlib.support.checks import check_count, check_flag
from flexlib.support.method import Method, Workload

# Few trials take many steps, and the more share a pass, the less each step costs. Samples count for
# less than other values, as they are only ever worked on in pieces.
_VALUES_PER_PASS, _SAMPLES_PER_VALUE = 2**19, 4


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
    doppler: bool | str = "auto",
) -> ChannelEstimate:
    """Semi-blind expectation maximisation on a specular-plus-diffuse channel.

    It maximises the log marginal likelihood of ``y = Σ_u exp(X·θ)·h_u·s_u + noise``, in which the
    data symbols s, the channels h and the radio's impairments θ are all unknown. docs/data-aided.md
    states the model. Each effect is "auto", True if it is present, or False. The first three also
    take their values.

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
    pilots and as many users as chains, a frame in rich scattering may fail, with a warning. Motion
    in rich scattering is not followed, but the forecast allows for it once it shows in a block.

    References
    ----------
    Dempster, Laird and Rubin, J. R. Stat. Soc. B 39(1), 1977. Richter, Estimation of Radio Channel
    Parameters: Models and Algorithms, TU Ilmenau, 2005.
    """
    points = user_alphabets(modulation, len(blocks[0].pilots))
    max_iterations = check_count("max_iterations", max_iterations)
    if not check_flag("use_data", use_data):
        blocks = [changed(block, data=None) for block in blocks]
    blocks, points, power = _on_unit_power(blocks, points)
    blocks, scale = normalised(blocks)
    sounding = sound(blocks) if is_wideband(blocks) else None
    modes = ONE_MODE if sounding is None else sounding.modes
    layout = Layout(blocks, modes.subcarriers)
    visited = VisitedPorts(array, visited_ports(blocks), search_deg, max_paths, modes)
    told = radio_options(layout, len(scale), frequency_offsets, chain_gains, block_gains)
    effects = path_effects(layout, visited, near_field, doppler)
    not_sought = effects_not_sought(
        layout,
        visited,
        frequency_offsets=frequency_offsets,
        chain_gains=chain_gains,
        block_gains=block_gains,
        near_field=near_field,
        doppler=doppler,
    )

    detector = Detector(points, layout.num_users) if layout.data_dof else None
    radio = RadioModel(layout, *(option.switch for option in told))
    ports, times = layout.narrowband.ports, layout.narrowband.times
    field = FieldModel(visited, ports, layout.weights(True), effects, times, -layout.centre)
    # The offsets get the first claim on a rotation, as they also follow it within the blocks.
    steady = replace(field, weights=layout.weights(False), effects=effects | {"doppler": False})
    per_user = max(len(array), len(visited.grid.points), len(field.band.directions))
    size = max(SETTINGS.num_hypotheses * layout.num_users * per_user, radio.design.size // 2)
    size, parts = max(size, layout.data_dof // _SAMPLES_PER_VALUE), []
    for trials in slices(len(scale), _VALUES_PER_PASS // size):
        watch = Stopwatch()
        with watch.stage("calibration"):
            frame = Frame(blocks, layout, scale, trials, sounding)
            noise, dof = _first_noise(frame, [block[trials] for block in blocks], visited, sounding)
        problem = Problem(
            frame, detector, field, radio, dof + layout.data_dof, watch, not_sought=not_sought
        )
        pilots = Problem(frame, None, steady, radio, dof, watch, is_start=True)
        offsets, gains, of_blocks = (option.value[trials] for option in told)
        ideal = radio.coherent.ideal(offsets, gains, of_blocks / frame.noise_levels[:, None])
        fit, offset_doubt = best_fit(problem, pilots, ideal, noise, max_iterations)
        with watch.stage("extraction"):
            parts.append(findings(problem, fit, offset_doubt, scale[trials], power))
    return join_trials(parts)


def _first_noise(
    frame: Frame, blocks: list[Block], visited: VisitedPorts, sounding: Sounding | None
) -> tuple[np.ndarray, float]:
    """And its degrees of freedom. With no pilot to spare, the data may have directions to spare."""
    if sounding is not None:
        return sounding.noise / np.mean(frame.noise_levels**2, axis=1), sounding.dof
    if not frame.layout.pilot_dof:
        energy, dof = frame.noise_beside_users()
        if total := dof.sum():
            return np.maximum(energy.sum(axis=1) / total, SETTINGS.noise_floor), total
    levelled = [
        changed(block, received_pilots=block.received_pilots / level[:, None, None])
        for block, level in zip(blocks, frame.noise_levels.T, strict=True)
    ]
    return pilot_noise(levelled, visited)[:2]


def _on_unit_power(
    blocks: list[Block], points: list[np.ndarray] | None
) -> tuple[list[Block], list[np.ndarray] | None, np.ndarray]:
    """Scale each user's symbols so that its alphabet has unit power, and return the powers (U,).

    The detectors take symbols of unit power, so an alphabet's scale goes into the channel.
    """
    powers = np.array([mean_power(own) for own in points or []])
    if points is None or np.allclose(powers, 1, rtol=0):
        return blocks, points, np.ones(len(blocks[0].pilots))
    sizes = np.sqrt(powers)[:, None]
    scaled = [changed(block, pilots=block.pilots / sizes) for block in blocks]
    for block in scaled:
        if block.known_symbols is not None:
            block.known_symbols = block.known_symbols / sizes
    return scaled, [own / size for own, size in zip(points, sizes, strict=True)], powers


def _cost(work: Workload) -> float:
    """At low SNR or on an imperfect radio, where it iterates longest."""
    search = Search(user_alphabets(work.modulation, work.num_users), work.num_users)
    levels = work.num_users if search.vectors is None else 1
    return 5e-2 * work.num_paths + 2.5e-7 * work.num_snapshots * search.depth * levels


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

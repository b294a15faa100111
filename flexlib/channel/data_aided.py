"""Pilots and unknown data symbols together: the one estimator for every kind of channel."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.blocks import Block, changed, normalised, visited_ports
from flexlib.channel.detection import Detector
from flexlib.channel.diagnosis import doubts_about
from flexlib.channel.forecast import expected_errors
from flexlib.channel.frame import Frame, Layout
from flexlib.channel.iteration import Iteration
from flexlib.channel.pilot_checks import TOO_FEW_PORTS
from flexlib.channel.pilot_noise import pilot_noise
from flexlib.channel.radio import Radio, Rule
from flexlib.channel.result import ChannelEstimate, relative_error, rescaled_power
from flexlib.fitting.effects import Switches
from flexlib.fitting.field import FieldModel
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.visited import MAX_PATHS, VisitedPorts
from flexlib.support.batching import Stopwatch, join_trials, slices
from flexlib.support.checks import as_numbers, check_count, check_flag, check_name
from flexlib.support.doubts import list_doubts
from flexlib.support.method import Method, Workload
from flexlib.support.modulation import alphabet, mean_power

_SAMPLES_PER_PASS = 2**19
# With fewer blocks, a chain's gain or a path's Doppler shift cannot be told from the channel.
_FEWEST_BLOCKS = 3
# The pilots' fit only starts the detection, and its remainder stands for further paths.
_PATHS_TO_START = 4


def data_aided(
    blocks: list[Block],
    array: Array,
    *,
    modulation: Any = "qpsk",
    search_deg: Any = FULL_RANGE,
    max_paths: int = MAX_PATHS,
    max_iterations: int = 30,
    use_data: bool = True,
    frequency_offsets: Any = "auto",
    chain_gains: Any = "auto",
    near_field: bool | str = "auto",
    doppler: bool | str = "auto",
) -> ChannelEstimate:
    """Each effect is "auto", True if it is present, or False.

    The first two also take their values.
    """
    points, max_iterations = alphabet(modulation), check_count("max_iterations", max_iterations)
    blocks, points, power = _on_unit_power(blocks, points, check_flag("use_data", use_data))
    blocks, scale = normalised(blocks)
    layout, detector = Layout(blocks), Detector(points, len(blocks[0].pilots))
    visited = VisitedPorts(array, visited_ports(blocks), search_deg, max_paths)
    has_moved = (
        min(len(set(layout.ports[layout.chains == m])) for m in range(layout.sizes.max()))
        >= _FEWEST_BLOCKS
    )
    offsets = _rule(
        "frequency_offsets",
        frequency_offsets,
        layout.is_timed,
        np.zeros((len(scale), layout.num_users)),
    )
    gains = _rule(
        "chain_gains", chain_gains, has_moved, np.ones((len(scale), layout.sizes.max()), complex)
    )
    switches = Switches(
        _switch("near_field", near_field, visited.is_wide),
        _switch(
            "doppler",
            doppler,
            visited.is_wide and layout.is_timed and len(blocks) >= _FEWEST_BLOCKS,
        ),
    )
    if not layout.is_timed and (offsets.switch or offsets.value.any() or switches.doppler):
        raise ValueError(
            "frequency_offsets and doppler need the blocks' pilot_times and data_times."
        )
    models = [
        FieldModel(
            visited, layout.ports, layout.weights(with_data), layout.times, -layout.centre, switches
        )
        for with_data in (False, True)
    ]
    if layout.lengths.any():
        models[0].max_paths = min(visited.max_paths, _PATHS_TO_START)
    noise, freedom, _ = pilot_noise(blocks, visited)
    size = max(int(layout.sizes @ layout.lengths), len(array), 16 * len(layout.ports))
    parts = []
    for trials in slices(len(scale), _SAMPLES_PER_PASS // size):
        watch = Stopwatch()
        with watch.stage("calibration"):
            frame = Frame(blocks, layout, scale, trials)
        radio = Radio(layout, *(Rule(rule.switch, rule.value[trials]) for rule in (offsets, gains)))
        state = Iteration(frame, radio, models, detector, (noise[trials], freedom), watch)
        state.run(max_iterations)
        with watch.stage("extraction"):
            parts.append(_estimate(state, scale[trials], power))
    return join_trials(parts)


def _on_unit_power(
    blocks: list[Block], points: np.ndarray | None, use_data: bool
) -> tuple[list[Block], np.ndarray | None, float]:
    """The detectors take symbols of unit power, so an alphabet's scale goes into the channel."""
    if not use_data:
        blocks = [changed(block, data=None) for block in blocks]
    if points is None or abs((power := mean_power(points)) - 1) < 1e-12:
        return blocks, points, 1.0
    return [changed(b, pilots=b.pilots / power**0.5) for b in blocks], points / power**0.5, power


def _switch(name: str, value: Any, can_be_seen: bool) -> bool | None:
    if isinstance(value, str):
        check_name(f"value of {name}", value, ["auto"])
        return None if can_be_seen else False
    return check_flag(name, value)


def _rule(name: str, value: Any, can_be_seen: bool, neutral: np.ndarray) -> Rule:
    if isinstance(value, str | bool | np.bool_):
        return Rule(_switch(name, value, can_be_seen), neutral)
    given, count = as_numbers(name, value), neutral.shape[1]
    is_fit = np.can_cast(given.dtype, neutral.dtype) and np.isfinite(given).all()
    if (
        not is_fit
        or given.size not in (1, count, neutral.size)
        or (neutral.any() and not given.all())
    ):
        raise ValueError(
            f"{name} must be 'auto', true, false, or {count} finite "
            f"{'gains other than 0' if neutral.any() else 'real numbers'}; not {value!r:.80}."
        )
    return Rule(
        False,
        np.broadcast_to(given.reshape(-1, min(count, given.size)), neutral.shape).astype(
            neutral.dtype
        ),
    )


def _estimate(state: Iteration, scale: np.ndarray, symbol_power: float) -> ChannelEstimate:
    field, model, radio = state.field, state.model, state.radio
    trials, shape = np.arange(len(scale)), (*radio.offsets.shape, -1)
    channel = model.at_all_ports(field, state.values(trials), state.variances.ravel()).reshape(
        shape
    )
    errors = expected_errors(state)
    doubts = doubts_about(state, errors)
    expected = relative_error(errors.reshape(shape[:2]), channel.mT)
    if not model.visited.is_wide:
        channel *= _reach(model.visited, expected * doubts[TOO_FEW_PORTS])[:, None]
    common = np.where(radio.fits_gains, radio.gains.mean(axis=1), 1)[:, None]
    factors = (
        np.exp(2j * np.pi * radio.offsets * model.now) * common * scale[:, None] / symbol_power**0.5
    )
    paths = field.paths.reshape(*shape, field.paths.shape[2])
    origin = model.response_at(-model.visited.centre[None])
    return ChannelEstimate(
        channel=(channel * factors[..., None]).mT,
        **model.visited.listed(paths, field.gains.reshape(shape) * factors[..., None], origin),
        seconds=state.watch.seconds,
        expected_nmse=expected,
        noise_variance=rescaled_power(state.noise, scale),
        frequency_offsets=radio.offsets,
        chain_gains=radio.gains / common,
        warnings=list_doubts(len(scale), doubts),
    )


def _reach(visited: VisitedPorts, doubt: np.ndarray) -> np.ndarray:
    """(B, N). Where few ports fit poorly, a path is a bundle, which fades with distance from them.

    Its width grows with the expected error, up to an eighth of the beam.
    """
    width = np.minimum(doubt, 0.5)[:, None] / (4 * visited.subarray.aperture)
    return np.exp(-2 * (np.pi * width * visited.array.distances(visited.ports).min(axis=1)) ** 2)


def _cost(work: Workload) -> float:
    """At low SNR or on an imperfect radio, where it iterates longest."""
    detector = Detector(alphabet(work.modulation), work.num_users)
    levels = work.num_users if detector.vectors is None else 1
    return 5e-2 * work.num_paths + 2.5e-7 * work.num_snapshots * detector.depth * levels


METHOD = Method(
    name="data-aided",
    summary="pilots and detected data together",
    kind="channel",
    function=data_aided,
    requires="pilots, data and its modulation",
    needs=("modulation",),
    forecasts=True,
    cost=_cost,
)

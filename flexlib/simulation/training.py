"""What a method may learn of a scenario's channels without seeing a trial."""

from collections.abc import Iterator

import numpy as np

from flexlib.fitting.gaussian import check_covariance_size
from flexlib.simulation.draws import draw_channels
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.random_streams import training_seed, trial_generator
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, format_bytes

NUM_DRAWS = 2000
_MAX_BYTES = 2e9


def training_channels(scenario: Scenario, num_draws: int | None = None) -> np.ndarray:
    """Channels (draws, N, U) of `scenario` that no trial of any seed uses.

    By default there are 2000; of a `channel_file`, all that `training_share` sets aside.

    Examples
    --------
    >>> training_channels(Scenario(channel="jakes"), 5).shape
    (5, 40, 2)
    """
    shape = (_count(scenario, num_draws), scenario.num_ports, scenario.num_users)
    if (needed := 16 * np.prod(shape, dtype=float)) > _MAX_BYTES:
        raise ValueError(
            f"{shape[0]:,} training draws would need {format_bytes(needed)}, and the limit is "
            f"{format_bytes(_MAX_BYTES)}. Ask for fewer, with training_draws."
        )
    channels = np.empty(shape, dtype=complex)
    for part, piece in _pieces(scenario, len(channels)):
        channels[part] = piece
    return channels


def channel_covariance(scenario: Scenario, num_draws: int | None = None) -> np.ndarray:
    """A user's expected ``h·hᴴ`` (N, N): in closed form, or else the mean over training draws."""
    check_covariance_size(scenario.num_ports, scenario.num_ports)
    has_ideal_ports = not (scenario.position_error or scenario.has_port_errors)
    if scenario.model.covariance and scenario.distance is None and has_ideal_ports:
        return np.mean(scenario.power_range) * scenario.model.covariance(scenario)
    count, total = _count(scenario, num_draws), np.zeros((scenario.num_ports,) * 2, dtype=complex)
    for _, piece in _pieces(scenario, count):
        columns = piece.swapaxes(0, 1).reshape(scenario.num_ports, -1)
        total += columns @ columns.conj().T
    return total / (count * scenario.num_users)


def _count(scenario: Scenario, asked: int | None) -> int:
    wanted = None if asked is None else check_count("num_draws", asked)
    if scenario.model.num_draws is None:
        return wanted or NUM_DRAWS
    available = max(scenario.model.num_draws(scenario)[1], 1)
    return min(wanted or available, available)


def _pieces(scenario: Scenario, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    seed = training_seed(0)
    for part in slices(
        count, min(2**20 // (scenario.num_ports * min(scenario.model.num_rays(scenario), 64)), 1024)
    ):
        draws = range(count)[part]
        paths = draw_channels(scenario, seed, draws, [trial_generator(seed, d) for d in draws])
        yield part, Impairments(scenario, seed, draws, paths).channel()

"""What a method may learn of a scenario's channels without seeing a trial."""

from collections.abc import Iterator

import numpy as np

from flexlib.fitting.gaussian import check_covariance_size
from flexlib.simulation.random_streams import RandomStream, TrialStreams, training_seed
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import draw_model_paths
from flexlib.simulation.truth import Propagation
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, format_bytes

NUM_DRAWS = 2000
_MAX_BYTES = 2e9
# Channels are drawn in batches of about this many steering values, (draws, ports, rays).
_VALUES_PER_BATCH = 2**20
# Many rays are summed in pieces, so the size of a batch counts no more than these.
_MAX_COUNTED_RAYS = 64
_MAX_DRAWS_PER_BATCH = 1024


def training_channels(scenario: Scenario, num_draws: int | None = None) -> np.ndarray:
    """Return channels (draws, N, U) of `scenario` that no trial of any seed uses.

    By default there are 2000; of a `channel_file`, all that `training_share` sets aside.

    Examples
    --------
    >>> training_channels(Scenario(channel="jakes"), 5).shape
    (5, 40, 2)
    """
    num_draws = _count_draws(scenario, num_draws)
    shape = (num_draws, scenario.num_ports, scenario.num_users)
    num_bytes = np.dtype(complex).itemsize * np.prod(shape, dtype=float)
    if num_bytes > _MAX_BYTES:
        raise ValueError(
            f"{num_draws:,} training draws would need {format_bytes(num_bytes)}, and the limit is "
            f"{format_bytes(_MAX_BYTES)}. Ask for fewer, with training_draws in a study, or else "
            "with `num_draws`."
        )
    channels = np.empty(shape, dtype=complex)
    for draws, batch in _draw_in_batches(scenario, num_draws):
        channels[draws] = batch
    return channels


def channel_covariance(scenario: Scenario, num_draws: int | None = None) -> np.ndarray:
    """Return a user's expected ``h·hᴴ`` (N, N), in closed form or else from training draws."""
    num_ports = scenario.num_ports
    check_covariance_size(num_ports, num_ports)
    has_ideal_ports = not (scenario.position_error or scenario.has_port_errors)
    if scenario.model.covariance and scenario.distance is None and has_ideal_ports:
        return np.mean(scenario.power_range) * scenario.model.covariance(scenario)
    num_draws = _count_draws(scenario, num_draws)
    total = np.zeros((num_ports, num_ports), dtype=complex)
    for _, batch in _draw_in_batches(scenario, num_draws):
        columns = batch.swapaxes(0, 1).reshape(num_ports, -1)
        total += columns @ columns.conj().T
    return total / (num_draws * scenario.num_users)


def _count_draws(scenario: Scenario, requested: int | None) -> int:
    """Return how many draws to make: as `requested` or by default, up to all that a model holds."""
    if scenario.transmit is not None:
        raise ValueError(
            "training channels and covariances are those of a link with one end. With `transmit`, "
            "draw a training set by simulate(..., training=True)."
        )
    if requested is not None:
        requested = check_count("num_draws", requested)
    if scenario.model.num_draws is None:
        return requested or NUM_DRAWS
    _, num_held_out = scenario.model.num_draws(scenario)
    available = max(num_held_out, 1)  # With none, the draw itself says what to do.
    return min(requested or available, available)


def _draw_in_batches(scenario: Scenario, num_draws: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each batch's place among the training draws, and its channels (draws, N, U)."""
    values_per_draw = scenario.num_ports * min(scenario.model.num_rays(scenario), _MAX_COUNTED_RAYS)
    batch_size = min(_VALUES_PER_BATCH // values_per_draw, _MAX_DRAWS_PER_BATCH)
    for draws in slices(num_draws, batch_size):
        streams = TrialStreams(training_seed(0), range(num_draws)[draws])
        paths = draw_model_paths(scenario, streams, streams.generators(RandomStream.MAIN))
        yield draws, Propagation(scenario, streams, paths).channel()

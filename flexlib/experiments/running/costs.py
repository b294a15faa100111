"""The planned CPU seconds of a whole trial: its draw, its method and its metrics.

They follow from the sizes of the work and never from a clock, so a study always has the same plan.
The constants are rounded up from `python -m benchmarks planning`. Built-in methods and metrics
state their own `cost`.
"""

import math
from collections.abc import Iterable

from flexlib.io.user_code import names_a_file
from flexlib.metrics import METRICS
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.truth import sums_rays_by_rows
from flexlib.support.method import Method, Workload

# Seconds of the basic operations on one complex number.
_EXPONENTIAL = 4e-8
_RANDOM_SAMPLE = 4e-8  # Drawn, scaled and added.
_ARRAY_PASS = 1e-8  # One step of NumPy over an array.
_MULTIPLY_ADD = 1e-9  # Within a product of matrices.

# Seconds of larger steps.
_TRIAL = 2e-4  # Seeding the generators, and making the record.
_BLOCK = 1e-5
# A batch has a fixed cost of some milliseconds, which larger trials share among fewer.
_BATCH_PER_SAMPLE = 4e-9
_RAY = 3e-7  # Its direction and its gain.
_CALL_ALONE = 2e-3  # A method that is called for a single trial, and not for a batch.
_BLOCK_ALONE = 2e-4
# A user's function may take any time. This allows for a quick one, and the copies that it gets.
_USER_CALL = 3e-3
# Off a line, angles are searched in two dimensions. The grid grows with the RF chains' aperture.
_DIRECTION_SEARCH_PER_PATH = 5e-4
_DIRECTION_SEARCH_PER_CHAIN_PAIR = 3e-6
# With subcarriers, a built-in method searches over delays. These are for each user.
_DELAY_SEARCH = 0.3
_DELAY_SEARCH_PER_SUBCARRIER = 1e-3
# With two ends, it searches over pairs of directions. These are for each path.
_PAIR_SEARCH_PER_PATH = 0.04
_PAIR_SEARCH_PER_SAMPLE = 1e-4
_PAIR_MOMENTS = 1e-7  # The mean and the variance at one pair of ports.


def trial_seconds(
    scenario: Scenario,
    method: Method,
    metrics: Iterable[str] = (),
    stated_seconds: float | None = None,
    reuses: bool = False,
) -> float:
    """Return the planned CPU seconds of a whole trial.

    `metrics` are built-in names or FILE.py:FUNCTION. `stated_seconds` is what the config says that
    the method takes for a frame, in place of its own cost. One that `reuses` runs on all frames.
    """
    seconds = _draw_seconds(scenario, method.uses_data)
    if method.kind == "adaptive":  # Each trial is drawn again alone, and once more for the probe.
        seconds = 3 * seconds + _CALL_ALONE + _BLOCK_ALONE * scenario.num_port_sets
    seconds += stated_seconds or method_seconds(scenario, method)
    if reuses:
        seconds *= scenario.num_frames
    seconds += _scoring_seconds(scenario)
    return seconds + sum(_metric_seconds(scenario, metric) for metric in metrics)


def workload(scenario: Scenario) -> Workload:
    """Return the sizes of a trial. Each subcarrier of an OFDM symbol counts as a snapshot."""
    return Workload(
        num_ports=scenario.num_ports,
        num_visited=min(scenario.num_port_sets * scenario.num_chains, scenario.num_ports),
        num_chains=scenario.num_chains,
        num_snapshots=scenario.num_snapshots * scenario.num_subcarriers,
        num_users=scenario.num_users,
        num_paths=scenario.num_paths,
        modulation=scenario.modulation,
    )


def method_seconds(scenario: Scenario, method: Method) -> float:
    """Return the planned CPU seconds of the `method` alone, for one frame."""
    if names_a_file(method.name):
        return _user_call_seconds(scenario)
    seconds = method.cost(workload(scenario)) + _BLOCK * scenario.num_port_sets
    if scenario.dimensions > 1 and method.kind == "doa":
        seconds += _DIRECTION_SEARCH_PER_PATH * scenario.num_paths
        seconds += _DIRECTION_SEARCH_PER_CHAIN_PAIR * scenario.num_chains**2
    if scenario.ports_vary:
        seconds += _CALL_ALONE + _BLOCK_ALONE * scenario.num_port_sets
    if scenario.transmit is not None:
        seconds += _pair_search_seconds(scenario)
    if scenario.is_wideband:
        per_user = _DELAY_SEARCH + _DELAY_SEARCH_PER_SUBCARRIER * scenario.num_subcarriers
        seconds += scenario.num_users * per_user
    return seconds


def _pair_search_seconds(scenario: Scenario) -> float:
    """Return the seconds to find the paths between two ends, and to sum them at all pairs."""
    num_samples = scenario.num_pilots * scenario.num_chains
    search = _PAIR_SEARCH_PER_PATH + _PAIR_SEARCH_PER_SAMPLE * num_samples
    return scenario.model.num_rays(scenario) * (search + _PAIR_MOMENTS * _channel_size(scenario))


def _draw_seconds(scenario: Scenario, with_data: bool) -> float:
    """Return the seconds to draw a trial's channel, and to send its frame through that."""
    num_symbols = scenario.num_pilots + (scenario.num_snapshots if with_data else 0)
    seconds = _TRIAL + _BLOCK * scenario.num_port_sets + _frame_seconds(scenario, num_symbols)
    if scenario.model_name == "function":
        seconds += _USER_CALL
    if not scenario.model.has_paths:
        if scenario.model.covariance is not None:  # A real root of full rank mixes the ports.
            seconds += _MULTIPLY_ADD * scenario.num_ports * _channel_size(scenario) / 2
        return seconds + _RANDOM_SAMPLE * _channel_size(scenario)
    seconds += _ray_seconds(scenario)
    if scenario.transmit is not None:
        per_pair = _ARRAY_PASS + _MULTIPLY_ADD * scenario.model.num_rays(scenario)
        seconds += per_pair * _channel_size(scenario)
    if scenario.is_wideband:
        seconds += _tap_seconds(scenario)
    if scenario.doppler:
        seconds += _doppler_seconds(scenario, num_symbols)
    return seconds


def _frame_seconds(scenario: Scenario, num_symbols: int) -> float:
    """Return the seconds for a frame's symbols, noise and the impairments of the radio."""
    num_users = scenario.num_streams
    per_sample = _RANDOM_SAMPLE + _MULTIPLY_ADD * num_users
    if scenario.is_wideband:  # A grid is filled user by user.
        per_sample += _ARRAY_PASS * (1 + num_users)
    if scenario.adc_bits is not None:
        per_sample += 2 * _ARRAY_PASS
    if scenario.noise_correlation:
        per_sample += _MULTIPLY_ADD * scenario.num_chains
    per_symbol = _ARRAY_PASS * num_users * scenario.num_subcarriers
    if scenario.frequency_offset:
        per_symbol += _EXPONENTIAL * num_users
    if scenario.block_gain_db or scenario.block_phase_deg or scenario.phase_noise_deg:
        per_symbol += _RANDOM_SAMPLE + _EXPONENTIAL
        per_sample += _ARRAY_PASS
    samples_per_symbol = scenario.num_chains * scenario.num_subcarriers
    return num_symbols * (per_symbol + samples_per_symbol * per_sample)


def _ray_seconds(scenario: Scenario) -> float:
    """Return the seconds to draw the rays, and to sum them at all ports."""
    num_rays = scenario.model.num_rays(scenario)
    num_ports = scenario.num_ports
    if sums_rays_by_rows(scenario, num_rays):
        row_and_column = sum(scenario.grid) if scenario.grid else 2 * math.sqrt(num_ports)
        per_ray = _EXPONENTIAL * row_and_column + _MULTIPLY_ADD * num_ports
    else:
        per_ray = _steering_seconds(scenario) * num_ports
    return num_rays * (_RAY + per_ray)


def _tap_seconds(scenario: Scenario) -> float:
    """Return the seconds to spread the rays over taps, and to sum those on each subcarrier."""
    num_taps = scenario.model.num_taps(scenario)
    per_tap = _EXPONENTIAL + _MULTIPLY_ADD * scenario.num_ports
    per_ray = _steering_seconds(scenario) * scenario.num_ports + num_taps * per_tap
    of_rays = scenario.model.num_rays(scenario) * per_ray
    of_subcarriers = scenario.num_users * scenario.num_subcarriers * num_taps * per_tap
    return of_rays + of_subcarriers


def _doppler_seconds(scenario: Scenario, num_symbols: int) -> float:
    """Return the seconds to turn each ray at each symbol, and to sum them at the active ports."""
    num_rays = scenario.model.num_rays(scenario)
    num_chains = scenario.num_chains
    steering = num_rays * num_chains * _steering_seconds(scenario)
    rotation = num_rays * (_EXPONENTIAL + _MULTIPLY_ADD * num_chains)
    if not scenario.is_wideband:
        return scenario.num_port_sets * steering + num_symbols * rotation
    # For OFDM, each user's taps are formed anew for each symbol.
    products = num_rays + scenario.num_users * scenario.num_subcarriers
    taps = products * scenario.model.num_taps(scenario) * num_chains * _MULTIPLY_ADD
    return num_symbols * (steering + scenario.num_users * rotation + taps)


def _steering_seconds(scenario: Scenario) -> float:
    """Return the seconds for the response of one port to one ray."""
    return _EXPONENTIAL if scenario.distance is None else 2 * _EXPONENTIAL


def _scoring_seconds(scenario: Scenario) -> float:
    """Return the seconds of the columns that every record has, such as the NMSE."""
    share_of_batch = _BATCH_PER_SAMPLE * scenario.samples_per_trial
    return share_of_batch + 4 * _ARRAY_PASS * _channel_size(scenario)


def _metric_seconds(scenario: Scenario, reference: str) -> float:
    """Return the seconds of one metric, with its column for perfect knowledge."""
    if names_a_file(reference):
        return _user_call_seconds(scenario)
    metric = METRICS[reference]
    num_columns = 2 if metric.perfect else 1
    return num_columns * scenario.num_subcarriers * metric.cost(workload(scenario))


def _user_call_seconds(scenario: Scenario) -> float:
    """Return the allowance for one call of a user's method or metric, which gets the blocks."""
    copying = _BLOCK_ALONE * scenario.num_port_sets + _ARRAY_PASS * scenario.samples_per_trial
    return _USER_CALL + copying


def _channel_size(scenario: Scenario) -> int:
    return scenario.num_subcarriers * scenario.num_ports * scenario.num_columns

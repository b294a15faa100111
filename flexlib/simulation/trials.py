"""From draws to what the receiver observes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block
from flexlib.simulation.draws import draw_trials
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_number

MAX_SNR_DB = 200


@dataclass(frozen=True, eq=False)
class Simulation:
    """Observations, and the truth behind them. Leading axes are trials.

    Attributes
    ----------
    array : LinearArray
        All N ports.
    blocks : list of Block
        What an estimator may see.
    channel : ndarray, shape (..., N, U)
    angles_deg, gains : ndarray, shape (..., K)
        Each path's angle, and its complex gain at position 0. Users from a path table are
        padded to equal length with NaN and 0.
    users : ndarray, shape (K,)
        The user who owns each path.
    symbols : ndarray, shape (..., U, T)
        The data symbols of all blocks, in order.
    noise_variance : ndarray, shape (...)
    """

    array: LinearArray
    blocks: list[Block]
    channel: np.ndarray
    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    symbols: np.ndarray
    noise_variance: np.ndarray


def one_trial(batch: Simulation, index: int) -> Simulation:
    """Without the axis of trials."""
    own = {
        name: value[index]
        for name, value in vars(batch).items()
        if isinstance(value, np.ndarray) and name != "users"
    }
    return replace(batch, blocks=[block[index] for block in batch.blocks], **own)


def orthogonal_pilots(num_users: int, length: int) -> np.ndarray:
    """The first rows of a DFT matrix: (U, length), of unit modulus."""
    return np.exp(2j * np.pi * np.outer(np.arange(num_users), np.arange(length)) / length)


def share_out(total: int, num_blocks: int) -> list[slice]:
    """Consecutive slices whose lengths differ by at most 1."""
    edges = [total * block // num_blocks for block in range(num_blocks + 1)]
    return [slice(*edges[block : block + 2]) for block in range(num_blocks)]


@dataclass(frozen=True)
class _Stay:
    """One block before the noise is scaled. Each pair is for the pilots, then the data."""

    ports: tuple[int, ...]
    pilots: np.ndarray
    responses: np.ndarray
    signals: tuple[np.ndarray, np.ndarray]
    noises: tuple[np.ndarray, np.ndarray]


class Frame:
    """The noise-free signals of some trials, so that every SNR can scale the same noise."""

    def __init__(
        self, scenario: Scenario, seed: int, trials: Sequence[int], with_data: bool = True
    ) -> None:
        self.array, self.with_data = scenario.array, with_data
        self.draws = draws = draw_trials(scenario, seed, trials, with_data)
        self.impairments = link = Impairments(scenario, seed, trials, draws.paths)
        responses = link.responses()
        self.channel = responses @ draws.paths.gains_by_user
        pilot_noise, data_noise = link.colour(draws.pilot_noise), link.colour(draws.data_noise)
        num_blocks, length = len(scenario.port_plan), draws.symbols.shape[2]
        shares = (share_out(total, num_blocks) for total in (scenario.num_pilots, length))
        self._stays = []
        for ports, pilot_share, data_share in zip(scenario.port_plan, *shares, strict=True):
            pilots = orthogonal_pilots(scenario.num_users, pilot_share.stop - pilot_share.start)
            pilot_times, data_times = _timing(pilot_share, data_share, scenario.num_pilots + length)
            active = link.through_chains(responses, list(ports))
            signals = (
                link.transmit(active, pilots, pilot_times),
                link.transmit(active, draws.symbols[..., data_share], data_times),
            )
            noises = (pilot_noise[..., pilot_share], data_noise[..., data_share])
            self._stays.append(_Stay(ports, pilots, active, signals, noises))

    def observe(self, snr_db: float) -> Simulation:
        paths = self.draws.paths
        variance = paths.mean_power / 10 ** (snr_db / 10)
        blocks = []
        for stay in self._stays:
            received, data = (
                self.impairments.digitise(_add(signal, noise, variance), stay.responses, variance)
                for signal, noise in zip(stay.signals, stay.noises, strict=True)
            )
            heard = data if self.with_data else None
            blocks.append(
                Block(ports=stay.ports, data=heard, pilots=stay.pilots, received_pilots=received)
            )
        truth = (self.channel, paths.angles_deg, paths.gains, paths.users)
        return Simulation(self.array, blocks, *truth, self.draws.symbols, variance)


def _timing(pilots: slice, data: slice, frame_length: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of a block's pilots and data. Pilots lie mid-block, and time 0 is mid-frame."""
    times = np.arange(pilots.start + data.start, pilots.stop + data.stop) - (frame_length - 1) / 2
    first = (data.stop - data.start) // 2
    middle = slice(first, first + pilots.stop - pilots.start)
    return times[middle], np.delete(times, middle)


def _add(signal: np.ndarray, noise: np.ndarray, variance: np.ndarray) -> np.ndarray:
    total, deviation = np.empty(noise.shape, dtype=complex), np.sqrt(variance)[:, None, None]
    sums, signal, noise = total.view(float), signal.view(float), noise.view(float)
    # In pieces, so that the sum finds the scaled noise still in the cache.
    for part in slices(len(total), 2**14 // max(total[0].size, 1)):
        piece = np.multiply(noise[part], deviation[part], out=sums[part])
        piece += signal[part]
    return total


def simulate(
    scenario: Scenario, snr_db: float, *, num_trials: int = 1, seed: int = 0
) -> Simulation:
    """Draw trials 0 to ``num_trials - 1``, the same ones that a study draws for `seed`.

    The SNR is each trial's mean path power over the noise variance at one port.

    Examples
    --------
    >>> simulation = simulate(Scenario(angles_deg=[-25, -20]), snr_db=10, num_trials=3)
    >>> simulation.blocks[0].data.shape, simulation.channel.shape
    ((3, 4, 2000), (3, 40, 2))
    """
    snr_db = check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
    trials = range(check_count("num_trials", num_trials))
    return Frame(scenario, check_count("seed", seed, minimum=0), trials).observe(snr_db)

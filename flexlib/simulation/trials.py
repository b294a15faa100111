"""From draws to what the receiver observes."""

import warnings
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import Array
from flexlib.arrays.subcarriers import check_frequencies
from flexlib.frame.blocks import Block
from flexlib.simulation.draws import draw_port_plans, draw_taps, draw_trials
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.ofdm import Grid, GridStay
from flexlib.simulation.random_streams import training_seed
from flexlib.simulation.response import TrueResponse
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import slices
from flexlib.support.checks import check_count, check_flag, check_number
from flexlib.support.coded_warnings import ModelWarning

MAX_SNR_DB = 200
# While a study runs a method.
SEEDS_UNDER_TEST: ContextVar[Sequence[int]] = ContextVar("seeds_under_test", default=())


@dataclass(frozen=True, eq=False)
class Simulation:
    """Observations, and the truth behind them. Leading axes are trials.

    Attributes
    ----------
    array : LinearArray or PlanarArray
        All N ports.
    blocks : list of Block
        What an estimator may see.
    channel : ndarray, shape (..., N, U)
        For OFDM, at frequency 0; `at` gives it at others.
    angles_deg, gains : ndarray, shape (..., K)
        Each path's angle, and its complex gain at position 0. Users from a path table are
        padded to equal length with NaN and 0.
    users : ndarray, shape (K,)
        The user who owns each path.
    symbols : ndarray, shape (..., U, T)
        The data symbols of all blocks, in order.
    noise_variance : ndarray, shape (...)
    powers : ndarray, shape (..., K) or (..., U)
        What was drawn from `power_range`, for each path or each user.
    modulation
        As in the scenario.
    probe
        From `rebuild_trial`, for an adaptive method: what to call it with, in place of `blocks`.
    elevations_deg : ndarray, shape (..., K), or None
        On a plane, where `angles_deg` are the azimuths.
    frequencies : ndarray, shape (subcarriers,), or None
        For OFDM, in Hz from the carrier.
    delays : ndarray, shape (..., K), or None
        For OFDM: each path's delay in seconds, where it has a single one.
    response
        What `at` reads.
    port_gains : ndarray, shape (..., N, U), or None
        The factors from `port_gain_db`, `port_phase_deg` and `taper_db`. `channel` and `at` include
        them, and the paths' `gains` do not.
    """

    array: Array
    blocks: list[Block]
    channel: np.ndarray
    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    symbols: np.ndarray
    noise_variance: np.ndarray
    powers: np.ndarray | None = None
    modulation: Any = None
    probe: Any = None
    elevations_deg: np.ndarray | None = None
    frequencies: np.ndarray | None = None
    delays: np.ndarray | None = None
    response: TrueResponse | None = None
    port_gains: np.ndarray | None = None

    def at(self, frequencies: ArrayLike) -> np.ndarray:
        """The true channel (..., F, N, U) at F `frequencies`, in Hz from the carrier.

        A narrowband channel is the same at all of them. One from a file or a function is known
        only at its own.
        """
        wanted = check_frequencies(frequencies)
        if self.response is None:
            return np.repeat(self.channel[..., None, :, :], len(wanted), axis=-3)
        return self.response.at(wanted)


def one_trial(batch: Simulation, index: int) -> Simulation:
    """Without the axis of trials."""
    own: dict[str, Any] = {
        name: value[index]
        for name, value in vars(batch).items()
        if isinstance(value, np.ndarray | TrueResponse) and name not in ("users", "frequencies")
    }
    return replace(batch, blocks=[block[index] for block in batch.blocks], **own)


def orthogonal_pilots(num_users: int, length: int) -> np.ndarray:
    """The first rows of a DFT matrix: (U, length), of unit modulus."""
    return np.exp(2j * np.pi * np.outer(np.arange(num_users), np.arange(length)) / length)


def share_of(total: int, block: int, num_blocks: int) -> slice:
    """A block's part of `total` symbols. The parts' lengths differ by at most 1."""
    return slice(total * block // num_blocks, total * (block + 1) // num_blocks)


@dataclass(frozen=True)
class _Stay:
    """One block before the noise is scaled. Each pair is for the pilots, then the data."""

    ports: np.ndarray  # (B or 1, M)
    pilots: np.ndarray
    active: np.ndarray
    signals: tuple[np.ndarray, np.ndarray]
    noises: tuple[np.ndarray, np.ndarray]
    times: tuple[np.ndarray, np.ndarray]


class Frame:
    """The noise-free signals of some trials, so that every SNR can scale the same noise."""

    def __init__(
        self, scenario: Scenario, seed: int, trials: Sequence[int], with_data: bool = True
    ) -> None:
        self.scenario, self.array, self.with_data = scenario, scenario.array, with_data
        self.seed, self.trials = seed, trials
        self._num_snapshots = scenario.num_snapshots if with_data else 0
        self.draws = draws = draw_trials(scenario, seed, trials, with_data)
        taps = draw_taps(scenario, seed, trials, draws.paths)
        self.impairments = link = Impairments(scenario, seed, trials, draws.paths, taps)
        self.channel, self.response = link.channel(), link.response()
        self._noises = (link.colour(draws.pilot_noise), link.colour(draws.data_noise))
        plans = draw_port_plans(scenario, seed, trials)
        indices, totals = range(plans.shape[1]), (scenario.num_pilots, self._num_snapshots)
        self._shares = [[share_of(t, index, len(indices)) for t in totals] for index in indices]
        self._receiver_gains = link.receiver_gains(
            [sum(share.stop - share.start for share in own) for own in self._shares]
        )
        self._stays = [self._stay(index, plans[:, index]) for index in indices]

    def observe(self, snr_db: float) -> Simulation:
        paths, taps = self.draws.paths, self.impairments.taps
        variance = self._variance(snr_db)
        blocks = [self._block(stay, variance) for stay in self._stays]
        truth = (self.channel, paths.angles_deg, paths.gains, paths.users)
        return Simulation(
            self.array,
            blocks,
            *truth,
            self.draws.symbols,
            variance,
            paths.powers,
            self.scenario.modulation,
            elevations_deg=paths.elevations_deg,
            frequencies=self.scenario.frequencies,
            delays=None if taps is None else taps.path_delays,
            response=self.response,
            port_gains=self.impairments.port_gains,
        )

    def listen(self, index: int, ports: Sequence[int], snr_db: float) -> Block:
        """Block `index` on other ports, with the same symbols and noise."""
        return self._block(self._stay(index, np.array([ports])), self._variance(snr_db))

    @cached_property
    def each_alone(self) -> list["Frame"]:
        return [Frame(self.scenario, self.seed, [trial], self.with_data) for trial in self.trials]

    def _variance(self, snr_db: float) -> np.ndarray:
        return self.draws.paths.powers.mean(axis=1) / 10 ** (snr_db / 10)

    def _stay(self, index: int, ports: np.ndarray) -> _Stay | GridStay:
        scenario, link, symbols = self.scenario, self.impairments, self.draws.symbols
        pilot_share, data_share = self._shares[index]
        times = _timing(pilot_share, data_share, scenario.num_pilots + self._num_snapshots)
        if self.response is not None:
            grid = Grid(scenario, (pilot_share, data_share), times)
            gains = None if self._receiver_gains is None else self._receiver_gains[index]
            late = link.block_delays(len(self._shares))[:, index]
            return grid.stay(link, self.response, ports, symbols, self._noises, gains, late)
        pilots = orthogonal_pilots(scenario.num_users, pilot_share.stop - pilot_share.start)
        active = link.through_chains(np.take_along_axis(self.channel, ports[..., None], 1), ports)
        signals = (
            link.transmit(active, ports, pilots, times[0]),
            link.transmit(active, ports, symbols[..., data_share], times[1]),
        )
        noises = (self._noises[0][..., pilot_share], self._noises[1][..., data_share])
        if self._receiver_gains is not None:  # A gain control scales the noise too.
            first = np.concatenate(times).min()
            own = [self._receiver_gains[index][..., (t - first).astype(int)] for t in times]
            signals, noises = ((x[0] * own[0], x[1] * own[1]) for x in (signals, noises))
        return _Stay(ports, pilots, active, signals, noises, times)

    def _block(self, stay: _Stay | GridStay, variance: np.ndarray) -> Block:
        if isinstance(stay, GridStay):
            return stay.block(self.impairments, variance)
        received, data = (
            self.impairments.digitise(_add(signal, noise, variance), stay.active, variance)
            for signal, noise in zip(stay.signals, stay.noises, strict=True)
        )
        return Block(
            ports=stay.ports if len(stay.ports) > 1 else stay.ports[0],
            data=data if self.with_data else None,
            pilots=stay.pilots,
            received_pilots=received,
            pilot_times=stay.times[0],
            data_times=stay.times[1] if self.with_data else None,
        )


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
    scenario: Scenario, snr_db: float, *, num_trials: int = 1, seed: int = 0, training: bool = False
) -> Simulation:
    """Draw trials 0 to ``num_trials - 1``, the same ones that a study draws for `seed`.

    The SNR is the mean of a trial's `powers` over the noise variance at one port. With
    `training`, they are draws that no study makes for any seed, to fit a learned method on.

    Examples
    --------
    >>> simulation = simulate(Scenario(angles_deg=[-25, -20]), snr_db=10, num_trials=3)
    >>> simulation.blocks[0].data.shape, simulation.channel.shape
    ((3, 4, 2000), (3, 40, 2))
    """
    snr_db = check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
    trials = range(check_count("num_trials", num_trials))
    seed = check_count("seed", seed, minimum=0)
    if check_flag("training", training):
        seed = training_seed(seed)
    elif seed in SEEDS_UNDER_TEST.get():
        warnings.warn(
            f"simulate(seed={seed}) draws the very trials that this study tests on. For a training "
            "set, pass training=True.",
            ModelWarning,
            stacklevel=2,
        )
    return Frame(scenario, seed, trials).observe(snr_db)

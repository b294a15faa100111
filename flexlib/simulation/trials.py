"""Batches of trials: their draws, their truth, and what the receiver observes at each SNR.

A trial depends on the seed and its index alone, and not on the batch that it is drawn in.
"""

import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from flexlib.arrays.geometry import check_ports
from flexlib.arrays.port_plans import random_plan
from flexlib.frame.blocks import Block
from flexlib.simulation.both_ends import PairFrame
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.earlier_frames import earlier_paths
from flexlib.simulation.frame_layout import count_data_elements, schedule_blocks
from flexlib.simulation.impairments import Impairments
from flexlib.simulation.memory import check_fits_in_memory
from flexlib.simulation.random_streams import (
    Generators,
    RandomStream,
    TrialStreams,
    draw_gaussian,
    draw_symbols,
    training_seed,
)
from flexlib.simulation.reception import Uplink
from flexlib.simulation.result import Simulation as Simulation
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.taps import Taps
from flexlib.simulation.truth import Propagation
from flexlib.support.checks import check_count, check_flag, check_number
from flexlib.support.coded_warnings import ModelWarning, coded, warn

MAX_SNR_DB = 200
# A study sets this to its seeds while it runs a method.
SEEDS_UNDER_TEST: ContextVar[Sequence[int]] = ContextVar("seeds_under_test", default=())


def one_trial(batch: Simulation, index: int | slice) -> Simulation:
    """Return one trial of a `batch`, without the axis of trials. A slice keeps that axis."""
    return batch[index]


def simulate(
    scenario: Scenario, snr_db: float, *, num_trials: int = 1, seed: int = 0, training: bool = False
) -> Simulation:
    """Draw trials 0 to ``num_trials - 1``, the same ones that a study draws for `seed`.

    The SNR is the mean of a trial's `powers` over the noise variance at one port. With
    `transmit`, that is the expected power of one pair of ports, as each chain sends with power 1.

    With `training`, they are draws that no study makes for any seed, to fit a learned method on.
    With `num_frames` it returns the last frame, which has the others as `earlier`.

    Raises
    ------
    ValueError
        If the trials would not fit in this machine's memory. `evaluate` runs any number of them.

    Examples
    --------
    >>> simulation = simulate(Scenario(angles_deg=[-25, -20]), snr_db=10, num_trials=3)
    >>> simulation.blocks[0].data.shape, simulation.channel.shape
    ((3, 4, 2000), (3, 40, 2))
    """
    snr_db = check_number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB)
    num_trials = check_count("num_trials", num_trials)
    check_fits_in_memory(scenario, num_trials)
    seed = check_count("seed", seed, minimum=0)
    if check_flag("training", training):
        seed = training_seed(seed)
    elif seed in SEEDS_UNDER_TEST.get():
        message = (
            f"simulate(seed={seed}) draws the very trials that this study tests on. For a training "
            "set, pass training=True."
        )
        warn(coded("training-overlap", message), ModelWarning)
    return TrialBatch(scenario, seed, range(num_trials)).observe_sequence(snr_db)


class TrialBatch:
    """Some trials of a scenario, drawn once so that every SNR can scale the same noise.

    Without data, the truth and the pilots' noise are the same, and the frame has only pilots.
    It holds one frame, which lies `age` frames before the trials' last. `draw_seconds` is the CPU
    time that the draw took.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        trials: Sequence[int],
        with_data: bool = True,
        age: int = 0,
    ) -> None:
        """Draw the frame of each trial, and send it through the channel and the radio."""
        self.scenario = scenario
        self.array = scenario.array
        self.seed = seed
        self.trials = trials
        self.with_data = with_data
        self.age = age
        self._alone: dict[int, TrialBatch] = {}

        start = time.process_time()
        streams = TrialStreams(seed, trials, age)
        frame_number = scenario.num_frames - age
        has_data = with_data and frame_number <= (scenario.num_data_frames or frame_number)
        generators = streams.generators(RandomStream.MAIN)
        paths = _draw_frame_paths(scenario, streams, generators)
        frame_type = _UplinkFrame if scenario.transmit is None else PairFrame
        self._frame = frame_type(scenario, streams, generators, paths, has_data)
        self._mean_powers = paths.powers.mean(axis=1)
        self.draw_seconds = time.process_time() - start

    def observe(self, snr_db: float) -> Simulation:
        """Return the blocks at this SNR, with the truth behind them."""
        return self._frame.observe(self._noise_variance(snr_db))

    def observe_sequence(self, snr_db: float) -> Simulation:
        """Return what `observe` does, with all of the `earlier` frames."""
        earlier = tuple(frame.observe(snr_db) for frame in self.earlier_frames())
        return replace(self.observe(snr_db), earlier=earlier)

    def earlier_frames(self, rows: slice = slice(None)) -> Iterator["TrialBatch"]:
        """Draw the frames before this one, from the first on, for the trials in these `rows`."""
        for age in range(self.scenario.num_frames - 1, self.age, -1):
            yield TrialBatch(self.scenario, self.seed, self.trials[rows], self.with_data, age)

    def observe_block(self, block: int, ports: Sequence[int], snr_db: float) -> Block:
        """Return the block with this index on other `ports`, with the same symbols and noise."""
        if isinstance(self._frame, PairFrame):
            raise ValueError("a probe moves only the receiver, so it cannot work with `transmit`.")
        reception = self._frame.uplink.receive(block, np.array([ports]))
        return reception.observe(self._noise_variance(snr_db))

    def alone(self, row: int) -> "TrialBatch":
        """Return the trial in this `row` as a batch of one, which is drawn once for all SNRs."""
        if row not in self._alone:
            trial = self.trials[row]
            self._alone[row] = TrialBatch(
                self.scenario, self.seed, [trial], self.with_data, self.age
            )
        return self._alone[row]

    def _noise_variance(self, snr_db: float) -> np.ndarray:
        return self._mean_powers / 10 ** (snr_db / 10)


class Probe:
    """``probe(ports)`` returns the next Block, at most `num_blocks` times.

    An adaptive method listens to one trial through it. `blocks` are those so far, and `seconds` the
    CPU time that simulating them took.
    """

    def __init__(self, trial: TrialBatch, snr_db: float) -> None:
        self.num_blocks = trial.scenario.num_port_sets
        self.num_chains = trial.scenario.num_chains
        self.num_users = trial.scenario.num_users
        self.seconds = 0.0
        self.blocks: list[Block] = []
        self._trial = trial
        self._snr_db = snr_db

    def __call__(self, ports: ArrayLike) -> Block:
        """Return the next block, as received on these `ports`."""
        start = time.process_time()
        chosen = check_ports(ports, len(self._trial.array))
        if len(chosen) != self.num_chains:
            raise ValueError(
                f"probe takes {self.num_chains} ports, one for each RF chain, not {len(chosen)}."
            )
        if len(self.blocks) == self.num_blocks:
            raise ValueError(f"probe was called more than num_blocks = {self.num_blocks} times.")
        batch_of_one = self._trial.observe_block(len(self.blocks), chosen, self._snr_db)
        self.blocks.append(batch_of_one[0])
        self.seconds += time.process_time() - start
        return self.blocks[-1]


class _UplinkFrame:
    """The frames of trials in which users with these `paths` send, before the noise is scaled."""

    def __init__(
        self,
        scenario: Scenario,
        streams: TrialStreams,
        generators: Generators,
        paths: Paths,
        with_data: bool,
    ) -> None:
        port_plans = _draw_port_plans(scenario, streams)
        num_blocks = port_plans.shape[1]
        self.uplink = _draw_uplink(scenario, streams, generators, paths, num_blocks, with_data)
        self._channel = self.uplink.propagation.channel()
        self._rays = self.uplink.propagation.rays()
        self._receptions = [
            self.uplink.receive(block, port_plans[:, block]) for block in range(num_blocks)
        ]

    def observe(self, noise_variance: np.ndarray) -> Simulation:
        """Return the blocks in noise of each trial's `noise_variance`, with their truth."""
        uplink = self.uplink
        propagation = uplink.propagation
        paths, taps = propagation.paths, propagation.taps
        return Simulation(
            array=propagation.array,
            blocks=[reception.observe(noise_variance) for reception in self._receptions],
            channel=self._channel,
            angles_deg=paths.angles_deg,
            gains=paths.gains,
            users=paths.users,
            symbols=uplink.symbols,
            noise_variance=noise_variance,
            powers=paths.powers,
            modulation=uplink.scenario.modulation,
            elevations_deg=paths.elevations_deg,
            frequencies=uplink.scenario.frequencies,
            delays=None if taps is None else taps.path_delays,
            response=uplink.response,
            port_gains=propagation.port_gains,
            rays=self._rays,
            frequency_offsets=uplink.impairments.frequency_offsets,
        )


def _draw_uplink(
    scenario: Scenario,
    streams: TrialStreams,
    generators: Generators,
    paths: Paths,
    num_blocks: int,
    with_data: bool,
) -> Uplink:
    """Draw the delays, the symbols, the noise and the radio's errors of the trials."""
    num_pilots = scenario.num_pilots
    num_snapshots = scenario.num_snapshots if with_data else 0
    num_data = count_data_elements(scenario, num_pilots, num_snapshots) if with_data else 0
    num_chains, num_subcarriers = scenario.num_chains, scenario.num_subcarriers

    # These follow the paths in the main stream, so their order fixes every seed's trials.
    pilot_noise = draw_gaussian(generators, (num_chains, num_pilots * num_subcarriers))
    symbols = draw_symbols(scenario.modulation, generators, (scenario.num_users, num_data))
    data_noise = draw_gaussian(generators, (num_chains, num_snapshots * num_subcarriers))

    propagation = Propagation(scenario, streams, paths, _draw_taps(scenario, streams, paths))
    schedules = schedule_blocks(num_pilots, num_snapshots, num_blocks)
    impairments = Impairments(scenario, streams, [len(schedule.times) for schedule in schedules])
    return Uplink(
        scenario=scenario,
        schedules=schedules,
        propagation=propagation,
        response=propagation.response(),
        impairments=impairments,
        symbols=symbols,
        pilot_noise=impairments.correlate_noise(pilot_noise),
        data_noise=impairments.correlate_noise(data_noise),
    )


def _draw_frame_paths(scenario: Scenario, streams: TrialStreams, generators: Generators) -> Paths:
    """Draw the last frame's paths from its main `generators`, or an earlier one's from those."""
    if not streams.age:
        return draw_model_paths(scenario, streams, generators)
    last = TrialStreams(streams.seed, streams.trials)
    last_paths = draw_model_paths(scenario, last, last.generators(RandomStream.MAIN))
    return earlier_paths(scenario, streams, last_paths)


def draw_model_paths(scenario: Scenario, streams: TrialStreams, generators: Generators) -> Paths:
    """Draw the channel model's paths from the `generators` of the trials' main stream.

    For a training seed, a model with finitely many channels gives those that it holds out.
    """
    model = scenario.model
    is_training = streams.seed < 0
    if is_training and model.held_out is not None:
        return model.held_out(scenario, generators, streams.trials)
    return model.draw(scenario, generators)


def _draw_taps(scenario: Scenario, streams: TrialStreams, paths: Paths) -> Taps | None:
    """Draw the delays of the `paths`. One subcarrier needs none, and matrices have none."""
    if not (scenario.is_wideband and scenario.model.has_paths):
        return None
    stream = RandomStream.PATH_DELAY
    if streams.age and scenario.model.has_diffuse_taps:
        stream = RandomStream.TAP_GAIN
    return scenario.model.draw_taps(scenario, streams.generators(stream), paths)


def _draw_port_plans(scenario: Scenario, streams: TrialStreams) -> np.ndarray:
    """Return the ports (trials, blocks, chains), with a single trial if all have the same."""
    if not scenario.ports_vary:
        return np.array([scenario.port_plan])
    num_blocks = scenario.num_port_sets
    plans = [
        random_plan(scenario.num_ports, scenario.num_chains, num_blocks, generator)
        for generator in streams.generators(RandomStream.PORT_PLAN)
    ]
    return np.stack(plans)

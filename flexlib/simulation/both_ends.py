"""The frame of a link whose antennas move at both ends.

It often has hundreds of blocks of one pilot, so all blocks are received in one step. Shapes count B
trials, M receive chains, C transmit chains and S symbols.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.pair_plans import PairPlan, random_pairs
from flexlib.frame.blocks import Block, with_fields
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.frame_layout import BlockSchedule, schedule_blocks
from flexlib.simulation.random_streams import (
    Generators,
    RandomStream,
    TrialStreams,
    draw_gaussian,
    draw_symbols,
)
from flexlib.simulation.reception import as_block_ports
from flexlib.simulation.result import Simulation, channel_between
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.transmitter import link_ends, shared_pair_plan


class _Layout(NamedTuple):
    """What all trials' frames share: the `schedules`, and a block without samples for each."""

    schedules: list[BlockSchedule]
    empty_blocks: list[Block]


class PairFrame:
    """The frames of B trials with these `paths`, before their noise is scaled."""

    def __init__(
        self,
        scenario: Scenario,
        streams: TrialStreams,
        generators: Generators,
        paths: Paths,
        with_data: bool,
    ) -> None:
        """Draw the ports, and from the main `generators` the symbols and the noise."""
        self.scenario = scenario
        self.paths = paths
        arrays = (scenario.array, scenario.transmit.array)
        self._channel = channel_between(paths, *(array.coordinates for array in arrays))
        plan = _draw_plan(scenario, streams)
        self._ports = [as_block_ports(ports) for ports in plan.ports.swapaxes(0, 1)]
        self._transmit_ports = [
            as_block_ports(ports) for ports in plan.transmit_ports.swapaxes(0, 1)
        ]

        num_pilots = scenario.num_pilots
        num_data = scenario.num_snapshots if with_data else 0
        num_chains, num_sending = scenario.num_chains, scenario.transmit.num_chains
        self._layout = _lay_out(num_pilots, num_data, len(self._ports), num_sending)
        self._pilot_noise = draw_gaussian(generators, (num_chains, num_pilots))
        self._symbols = draw_symbols(scenario.modulation, generators, (num_sending, num_data))
        self._data_noise = draw_gaussian(generators, (num_chains, num_data))

        trials = np.arange(len(generators))[:, None, None, None]
        by_block = self._channel[trials, plan.ports[..., None], plan.transmit_ports[..., None, :]]
        schedules, empty_blocks = self._layout
        pilots = np.concatenate([block.pilots for block in empty_blocks], axis=1)
        self._pilot_signal = _send(by_block, pilots, [one.pilot_share for one in schedules])
        self._data_signal = _send(by_block, self._symbols, [one.data_share for one in schedules])

    def observe(self, noise_variance: np.ndarray) -> Simulation:
        """Return the blocks in noise of each trial's `noise_variance` (B,), with their truth."""
        paths = self.paths
        return Simulation(
            array=self.scenario.array,
            blocks=self._blocks(noise_variance),
            channel=self._channel,
            angles_deg=paths.angles_deg,
            gains=paths.gains,
            users=paths.users,
            symbols=self._symbols,
            noise_variance=noise_variance,
            powers=paths.powers,
            modulation=self.scenario.modulation,
            elevations_deg=paths.elevations_deg,
            transmit_array=self.scenario.transmit.array,
            departure_angles_deg=paths.departure_angles_deg,
            departure_elevations_deg=paths.departure_elevations_deg,
        )

    def _blocks(self, noise_variance: np.ndarray) -> list[Block]:
        """Scale the noise, and cut the frame into its blocks."""
        deviation = np.sqrt(noise_variance)[:, None, None]
        received_pilots = self._pilot_signal + deviation * self._pilot_noise
        data = self._data_signal + deviation * self._data_noise
        blocks = []
        for index, (schedule, empty) in enumerate(zip(*self._layout, strict=True)):
            fields: dict[str, Any] = {
                "ports": self._ports[index],
                "transmit_ports": self._transmit_ports[index],
                "pilots": empty.pilots.copy(),
                "received_pilots": received_pilots[..., schedule.pilot_share].copy(),
                "pilot_times": schedule.times[schedule.is_pilot],
            }
            if schedule.has_data:
                fields["data"] = data[..., schedule.data_share].copy()
                fields["data_times"] = schedule.times[~schedule.is_pilot]
            blocks.append(with_fields(empty, **fields))
        return blocks


def _draw_plan(scenario: Scenario, streams: TrialStreams) -> PairPlan:
    """Return each end's ports (trials, blocks, chains), with one trial if all have the same."""
    if scenario.ports_vary:
        ends, num_blocks = link_ends(scenario), scenario.num_port_sets
        generators = streams.generators(RandomStream.PORT_PLAN)
        plans = [random_pairs(*ends, num_blocks, generator) for generator in generators]
    else:
        plans = [shared_pair_plan(scenario)]
    return PairPlan(*(np.stack(end) for end in zip(*plans, strict=True)))


@lru_cache(maxsize=8)
def _lay_out(num_pilots: int, num_data: int, num_blocks: int, num_sending: int) -> _Layout:
    """Share the symbols among the blocks, in which the transmit chains send pilots in turn."""
    schedules = schedule_blocks(num_pilots, num_data, num_blocks)
    block_of_length = {}
    for length in {schedule.num_pilots for schedule in schedules}:
        pilots = np.eye(num_sending)[:, np.arange(length) % num_sending]
        block_of_length[length] = Block(ports=[0], pilots=pilots, received_pilots=pilots[:1])
    return _Layout(schedules, [block_of_length[schedule.num_pilots] for schedule in schedules])


def _send(channels: np.ndarray, symbols: np.ndarray, shares: list[slice]) -> np.ndarray:
    """Return the signal (B, M, S) of `symbols` (..., C, S), of which each block has its share.

    `channels` (B, blocks, M, C) are those between each block's ports.
    """
    lengths = [share.stop - share.start for share in shares]
    signal = np.zeros((len(channels), channels.shape[2], symbols.shape[-1]), dtype=complex)
    for chain in range(channels.shape[3]):
        signal += channels[..., chain].mT.repeat(lengths, axis=2) * symbols[..., chain, None, :]
    return signal

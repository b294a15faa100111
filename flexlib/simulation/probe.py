"""How an adaptive method listens to one trial."""

import time

from numpy.typing import ArrayLike

from flexlib.arrays.geometry import check_ports
from flexlib.frame.blocks import Block
from flexlib.simulation.trials import Frame


class Probe:
    """``probe(ports)`` returns the next Block, at most `num_blocks` times.

    `blocks` are those so far, and `seconds` the CPU time that simulating them took.
    """

    def __init__(self, frame: Frame, snr_db: float) -> None:
        scenario = frame.scenario
        self.num_blocks, self.num_chains = scenario.num_port_sets, scenario.num_chains
        self.num_users, self.seconds = scenario.num_users, 0.0
        self.blocks: list[Block] = []
        self._frame, self._snr_db = frame, snr_db

    def __call__(self, ports: ArrayLike) -> Block:
        start, chosen = time.process_time(), check_ports(ports, len(self._frame.array))
        if len(chosen) != self.num_chains:
            raise ValueError(
                f"probe takes {self.num_chains} ports, one for each RF chain, not {len(chosen)}."
            )
        if len(self.blocks) == self.num_blocks:
            raise ValueError(f"probe was called more than num_blocks = {self.num_blocks} times.")
        self.blocks.append(self._frame.listen(len(self.blocks), chosen, self._snr_db)[0])
        self.seconds += time.process_time() - start
        return self.blocks[-1]

"""What a check finds, and the blocks that remain without it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexlib.frame.blocks import Block, changed, has_varying_ports


@dataclass(frozen=True)
class Faults:
    """The chains or the elements that a check would leave out, in each of B trials.

    Attributes
    ----------
    marks : list of ndarray
        For each block (B, M) if they are `of_chains`, and otherwise (B, n).
    describe : callable
        From one trial's marks to a sentence that names them and their likely cause.
    are_empty : bool
        Whether the marked samples are zero, so that there is no doubt about them.
    """

    marks: list[np.ndarray]
    describe: Callable[[list[np.ndarray]], str]
    of_chains: bool = False
    are_empty: bool = False


def without_chains(block: Block, is_marked: np.ndarray) -> Block:
    """Return the block without the chains that are marked in `is_marked` (M,)."""
    kept = np.asarray(block.ports)[..., ~is_marked]
    return changed(
        block,
        ports=kept if has_varying_ports(block) else tuple(kept.tolist()),
        received_pilots=block.received_pilots[:, ~is_marked],
        data=None if block.data is None else block.data[:, ~is_marked],
    )


def can_estimate(block: Block) -> bool:
    """Whether what remains of a block still tells its users apart."""
    if not block.received_pilots.size:
        return False
    return np.linalg.matrix_rank(block.pilots, rtol=1e-7) == len(block.pilots)


def in_blocks(marks: list[np.ndarray], name: Callable[[int], str]) -> str:
    """Join the names of what is marked in the first few blocks. `name` takes a block's index."""
    marked = [index for index, own in enumerate(marks) if own.any()]
    if len(marks) == 1:
        return name(0)
    names = [f"in block {index}, {name(index)}" for index in marked[:3]]
    return "; ".join(names + ["and more in later blocks"] * (len(marked) > 3))

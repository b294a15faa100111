"""What a DOA method carries from one frame to the next, and the checks of directions it reuses."""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.geometry import Array, directions_of
from flexlib.arrays.steering import steer
from flexlib.channel.least_squares import spare_pilots
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.pooling import EarlierFrames, PooledStatistics
from flexlib.frame.blocks import Block, normalised, visited_ports
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import MODEL_MARGIN, is_significant

# The noise is taken to be at least this, on pilots with a peak of 1, so that rounding passes.
_LEAST_NOISE = 1e-8
# A user's paths cannot be told apart if some mixture of them is this much weaker than each alone.
_LEAST_SEPARATION = 1e-2
_STALE_ANGLES = coded(
    "stale-angles",
    "the pilots do not fit the angles of the `prior`. The users have moved, or the angles are too "
    "rough for these ports, or the noise has risen. Pass Block(data=...) to find them anew.",
)
_INSEPARABLE_PATHS = coded(
    "too-few-ports",
    "the visited ports cannot tell a user's paths in the `prior` apart, so the other ports are "
    "unreliable. Visit more ports, or ones that are further apart.",
)


@dataclass(frozen=True, eq=False)
class PilotResidual:
    """The `norm` (B,) of what fitted paths leave of the pilots, and its `dof` (B,)."""

    norm: np.ndarray
    dof: np.ndarray


@dataclass(frozen=True, eq=False)
class SensingMemory:
    """The pilots' `residual` in the last frame that sensed, and the `statistics` of its data."""

    residual: PilotResidual
    statistics: PooledStatistics | None


def memory_of(prior: ChannelEstimate) -> SensingMemory | None:
    """Return the `prior`'s memory, if that is a DOA method's."""
    return prior.memory if isinstance(prior.memory, SensingMemory) else None


def has_directions(prior: ChannelEstimate) -> bool:
    """Tell whether the `prior` lists any path."""
    return bool((prior.users >= 0).any())


def earlier_frames(prior: ChannelEstimate | None, array: Array) -> EarlierFrames | None:
    """Return what new data can be pooled with, if the `prior` has kept its statistics."""
    memory = None if prior is None else memory_of(prior)
    if prior is None or memory is None or memory.statistics is None:
        return None
    directions = directions_of(prior.angles_deg, prior.elevations_deg, array.dimensions)
    return EarlierFrames(memory.statistics, directions)


def reuse_warnings(
    blocks: list[Block],
    array: Array,
    estimate: ChannelEstimate,
    residual: PilotResidual,
    prior: ChannelEstimate,
) -> dict[str, np.ndarray]:
    """Flag the trials (B,) in which an `estimate` cannot rely on the directions of its `prior`."""
    return {
        _STALE_ANGLES: _is_more_than_noise(blocks, residual, prior),
        _INSEPARABLE_PATHS: _has_inseparable_paths(blocks, array, estimate),
    }


def _is_more_than_noise(
    blocks: list[Block], residual: PilotResidual, prior: ChannelEstimate
) -> np.ndarray:
    """Flag the trials (B,) whose `residual` is above the noise, in an F test.

    Spare pilots show the noise. Without any, it is what the directions left when they were fresh.
    """
    scaled_blocks, scale = normalised(blocks)
    spare = spare_pilots(scaled_blocks)
    memory = memory_of(prior)
    if spare.dof:
        noise_dof = np.full(len(scale), spare.dof)
        noise = spare.energy / spare.dof
    elif memory is not None:
        noise_dof = memory.residual.dof
        noise = (memory.residual.norm / scale) ** 2 / noise_dof.clip(1)
    elif prior.noise_variance is not None:
        noise_dof = np.full(len(scale), residual.dof)  # It is taken to rest on a frame like this.
        noise = prior.noise_variance / scale / scale
    else:
        return np.zeros(len(scale), dtype=bool)

    dof = residual.dof - spare.dof
    misfit = ((residual.norm / scale) ** 2 - spare.energy) / dof.clip(1)
    ratio = misfit / (MODEL_MARGIN * noise + _LEAST_NOISE)
    return (dof > 0) & (noise_dof > 0) & is_significant(ratio, dof.clip(1), noise_dof.clip(1))


def _has_inseparable_paths(
    blocks: list[Block], array: Array, estimate: ChannelEstimate
) -> np.ndarray:
    """Flag the trials (B,) in which a user's paths are nearly dependent on the visited ports."""
    coordinates = array.coordinates[visited_ports(blocks)]
    directions = directions_of(estimate.angles_deg, estimate.elevations_deg, array.dimensions)
    steering = steer(coordinates, np.nan_to_num(directions))
    users = estimate.users
    have_same_user = (users[:, :, None] == users[:, None]) & (users[:, None] >= 0)
    overlaps = steering.conj().mT @ steering / len(coordinates)
    gram = np.where(have_same_user, overlaps, np.eye(users.shape[1]))
    return np.linalg.eigvalsh(gram)[:, 0] < _LEAST_SEPARATION

"""What a channel model declares and draws, and the table of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from flexlib.arrays.geometry import angles_of
from flexlib.simulation.fields import ScenarioFields
from flexlib.simulation.random_streams import Generators, draw_gaussian
from flexlib.simulation.taps import Taps, delay_range, discrete_taps, exponential_delays
from flexlib.support.registry import Registry

# A Scenario, which imports this module.
_Scenario = TypeVar("_Scenario", bound=ScenarioFields)


@dataclass(frozen=True)
class Paths:
    """The paths of B trials. The mean of `powers`, one a path or a user, is the SNR's numerator."""

    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    powers: np.ndarray
    # (B, N, U), from a model that has no paths.
    matrix: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None
    # (B, K) in seconds, from a model whose paths come with theirs.
    delays: np.ndarray | None = None
    # (B, subcarriers, N, U), beside `matrix`.
    wideband: np.ndarray | None = None

    @classmethod
    def of_matrix(cls, matrix: np.ndarray, powers: np.ndarray) -> "Paths":
        """Channels of unit mean power, with each user scaled to its drawn one.

        They are (B, N, U), or (B, subcarriers, N, U).
        """
        none, wideband = np.zeros((len(matrix), 0)), None
        if matrix.ndim == 4:
            wideband = matrix * np.sqrt(powers)[:, None, None]
            matrix = matrix[:, matrix.shape[1] // 2]
        matrix = matrix * np.sqrt(powers)[:, None]
        return cls(none, none.astype(complex), np.zeros(0, int), powers, matrix, wideband=wideband)

    @property
    def gains_by_user(self) -> np.ndarray:
        """(B, K, U): each path's gain in its owner's column."""
        return self.gains[..., None] * (self.users[:, None] == np.arange(self.users.max() + 1))


def _a_tap_a_path(scenario: ScenarioFields, generators: Generators, paths: Paths) -> Taps:
    delays = paths.delays
    if delays is None:
        delays = exponential_delays(scenario, generators, len(paths.users))
    return discrete_taps(paths.gains, paths.users, delays)


@dataclass(frozen=True, kw_only=True)
class ChannelModel(Generic[_Scenario]):
    """A way to draw channels.

    Attributes
    ----------
    draw
        The paths of one trial from each generator. It draws from nothing else.
    keys
        Its own scenario keys, with their defaults.
    optional
        Those of them that a study stores only where they are set, so that adding one to a model
        changes no existing store.
    fields
        Those of the scenario's keys for placing users that it reads. The others are refused.
    files
        The keys that name a file. A store keeps a copy, and is tied to its content.
    check
        Raises for a bad value, and returns the values that it has tidied or derived.
    paths_by_user
        How many paths a DOA method is told that each user has.
    num_rays
        How many paths a trial holds in memory.
    angles
        "scored" if estimated angles can be compared with the true ones. Else "recorded", or
        "hidden" where they are too many to store.
    covariance
        Where it has a closed form: ``h·hᴴ`` (N, N), expected of a user of unit power and averaged
        over the users. Such a model draws one power for each user.
    draw_taps, num_taps
        With subcarriers: the delays of the drawn paths, from generators of their own, and how many
        a user has. By default each path has one, which is exponential unless `draw` gave it.
    delay_range
        The first and the last that matter, in seconds. A scenario warns if they alias.
    frequency_covariance
        Where space and frequency separate: the factor (K, K) of unit diagonal beside `covariance`.
    has_paths
        Without them, the impairments that act on each path are refused.
    num_draws, held_out
        For a model with finitely many channels: how many distinct ones there are for trials and
        for training, and the training draws of the given indices.
    convert
        Writes the store's copy of a file as .npy, from the source and the scenario's keys.
    explain
        Says how a file is read, from the same two.
    """

    draw: Callable[[_Scenario, Generators], Paths]
    keys: Mapping[str, Any] = field(default_factory=dict)
    optional: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    check: Callable[[_Scenario], dict[str, Any]] = lambda _: {}
    paths_by_user: Callable[[_Scenario], Any] = lambda _: 1
    num_rays: Callable[[_Scenario], int] = attrgetter("num_paths")
    angles: str = "hidden"
    covariance: Callable[[_Scenario], np.ndarray] | None = None
    draw_taps: Callable[[_Scenario, Generators, Paths], Taps] = _a_tap_a_path
    num_taps: Callable[[_Scenario], int] = attrgetter("num_paths")
    delay_range: Callable[[_Scenario], tuple[float, float]] = delay_range
    frequency_covariance: Callable[[_Scenario], np.ndarray] | None = None
    has_paths: bool = True
    num_draws: Callable[[_Scenario], tuple[int, int]] | None = None
    held_out: Callable[[_Scenario, Generators, Sequence[int]], Paths] | None = None
    convert: Callable[[Path, dict[str, Any], Path], None] | None = None
    explain: Callable[[Path, dict[str, Any]], str] | None = None


def draw_places_and_gains(
    scenario: ScenarioFields, generators: Generators, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each (B, count): numbers uniform in [0, 1), powers in `power_range`, and gains of those."""
    place, strength, phase = np.stack([g.random((3, count)) for g in generators], axis=1)
    powers = scenario.power_range[0] + strength * np.ptp(scenario.power_range)
    return place, powers, np.sqrt(powers) * np.exp(2j * np.pi * phase)


def scattered_paths(
    generators: Generators,
    directions: np.ndarray,
    powers: np.ndarray,
    shares: np.ndarray | None = None,
) -> Paths:
    """Rays of complex normal gain from `directions` (B, U, K, d), with equal or given `shares`
    (K,).

    To a line or a plane, a ray from behind is the same as its mirror image in front.
    """
    count, num_users, num_rays, size = directions.shape
    variances = (powers / num_rays)[..., None] if shares is None else powers[..., None] * shares
    gains = draw_gaussian(generators, (num_users, num_rays)) * np.sqrt(variances)
    angles, elevations = angles_of(directions.reshape(count, -1, size))
    users = np.repeat(np.arange(num_users), num_rays)
    return Paths(angles, gains.reshape(count, -1), users, powers, elevations_deg=elevations)


def nominal_angles(values: dict[str, Any], count: int) -> np.ndarray | None:
    """Each path's angle before perturbation; None if the angles are random."""
    if values["angles_deg"] is not None:
        return np.concatenate(values["angles_deg"])
    if values["separation_deg"] is not None:
        steps = np.arange(count) - (count - 1) / 2
        return values["center_deg"] + values["separation_deg"] * steps
    return None


CHANNEL_MODELS: Registry[ChannelModel] = Registry(
    "channel model",
    {
        "paths": "flexlib.simulation.channels.paths:MODEL",
        "path-table": "flexlib.simulation.channels.path_table:MODEL",
        "jakes": "flexlib.simulation.channels.jakes:MODEL",
        "clustered": "flexlib.simulation.channels.clustered:MODEL",
        "rician": "flexlib.simulation.channels.rician:MODEL",
        "cdl": "flexlib.simulation.channels.cdl:MODEL",
        "file": "flexlib.simulation.channels.channel_file:MODEL",
        "function": "flexlib.simulation.channels.function:MODEL",
    },
)

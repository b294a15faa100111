"""What a channel model declares and draws, the draws that models share, and the table of them.

Shapes count B trials, N ports, U users, K paths and F subcarriers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from flexlib.arrays.geometry import angles_of
from flexlib.simulation.keys import Key, ScenarioFields
from flexlib.simulation.random_streams import Generators, draw_gaussian
from flexlib.simulation.taps import Taps, delay_range, discrete_taps, exponential_delays
from flexlib.support.registry import Registry

# This stands for `Scenario`, whose module imports this one.
_Scenario = TypeVar("_Scenario", bound=ScenarioFields)


@dataclass(frozen=True)
class Paths:
    """The paths of B trials.

    Attributes
    ----------
    angles_deg, gains : ndarray, shape (B, K)
    users : ndarray, shape (K,)
        The user of each path.
    powers : ndarray, shape (B, K) or (B, U)
        Their mean is the SNR's numerator.
    matrices : ndarray, shape (B, F, N, U), or None
        The channel itself, from a model that has no paths. F is 1 if narrowband.
    elevations_deg : ndarray, shape (B, K), or None
        For an array that is no line.
    delays : ndarray, shape (B, K), or None
        In seconds, from a model whose paths come with theirs.
    variances : ndarray, shape (B, K), or None
        Of the gains that are complex normal, and 0 for those of a fixed magnitude.
    departure_angles_deg, departure_elevations_deg : ndarray, shape (B, K), or None
        With `transmit`.
    """

    angles_deg: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    powers: np.ndarray
    matrices: np.ndarray | None = None
    elevations_deg: np.ndarray | None = None
    delays: np.ndarray | None = None
    variances: np.ndarray | None = None
    departure_angles_deg: np.ndarray | None = None
    departure_elevations_deg: np.ndarray | None = None

    @classmethod
    def of_matrix(cls, matrix: np.ndarray, powers: np.ndarray) -> "Paths":
        """Scale channels (B, N, U) or (B, F, N, U) of unit mean power to the `powers` (B, U)."""
        if matrix.ndim == 3:
            matrix = matrix[:, None]
        no_paths = (len(matrix), 0)
        return cls(
            angles_deg=np.zeros(no_paths),
            gains=np.zeros(no_paths, dtype=complex),
            users=np.zeros(0, dtype=int),
            powers=powers,
            matrices=matrix * np.sqrt(powers)[:, None, None],
        )

    @property
    def gains_by_user(self) -> np.ndarray:
        """Return the gains as (B, K, U), with each in its user's column and 0 in the others."""
        is_users_path = self.users[:, None] == np.arange(self.users.max() + 1)
        return self.gains[..., None] * is_users_path


def _one_tap_per_path(scenario: ScenarioFields, generators: Generators, paths: Paths) -> Taps:
    """Return a tap for each path, at its given delay or else at an exponential one."""
    delays = paths.delays
    if delays is None:
        delays = exponential_delays(scenario, generators, len(paths.users))
    return discrete_taps(paths.gains, paths.users, delays)


def _each_ray_alone(scenario: Any) -> np.ndarray:
    return np.arange(scenario.model.num_rays(scenario))


@dataclass(frozen=True, kw_only=True)
class ChannelModel(Generic[_Scenario]):
    """A way to draw channels.

    Attributes
    ----------
    draw
        The paths of one trial from each generator. It draws from nothing else.
    keys
        Its own scenario keys. Each is a `Key`, whose range is checked after `check`, or just a
        default.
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
    has_diffuse_taps
        Whether `draw_taps` draws gains at fixed delays. Those are new in each frame.
    clusters
        The cluster (K,) of each ray, counted over all users. A cluster's rays drift together, and
        those of isotropic scattering, which have −1, stay. By default each ray is on its own.
    reach
        The diagonal of the region in which rays that stand for a continuum follow the model.
    delay_range
        The first and the last that matter, in seconds. A scenario warns if they alias.
    frequency_covariance
        Where space and frequency separate: the factor (F, F) of unit diagonal beside `covariance`.
    has_paths
        Without them, the impairments that act on each path are refused.
    has_departures
        Whether it can draw the paths of a link with `transmit`.
    draw_again
        For a model without paths that allows `num_frames`: an earlier frame, given the last one.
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
    draw_taps: Callable[[_Scenario, Generators, Paths], Taps] = _one_tap_per_path
    num_taps: Callable[[_Scenario], int] = attrgetter("num_paths")
    has_diffuse_taps: bool = False
    clusters: Callable[[_Scenario], np.ndarray] = _each_ray_alone
    reach: Callable[[_Scenario], float] = lambda _: np.inf
    delay_range: Callable[[_Scenario], tuple[float, float]] = delay_range
    frequency_covariance: Callable[[_Scenario], np.ndarray] | None = None
    has_paths: bool = True
    has_departures: bool = False
    draw_again: Callable[[_Scenario, Generators, Paths], Paths] | None = None
    num_draws: Callable[[_Scenario], tuple[int, int]] | None = None
    held_out: Callable[[_Scenario, Generators, Sequence[int]], Paths] | None = None
    convert: Callable[[Path, dict[str, Any], Path], None] | None = None
    explain: Callable[[Path, dict[str, Any]], str] | None = None

    @cached_property
    def key_table(self) -> dict[str, Key]:
        """Return the model's `keys`, each as a `Key`."""
        return {
            name: entry if isinstance(entry, Key) else Key(default=entry)
            for name, entry in self.keys.items()
        }

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """Return the default of each of the model's `keys`."""
        return {name: key.default for name, key in self.key_table.items()}


class PlacesAndGains(NamedTuple):
    """The first draws of a trial, each (B, count).

    `places` are uniform in [0, 1), for a model to map to angles. `powers` are uniform in
    `power_range`, and the `gains` have those powers and uniform phases.
    """

    places: np.ndarray
    powers: np.ndarray
    gains: np.ndarray


def draw_places_and_gains(
    scenario: ScenarioFields, generators: Generators, count: int
) -> PlacesAndGains:
    """Draw a place, a power and a gain for each of `count` paths or users."""
    draws = [generator.random((3, count)) for generator in generators]
    places, power_fractions, phase_cycles = np.stack(draws, axis=1)
    powers = scenario.power_range[0] + power_fractions * np.ptp(scenario.power_range)
    gains = np.sqrt(powers) * np.exp(2j * np.pi * phase_cycles)
    return PlacesAndGains(places, powers, gains)


def draw_user_powers(scenario: ScenarioFields, generators: Generators) -> np.ndarray:
    """Draw each user's power (B, U), as the same seed gives it in every channel model."""
    return draw_places_and_gains(scenario, generators, scenario.num_users).powers


def scattered_paths(
    generators: Generators,
    directions: np.ndarray,
    powers: np.ndarray,
    power_shares: np.ndarray | None = None,
) -> Paths:
    """Draw rays of complex normal gain from the `directions` (B, U, rays, axes).

    A user's rays divide its `powers` (B, U) equally, or by the `power_shares` (rays,). To a line or
    a plane, a ray from behind is the same as its mirror image in front.
    """
    num_trials, num_users, num_rays, num_axes = directions.shape
    if power_shares is None:
        variances = (powers / num_rays)[..., None]
    else:
        variances = powers[..., None] * power_shares
    gains = draw_gaussian(generators, (num_users, num_rays)) * np.sqrt(variances)
    angles, elevations = angles_of(directions.reshape(num_trials, -1, num_axes))
    users = np.repeat(np.arange(num_users), num_rays)
    return Paths(
        angles_deg=angles,
        gains=gains.reshape(num_trials, -1),
        users=users,
        powers=powers,
        elevations_deg=elevations,
        variances=np.broadcast_to(variances, gains.shape).reshape(num_trials, -1),
    )


def nominal_angles(keywords: dict[str, Any], num_paths: int) -> np.ndarray | None:
    """Return each path's angle before perturbation, or None if the angles are random."""
    if keywords["angles_deg"] is not None:
        return np.concatenate(keywords["angles_deg"])
    if keywords["separation_deg"] is not None:
        steps_from_centre = np.arange(num_paths) - (num_paths - 1) / 2
        return keywords["center_deg"] + keywords["separation_deg"] * steps_from_centre
    return None


CHANNEL_MODELS: Registry[ChannelModel] = Registry(
    "channel model",
    {
        "paths": "flexlib.simulation.channels.paths:MODEL",
        "path-table": "flexlib.simulation.channels.path_table:MODEL",
        "field-response": "flexlib.simulation.channels.field_response:MODEL",
        "jakes": "flexlib.simulation.channels.jakes:MODEL",
        "clustered": "flexlib.simulation.channels.clustered:MODEL",
        "rician": "flexlib.simulation.channels.rician:MODEL",
        "cdl": "flexlib.simulation.channels.cdl:MODEL",
        "correlated": "flexlib.simulation.channels.correlated:MODEL",
        "correlation-file": "flexlib.simulation.channels.correlated:FILE_MODEL",
        "file": "flexlib.simulation.channels.channel_file:MODEL",
        "function": "flexlib.simulation.channels.function:MODEL",
    },
)

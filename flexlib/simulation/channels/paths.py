"""The paper's channel: a few plane waves, at fixed, evenly spaced or random angles."""

from typing import Any

import numpy as np

from flexlib.arrays.geometry import wrapped
from flexlib.simulation.channel_models import (
    ChannelModel,
    Paths,
    draw_places_and_gains,
    nominal_angles,
)
from flexlib.simulation.keys import DEFAULT_NUM_USERS, check_ranges, refuse_unused, settled_count
from flexlib.simulation.random_streams import Generators, draw_uniform
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import as_list, check_angle_range, check_number

# For each user, a number for each of its paths.
_PathValues = tuple[tuple[float, ...], ...]

_RANDOM_ANGLE_KEYS = ("angle_range_deg", "min_separation_deg", "elevation_range_deg")
_FIXED_ANGLE_KEYS = ("separation_deg", "center_deg", "perturbation_deg")
DIRECTION_KEYS = ("angles_deg", "elevations_deg", *_RANDOM_ANGLE_KEYS, *_FIXED_ANGLE_KEYS)


def check_placement(scenario: Scenario) -> dict[str, Any]:
    """Check the keys that place the paths, and return their tidied values with `num_users`."""
    values = _check_angle_keys(scenario)
    fixed_angles = values.get("angles_deg")
    implied_users = None if fixed_angles is None else len(fixed_angles)
    num_users = settled_count(scenario, "num_users", implied_users, "angles_deg", DEFAULT_NUM_USERS)
    values["num_users"] = num_users
    if fixed_angles is None:
        path_counts = [values["paths_per_user"]] * num_users
    else:
        path_counts = _path_counts(fixed_angles)

    _check_angles_fit(vars(scenario) | values, sum(path_counts), scenario.widest_azimuth)
    values |= _check_elevations(scenario, path_counts, values["perturbation_deg"])
    if scenario.path_weights is not None:
        values["path_weights"] = _check_path_weights(scenario.path_weights, path_counts)
    if scenario.delays is not None:
        refuse_unused(scenario, ["delay_spread"], "beside delays")
        values["delays"] = _check_one_per_path("delays", scenario.delays, path_counts)
    return values


def _check_angle_keys(scenario: Scenario) -> dict[str, Any]:
    """Check that the keys choose fixed, evenly spaced or random angles, and return them tidied."""
    values = check_ranges(
        scenario, ["perturbation_deg", "min_separation_deg", "center_deg", "paths_per_user"]
    )
    values["angle_range_deg"] = check_angle_range(
        "angle_range_deg", scenario.angle_range_deg, scenario.widest_azimuth
    )
    if scenario.angles_deg is not None:
        values["angles_deg"] = _check_nested("angles_deg", scenario.angles_deg)
        unused = ["separation_deg", "center_deg", "paths_per_user", *_RANDOM_ANGLE_KEYS]
        refuse_unused(scenario, unused, "beside angles_deg")
    elif scenario.separation_deg is not None:
        values |= check_ranges(scenario, ["separation_deg"])
        refuse_unused(scenario, _RANDOM_ANGLE_KEYS, "beside separation_deg")
    else:
        refuse_unused(scenario, _FIXED_ANGLE_KEYS, "on random angles")
    return values


def _check_angles_fit(keywords: dict[str, Any], num_paths: int, widest_deg: float) -> None:
    """Refuse random angles that do not fit in their range, and fixed ones beyond ±`widest_deg`."""
    nominal = nominal_angles(keywords, num_paths)
    if nominal is None:
        gap = keywords["min_separation_deg"]
        width = np.ptp(keywords["angle_range_deg"])
        if (num_paths - 1) * gap >= width:
            raise ValueError(
                f"min_separation_deg: {num_paths} paths {gap:g}° apart do not fit in the "
                f"{width:g}° of angle_range_deg."
            )
        return
    reach = np.abs(nominal).max() + keywords["perturbation_deg"]
    if reach > widest_deg:
        source = "angles_deg" if keywords["angles_deg"] else "separation_deg"
        raise ValueError(
            f"{source} and perturbation_deg put a path {reach:g}° from broadside. Angles run "
            f"from -{widest_deg}° to {widest_deg}°."
        )


def _check_elevations(
    scenario: Scenario, path_counts: list[int], perturbation_deg: float
) -> dict[str, Any]:
    """Check the keys for elevations, and return their tidied values."""
    if scenario.dimensions == 1:
        refuse_unused(scenario, ["elevations_deg", "elevation_range_deg"], "for ports on a line")
    values = check_ranges(scenario, ["elevation_range_deg"])
    if scenario.elevations_deg is None:
        return values
    refuse_unused(scenario, ["elevation_range_deg"], "beside elevations_deg")
    elevations = _check_one_per_path("elevations_deg", scenario.elevations_deg, path_counts)
    reach = np.abs(np.concatenate(elevations)).max() + perturbation_deg
    if reach > 90:
        raise ValueError(
            f"elevations_deg and perturbation_deg reach {reach:g}°. Elevations run from -90° to "
            "90°."
        )
    return values | {"elevations_deg": elevations}


def _check_path_weights(value: Any, path_counts: list[int]) -> _PathValues:
    """Return `path_weights` nested by user, if each path has one that is not 0."""
    weights = _check_nested("path_weights", value)
    has_zero = any(0 in user_weights for user_weights in weights)
    if _path_counts(weights) != path_counts or has_zero:
        raise ValueError(
            f"path_weights needs a number other than 0 for each path; the users have "
            f"{path_counts} paths. Nest it like angles_deg."
        )
    return weights


def _check_one_per_path(name: str, value: Any, path_counts: list[int]) -> _PathValues:
    """Return the key's `value` nested by user, if it has a number for each path."""
    nested = _check_nested(name, value)
    if _path_counts(nested) != path_counts:
        raise ValueError(
            f"{name} needs a number for each path; the users have {path_counts} paths. Nest it "
            "like angles_deg."
        )
    return nested


def _check_nested(name: str, value: Any) -> _PathValues:
    """Return a tuple of numbers for each user, from a number or a list of numbers for each."""
    by_user = [
        tuple(check_number(name, number) for number in as_list(user_value))
        for user_value in as_list(value)
    ]
    if not by_user or () in by_user:
        raise ValueError(f"{name} needs a number, or a list of numbers, for each user.")
    return tuple(by_user)


def _path_counts(nested: _PathValues) -> list[int]:
    return [len(user_values) for user_values in nested]


def draw_paths(scenario: Scenario, generators: Generators) -> Paths:
    """Draw each path's direction and gain, with its delay if the scenario gives one."""
    users = scenario.path_users
    places, powers, gains = draw_places_and_gains(scenario, generators, len(users))
    angles = _angles_at(scenario, places)
    if scenario.path_weights is not None:
        gains = np.concatenate(scenario.path_weights) * gains
    elevations = None
    if scenario.dimensions > 1:
        elevations = elevations_at(scenario, draw_uniform(generators, (len(users),)))
    delays = None
    if scenario.delays is not None:
        delays = np.tile(np.concatenate(scenario.delays), (len(generators), 1))
    return Paths(angles, gains, users, powers, elevations_deg=elevations, delays=delays)


def _angles_at(scenario: Scenario, places: np.ndarray) -> np.ndarray:
    """Return each path's angle in degrees, for `places` (trials, paths) uniform in [0, 1)."""
    nominal = scenario.nominal_angles_deg
    if nominal is not None:
        angles = nominal + scenario.perturbation_deg * (2 * places - 1)
    else:
        ranks = places.argsort(axis=1).argsort(axis=1)
        angles = separated_angles(scenario, places, ranks, num_paths=places.shape[1])
    return wrapped(angles) if scenario.dimensions == 3 else angles


def separated_angles(
    scenario: Scenario, places: np.ndarray, ranks: np.ndarray, num_paths: int
) -> np.ndarray:
    """Map `places` in [0, 1) to angles in `angle_range_deg` that keep `min_separation_deg`.

    `ranks` number the places in ascending order. The range is shortened by all gaps, and each angle
    then moves up by the gaps below it. This is the distribution that rejection would give, at a
    cost that does not depend on the gaps.
    """
    low, high = scenario.angle_range_deg
    gap = scenario.min_separation_deg
    free_width = high - low - (num_paths - 1) * gap
    return low + places * free_width + ranks * gap


def elevations_at(scenario: Scenario, places: np.ndarray) -> np.ndarray:
    """Return each path's elevation in degrees, for `places` (..., paths) uniform in [0, 1)."""
    if scenario.elevations_deg is None and scenario.nominal_angles_deg is None:
        return scenario.elevation_range_deg[0] + places * np.ptp(scenario.elevation_range_deg)
    nominal = 0 if scenario.elevations_deg is None else np.concatenate(scenario.elevations_deg)
    return nominal + scenario.perturbation_deg * (2 * places - 1)


def _paths_by_user(scenario: Scenario) -> list[int] | int:
    if scenario.angles_deg is None:
        return scenario.paths_per_user
    return _path_counts(scenario.angles_deg)


MODEL = ChannelModel(
    draw=draw_paths,
    fields=(*DIRECTION_KEYS, "paths_per_user", "path_weights", "delays"),
    check=check_placement,
    paths_by_user=_paths_by_user,
    angles="scored",
)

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
from flexlib.simulation.fields import refuse_unused, settled_count
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import (
    as_list,
    check_angle_range,
    check_count,
    check_number,
    check_positive,
)

_RANDOM_ONLY = ("angle_range_deg", "min_separation_deg", "elevation_range_deg")
_FIXED_ONLY = ("separation_deg", "center_deg", "perturbation_deg")
PLACEMENT = ("angles_deg", "elevations_deg", *_RANDOM_ONLY, *_FIXED_ONLY)


def check_placement(scenario: Scenario) -> dict[str, Any]:
    values: dict[str, Any] = {
        name: check_number(name, getattr(scenario, name), low, 180)
        for name, low in [("perturbation_deg", 0), ("min_separation_deg", 0), ("center_deg", -180)]
    }
    values["paths_per_user"] = check_count("paths_per_user", scenario.paths_per_user)
    values["angle_range_deg"] = check_angle_range(
        "angle_range_deg", scenario.angle_range_deg, scenario.widest_azimuth
    )
    implied = None
    if scenario.angles_deg is not None:
        values["angles_deg"] = _by_user("angles_deg", scenario.angles_deg)
        unused = ["separation_deg", "center_deg", "paths_per_user", *_RANDOM_ONLY]
        refuse_unused(scenario, unused, "beside angles_deg")
        implied = len(values["angles_deg"])
    elif scenario.separation_deg is not None:
        values["separation_deg"] = check_positive("separation_deg", scenario.separation_deg)
        refuse_unused(scenario, _RANDOM_ONLY, "beside separation_deg")
    else:
        refuse_unused(scenario, _FIXED_ONLY, "on random angles")
    users = values["num_users"] = settled_count(scenario, "num_users", implied, "angles_deg", 2)
    counts = [len(paths) for paths in values.get("angles_deg", ())]
    counts = counts or [values["paths_per_user"]] * users
    _check_angles_fit({**vars(scenario), **values}, sum(counts), scenario.widest_azimuth)
    values |= _check_elevations(scenario, counts, values["perturbation_deg"])
    if scenario.path_weights is not None:
        weights = values["path_weights"] = _by_user("path_weights", scenario.path_weights)
        if [len(own) for own in weights] != counts or not all(map(all, weights)):
            raise ValueError(
                f"path_weights needs a number other than 0 for each path; the users have "
                f"{counts} paths. Nest it like angles_deg."
            )
    if scenario.delays is not None:
        refuse_unused(scenario, ["delay_spread"], "beside delays")
        values["delays"] = _for_each_path("delays", scenario.delays, counts)
    return values


def _for_each_path(name: str, value: Any, counts: list[int]) -> tuple[tuple[float, ...], ...]:
    users = _by_user(name, value)
    if [len(own) for own in users] != counts:
        raise ValueError(
            f"{name} needs a number for each path; the users have {counts} paths. Nest it like "
            "angles_deg."
        )
    return users


def _check_elevations(scenario: Scenario, counts: list[int], perturbation: float) -> dict[str, Any]:
    if scenario.dimensions == 1:
        refuse_unused(
            scenario,
            ["elevations_deg", "elevation_range_deg"],
            "for ports on a line",
        )
    span = check_angle_range("elevation_range_deg", scenario.elevation_range_deg)
    if scenario.elevations_deg is None:
        return {"elevation_range_deg": span}
    refuse_unused(scenario, ["elevation_range_deg"], "beside elevations_deg")
    elevations = _for_each_path("elevations_deg", scenario.elevations_deg, counts)
    if (reach := np.abs(np.concatenate(elevations)).max() + perturbation) > 90:
        raise ValueError(
            f"elevations_deg and perturbation_deg reach {reach:g}°. Elevations run from -90° to "
            "90°."
        )
    return {"elevations_deg": elevations, "elevation_range_deg": span}


def elevations_at(scenario: Scenario, place: np.ndarray) -> np.ndarray:
    """Each path's elevation, for numbers (..., K) that are uniform in [0, 1)."""
    if scenario.elevations_deg is None and scenario.nominal_angles_deg is None:
        return scenario.elevation_range_deg[0] + place * np.ptp(scenario.elevation_range_deg)
    nominal = 0 if scenario.elevations_deg is None else np.concatenate(scenario.elevations_deg)
    return nominal + scenario.perturbation_deg * (2 * place - 1)


def _check_angles_fit(values: dict[str, Any], count: int, widest: float) -> None:
    nominal, gap = nominal_angles(values, count), values["min_separation_deg"]
    if nominal is None:
        if (count - 1) * gap >= (width := np.ptp(values["angle_range_deg"])):
            raise ValueError(
                f"min_separation_deg: {count} paths {gap:g}° apart do not fit in the {width:g}° "
                "of angle_range_deg."
            )
    elif (reach := np.abs(nominal).max() + values["perturbation_deg"]) > widest:
        source = "angles_deg" if values["angles_deg"] else "separation_deg"
        raise ValueError(
            f"{source} and perturbation_deg put a path {reach:g}° from broadside. Angles run "
            f"from -{widest}° to {widest}°."
        )


def _by_user(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    users = tuple(
        tuple(check_number(name, number) for number in as_list(user)) for user in as_list(value)
    )
    if not users or not all(users):
        raise ValueError(f"{name} needs a number, or a list of numbers, for each user.")
    return users


def draw_paths(scenario: Scenario, generators: Generators) -> Paths:
    count = scenario.num_paths
    place, powers, gains = draw_places_and_gains(scenario, generators, count)
    nominal = scenario.nominal_angles_deg
    if nominal is not None:
        angles = nominal + scenario.perturbation_deg * (2 * place - 1)
    else:
        # Uniform on a range shortened by the gaps, with the gaps then put back: this is the
        # distribution that rejection would give, at a cost that does not depend on the gaps.
        low, high = scenario.angle_range_deg
        gap = scenario.min_separation_deg
        rank = place.argsort(axis=1).argsort(axis=1)
        angles = low + place * (high - low - (count - 1) * gap) + rank * gap
    if scenario.dimensions == 3:
        angles = wrapped(angles)
    weights = 1.0 if scenario.path_weights is None else np.concatenate(scenario.path_weights)
    elevations = None
    if scenario.dimensions > 1:
        elevations = elevations_at(scenario, np.stack([g.random(count) for g in generators]))
    delays = None
    if scenario.delays is not None:
        delays = np.tile(np.concatenate(scenario.delays), (len(generators), 1))
    users = scenario.path_users
    return Paths(angles, weights * gains, users, powers, elevations_deg=elevations, delays=delays)


MODEL = ChannelModel(
    draw=draw_paths,
    fields=(*PLACEMENT, "paths_per_user", "path_weights", "delays"),
    check=check_placement,
    paths_by_user=lambda s: [len(paths) for paths in s.angles_deg or ()] or s.paths_per_user,
    angles="scored",
)

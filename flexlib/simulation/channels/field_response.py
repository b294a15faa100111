"""The field-response model of a link with two ends: Zhu, Ma and Zhang, arXiv:2210.05325.

``H[n, m] = Σᵢⱼ gᵢⱼ·exp(2j·π·(rₙ·uᵢ + tₘ·vⱼ))``, for the arrivals u, the departures v and the
path-response matrix g. Each entry of g that has a variance is one path.
"""

from typing import Any

import numpy as np

from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers
from flexlib.simulation.keys import Key, check_ranges, refuse_unused
from flexlib.simulation.random_streams import Generators, draw_gaussian, draw_uniform
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import as_list, check_angle_range, check_number


def _check_variances(name: str, value: Any) -> tuple[Any, ...]:
    """Return a list or a matrix of variances as tuples, if they are not all 0."""
    rows = as_list(value)
    numbers = [tuple(check_number(name, entry, low=0) for entry in as_list(row)) for row in rows]
    if len({len(row) for row in numbers}) != 1 or not np.any(numbers):
        raise ValueError(
            f"{name} must be a list with a variance for each path, or a matrix with a row for each "
            f"arrival and a column for each departure, and not all 0. It is {value!r}."
        )
    is_matrix = any(np.ndim(row) for row in rows)
    return tuple(numbers) if is_matrix else tuple(row[0] for row in numbers)


def _check(scenario: Scenario) -> dict[str, Any]:
    """Check that there are two ends, and that each key has an effect on them."""
    if scenario.transmit is None:
        raise ValueError("channel: field-response needs the transmitter's ports. Give transmit.")
    if scenario.path_variances is not None:
        refuse_unused(scenario, ["paths_per_user"], "beside path_variances")
    departs_from_plane = scenario.transmit.array.dimensions > 1
    if not departs_from_plane and scenario.departure_elevation_range_deg is not None:
        raise ValueError("departure_elevation_range_deg has no effect for a transmitter on a line.")
    lends_range = departs_from_plane and scenario.departure_elevation_range_deg is None
    if scenario.dimensions == 1 and not lends_range:
        refuse_unused(scenario, ["elevation_range_deg"], "for ports on a line")
    values = check_ranges(scenario, ["paths_per_user", "elevation_range_deg"])
    azimuths = check_angle_range("angle_range_deg", scenario.angle_range_deg)
    return values | {"angle_range_deg": azimuths}


def _power_shares(scenario: Scenario) -> np.ndarray:
    """Return the variances (arrivals, departures) of the path-response matrix, which sum to 1."""
    variances = np.array(scenario.path_variances or [1.0] * scenario.paths_per_user)
    matrix = np.diag(variances) if variances.ndim == 1 else variances
    return matrix / matrix.sum()


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Draw uniform directions at each end, and a complex normal gain for each path."""
    shares = _power_shares(scenario)
    arrival_of_path, departure_of_path = np.nonzero(shares)
    powers = draw_user_powers(scenario, generators)
    variances = powers * shares[arrival_of_path, departure_of_path]
    gains = np.sqrt(variances) * draw_gaussian(generators, arrival_of_path.shape)

    def draw_angles(range_deg: tuple[float, float], direction_of_path: np.ndarray) -> np.ndarray:
        places = draw_uniform(generators, (direction_of_path.max() + 1,))
        return range_deg[0] + np.ptp(range_deg) * places[:, direction_of_path]

    azimuth_range, elevation_range = scenario.angle_range_deg, scenario.elevation_range_deg
    azimuths = draw_angles(azimuth_range, arrival_of_path)
    elevations = draw_angles(elevation_range, arrival_of_path)
    departure_azimuths = draw_angles(
        scenario.departure_angle_range_deg or azimuth_range, departure_of_path
    )
    departure_elevations = draw_angles(
        scenario.departure_elevation_range_deg or elevation_range, departure_of_path
    )
    departs_from_plane = scenario.transmit.array.dimensions > 1
    return Paths(
        angles_deg=azimuths,
        gains=gains,
        users=np.zeros(len(arrival_of_path), dtype=int),
        powers=powers,
        elevations_deg=elevations if scenario.is_planar else None,
        variances=variances,
        departure_angles_deg=departure_azimuths,
        departure_elevations_deg=departure_elevations if departs_from_plane else None,
    )


def _count_paths(scenario: Scenario) -> int:
    if scenario.path_variances is None:
        return scenario.paths_per_user
    return int(np.count_nonzero(scenario.path_variances))


_KEYS = {
    "path_variances": Key(None, "Variances of the paths", "", _check_variances),
    "departure_angle_range_deg": Key(None, "Range of departure angles", "°", check_angle_range),
    "departure_elevation_range_deg": Key(
        None, "Range of departure elevations", "°", check_angle_range
    ),
}
MODEL = ChannelModel(
    draw=_draw,
    keys=_KEYS,
    optional=tuple(_KEYS),
    fields=("paths_per_user", "angle_range_deg", "elevation_range_deg"),
    check=_check,
    paths_by_user=_count_paths,
    angles="recorded",
    has_departures=True,
)

"""The noise level, from the pilots alone."""

import math

import numpy as np

from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.fitting import levels
from flexlib.fitting.band import band_of
from flexlib.fitting.nomp import nomp
from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.settings import SETTINGS
from flexlib.fitting.visited import VisitedPorts
from flexlib.frame.blocks import Block
from flexlib.support.batching import abs2

_OVERSAMPLED = 6


def pilot_noise(blocks: list[Block], visited: VisitedPorts) -> tuple[np.ndarray, float, bool]:
    """The variance (B,), its degrees of freedom, and whether it may hold weak paths too."""
    spare = spare_pilots(blocks)
    if spare.dof:
        return spare.energy / spare.dof + SETTINGS.noise_floor, spare.dof, False
    channel, precision = PortSums.of_pilots(blocks).solve()
    count, size, num_users = channel.shape
    values, weights = channel.swapaxes(1, 2).reshape(-1, size), precision[0].T
    # Dense ports oversample the field, so what lies outside its band is noise.
    coordinates, bounds = visited.coordinates[visited.ports], []
    directions = visited.directions(size, None)
    for user, own in enumerate(weights if len(directions) else []):
        band = band_of(coordinates, own / own.mean(), directions)
        if (dof := size - band.num_beams) < _OVERSAMPLED:
            break
        components, outside = band.split(channel[..., user])
        known = levels.Known(outside, band.num_outside)
        bounds.append(
            own.mean() * levels.power_and_noise(abs2(components), band.strengths, known)[1]
        )
    if len(bounds) < num_users:
        noise = _between_paths(values, np.tile(weights, (count, 1)), num_users, visited)
        return noise, size * num_users, True
    return np.mean(bounds, axis=0) + SETTINGS.noise_floor, dof * num_users, False


def _between_paths(
    values: np.ndarray, weights: np.ndarray, num_users: int, visited: VisitedPorts
) -> np.ndarray:
    """A long array's spectrum shows the noise well once the paths are taken out.

    A short one's overstates it, which is safe.
    """
    response, size = (
        visited.response(visited.coordinates[visited.ports], visited.nodes),
        len(visited.ports),
    )
    fitter, table = PathFitter(response, visited.grid), response(visited.grid.points)
    rest, spare = values, np.ones((len(values), 1))
    for rounds_left in reversed(range(4 if size >= 16 else 1)):
        spectrum = (abs2((np.sqrt(weights) * rest).conj() @ table) / spare).reshape(
            -1, num_users * table.shape[1]
        )
        noise = np.median(spectrum, axis=1) / (size * math.log(2)) + SETTINGS.noise_floor
        if rounds_left:
            signatures = Signatures(values, weights / noise.repeat(num_users)[:, None])
            paths, gains = nomp(visited, signatures, size * num_users, final_steps=0)
            rest = values - response.field(paths, gains)
            spare = 1 - fitter.dof_per_path * (gains != 0).sum(axis=1, keepdims=True) / size
    return noise

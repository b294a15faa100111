"""The noise level, from the pilots alone."""

import math

import numpy as np

from flexlib.channel.blocks import Block
from flexlib.channel.least_squares import PortSums, spare_pilots
from flexlib.fitting import levels
from flexlib.fitting.paths import PathFitter, Signatures, longest
from flexlib.fitting.responses import Response
from flexlib.fitting.sector import FULL_RANGE
from flexlib.fitting.spectrum import band_of
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2

# Relative to the received power. It keeps noise-free data from dividing by zero.
NOISE_FLOOR = 1e-10
_OVERSAMPLED = 6


def pilot_noise(blocks: list[Block], visited: VisitedPorts) -> tuple[np.ndarray, float, bool]:
    """The variance (B,), its degrees of freedom, and whether it may hold weak paths too."""
    spare = spare_pilots(blocks)
    if spare.freedom:
        return spare.energy / spare.freedom + NOISE_FLOOR, spare.freedom, False
    channel, precision = PortSums.of_pilots(blocks).solve()
    count, size, num_users = channel.shape
    values, weights = channel.swapaxes(1, 2).reshape(-1, size), precision[0].T
    # Dense ports oversample the field, so what lies outside its band is noise.
    coordinates, bounds = visited.coordinates[visited.ports], []
    directions = visited.directions(size, FULL_RANGE)
    for user, own in enumerate(weights if len(directions) else []):
        band = band_of(coordinates, own / own.mean(), directions)
        if (freedom := size - band.num_beams) < _OVERSAMPLED:
            break
        components, outside = band.split(channel[..., user])
        known = levels.Known(outside, band.num_outside)
        bounds.append(
            own.mean() * levels.power_and_noise(abs2(components), band.strengths, known)[1]
        )
    if len(bounds) < num_users:
        noise = _between_paths(values, np.tile(weights, (count, 1)), num_users, visited)
        return noise, size * num_users, True
    return np.mean(bounds, axis=0) + NOISE_FLOOR, freedom * num_users, False


def _between_paths(
    values: np.ndarray, weights: np.ndarray, num_users: int, visited: VisitedPorts
) -> np.ndarray:
    """A long array's spectrum shows the noise well once the paths are taken out.

    A short one's overstates it, which is safe.
    """
    response, size = Response(visited.coordinates[visited.ports]), len(visited.ports)
    fitter, table = PathFitter(response, visited.grid), response(visited.grid.points)
    rest, spare = values, np.ones((len(values), 1))
    for rounds_left in reversed(range(4 if size >= 16 else 1)):
        spectrum = (abs2((np.sqrt(weights) * rest).conj() @ table) / spare).reshape(
            -1, num_users * table.shape[1]
        )
        noise = np.median(spectrum, axis=1) / (size * math.log(2)) + NOISE_FLOOR
        if rounds_left:
            signatures = Signatures(values, weights / noise.repeat(num_users)[:, None])
            threshold = visited.threshold(size * num_users)
            orders = fitter.select(signatures, visited.max_paths, threshold, visited.targets)
            paths, gains = fitter.refit(signatures, longest(orders, visited.max_paths), 0)
            rest = values - response.field(paths, gains)
            spare = 1 - fitter.freedom_per_path * (gains != 0).sum(axis=1, keepdims=True) / size
    return noise

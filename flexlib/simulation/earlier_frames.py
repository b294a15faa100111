"""The paths of the frames before a trial's last one: new gains, and directions that have walked.

They are drawn backwards from the last frame. So that frame, and each one before it, is the same
however many frames a trial has. Shapes count B trials and K paths.
"""

from dataclasses import replace

import numpy as np

from flexlib.arrays.geometry import angles_of, directions_of
from flexlib.arrays.steering import phasor
from flexlib.simulation.channel_models import Paths
from flexlib.simulation.random_streams import (
    RandomStream,
    TrialStreams,
    draw_gaussian,
    draw_uniform,
)
from flexlib.simulation.scenario import Scenario


def earlier_paths(scenario: Scenario, streams: TrialStreams, last: Paths) -> Paths:
    """Return the paths as they were `streams.age` frames before the `last` ones."""
    if scenario.model.draw_again is not None:
        generators = streams.generators(RandomStream.PATH_GAIN)
        return scenario.model.draw_again(scenario, generators, last)
    paths = replace(last, gains=_draw_gains(streams, last))
    return _walk_back(scenario, streams, paths) if scenario.angle_drift_deg else paths


def _draw_gains(streams: TrialStreams, paths: Paths) -> np.ndarray:
    """Draw new gains (B, K): a normal one for each scattered ray, and else a uniform phase."""
    generators = streams.generators(RandomStream.PATH_GAIN)
    shape = paths.users.shape
    turned = paths.gains * phasor(draw_uniform(generators, shape))
    if paths.variances is None:
        return turned
    scattered = np.sqrt(paths.variances) * draw_gaussian(generators, shape)
    return np.where(paths.variances > 0, scattered, turned)


def _walk_back(scenario: Scenario, streams: TrialStreams, paths: Paths) -> Paths:
    """Move each cluster by a normal step for each frame, in azimuth and in elevation."""
    clusters = scenario.model.clusters(scenario)
    steps_shape = (streams.age, 2, clusters.max() + 1)
    steps = streams.standard_normal(RandomStream.ANGLE_DRIFT, steps_shape)
    walks_deg = scenario.angle_drift_deg * steps.sum(axis=1)[..., clusters] * (clusters >= 0)

    azimuths = paths.angles_deg + walks_deg[:, 0]
    elevations = paths.elevations_deg
    if elevations is not None:
        elevations = elevations + walks_deg[:, 1]
    # By way of the directions, an angle that has left its range comes back into it.
    azimuths, elevations = angles_of(directions_of(azimuths, elevations, scenario.dimensions))
    return replace(paths, angles_deg=azimuths, elevations_deg=elevations)

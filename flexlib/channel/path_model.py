"""From an unstructured estimate on the visited ports to paths, and from paths to all ports."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from flexlib.arrays.linear import LinearArray, path_jacobian, steer
from flexlib.channel.blocks import Block, changed, visited_ports
from flexlib.channel.least_squares import PortSums
from flexlib.channel.result import ChannelEstimate
from flexlib.fitting.directions import DirectionGrid
from flexlib.fitting.paths import PathFitter, Signatures, most_paths
from flexlib.fitting.responses import Response
from flexlib.fitting.sector import Sector
from flexlib.support.batching import Stopwatch, abs2, hermitian
from flexlib.support.checks import ModelWarning, check_count

MAX_PATHS = 12
_MAX_TARGETS = 64
_GROSS_MISFIT = 1e-3
# Relative to the received power. It keeps noise-free data from dividing by zero.
NOISE_FLOOR = 1e-10


@dataclass
class Fit:
    """Paths (B, U, P), padded with NaN and 0, and the estimate (B, n, U) on the visited ports.

    `misfit` (B, U) is the variance that the paths leave at a port, or 0 if noise explains it.
    """

    sines: np.ndarray
    gains: np.ndarray
    visited: np.ndarray
    misfit: np.ndarray

    def view(self, trials: slice) -> "Fit":
        return Fit(**{name: value[trials] for name, value in vars(self).items()})

    def put(self, trials: np.ndarray, other: "Fit") -> None:
        for name, value in vars(other).items():
            getattr(self, name)[trials] = value


class PathModel:
    """Fits each user alone, with as many paths as the data supports.

    With `fall_back`, a user whom the paths do not fit keeps the unstructured estimate on the
    visited ports, in the measure that the misfit exceeds the noise.
    """

    def __init__(
        self,
        array: LinearArray,
        blocks: list[Block],
        search_deg: tuple[float, float],
        max_paths: int,
        fall_back: bool,
    ) -> None:
        self.array, self.fall_back = array, fall_back
        self.ports = visited_ports(blocks)
        if len(self.ports) < 2:
            raise ValueError("one port cannot tell directions: visit at least 2.")
        visited = array.select(self.ports)
        self.centre = visited.positions.mean()
        grid = DirectionGrid(Sector.of(visited, search_deg), visited.aperture, len(visited))
        self.fitter = PathFitter(Response(visited.positions[:, None] - self.centre), grid)
        sampled = array.positions[:: math.ceil(len(array) / _MAX_TARGETS)]
        self.targets = Response(sampled[:, None] - self.centre)
        self.max_paths = min(check_count("max_paths", max_paths), most_paths(len(self.ports)))
        # A false path costs little among visited ports, and much where it is extrapolated.
        false_alarms = 1e-3 if len(self.ports) == array.num_ports else 1e-5
        self.threshold = math.log(3 * grid.num_beams / false_alarms)

    def fit(
        self, sums: PortSums, noise: np.ndarray, freedom: float, start: np.ndarray | None = None
    ) -> Fit:
        """Search afresh, or move the sines `start`. `freedom` is that of `noise` (B,)."""
        channel, precision = sums.solve()
        count, num_ports, num_users = channel.shape
        rows = (
            x.swapaxes(1, 2).reshape(-1, num_ports)
            for x in (channel, precision / noise[:, None, None])
        )
        signatures = Signatures(*rows)
        if start is None:
            # An uncertain noise level raises the bar, as in an F test.
            threshold = freedom * math.expm1(self.threshold / freedom)
            start = self.fitter.select(signatures, self.max_paths, threshold, self.targets)
        paths, gains = self.fitter.refit(signatures, start.reshape(-1, self.max_paths, 1), 4)
        sines = paths[..., 0]
        gains *= np.exp(-2j * np.pi * self.centre * np.nan_to_num(sines))
        values = _sum_paths(self.array.positions[self.ports], sines, gains)
        misfit = np.zeros(len(values))
        if self.fall_back:
            rest = signatures.values - values
            cost = (signatures.precision * abs2(rest)).sum(axis=1)
            spare = num_ports - 1.5 * (~np.isnan(sines)).sum(axis=1)
            poor = np.flatnonzero(cost > spare + 3 * np.sqrt(spare + spare**2 / freedom) + 4)
            # The James-Stein share of the rest is channel, and not noise.
            values[poor] += (1 - spare[poor] / cost[poor])[:, None] * rest[poor]
            misfit[poor] = abs2(rest[poor]).sum(axis=1) / spare[poor]
        by_user = (count, num_users, -1)
        visited = values.reshape(by_user).swapaxes(1, 2)
        return Fit(
            sines.reshape(by_user), gains.reshape(by_user), visited, misfit.reshape(count, -1)
        )

    def fit_pilots(self, blocks: list[Block], sums: PortSums) -> tuple[Fit, np.ndarray]:
        """The fit to the pilots alone, and the noise variance (B,)."""
        freedom = sum(len(v.ports) * (v.pilots.shape[1] - len(v.pilots)) for v in blocks)
        if freedom:
            left = (
                v.received_pilots - v.received_pilots @ np.linalg.pinv(v.pilots) @ v.pilots
                for v in blocks
            )
            noise = sum(abs2(part).sum(axis=(1, 2)) for part in left) / freedom + NOISE_FLOOR
            return self.fit(sums, noise, freedom), noise
        # With no pilot to spare, the noise shows only between the paths. A long array's spectrum
        # shows it well once they are taken out; a short one's overstates it, which is safe.
        channel, precision = sums.solve()
        table = self.fitter.response(self.fitter.grid.points)
        paths, spare = np.zeros(channel.shape), np.ones((len(channel), 1, 1))
        for _ in range(4 if len(self.ports) >= 16 else 1):
            spectrum = abs2(hermitian(np.sqrt(precision) * (channel - paths)) @ table) / spare
            noise = np.median(spectrum, axis=(1, 2)) / (len(table) * math.log(2)) + NOISE_FLOOR
            fit = self.fit(sums, noise, channel[0].size)
            paths = _sum_paths(self.array.positions[self.ports], fit.sines, fit.gains).mT
            spare = 1 - 1.5 * (~np.isnan(fit.sines)).sum(axis=2, keepdims=True) / len(table)
        return fit, noise

    def estimate(self, fit: Fit, scale: np.ndarray, watch: Stopwatch) -> ChannelEstimate:
        gains, count = fit.gains * scale[:, None, None], len(scale)
        channel = _sum_paths(self.array.positions, fit.sines, gains).swapaxes(1, 2)
        if len(self.ports) < self.array.num_ports:
            self._hedge(channel, fit)
        channel[:, self.ports] = fit.visited * scale[:, None, None]
        order = np.argsort(fit.sines.reshape(count, -1), axis=1)
        order = order[:, : (~np.isnan(fit.sines)).sum(axis=(1, 2)).max()]
        sines, gains = (
            np.take_along_axis(x.reshape(count, -1), order, 1) for x in (fit.sines, gains)
        )
        users = np.where(np.isnan(sines), -1, order // self.max_paths)
        return ChannelEstimate(channel, np.degrees(np.arcsin(sines)), gains, users, watch.seconds)

    def _hedge(self, channel: np.ndarray, fit: Fit) -> None:
        """Where the paths do not fit, fade their extrapolation as its error outgrows it."""
        power = abs2(fit.visited).mean(axis=1)
        # Noise alone looks like a misfit about once in a thousand times.
        if (share := np.mean(fit.misfit > _GROSS_MISFIT * power)) > 0.05:
            warnings.warn(
                f"for {share:.0%} of the users, no few plane waves explain the {len(self.ports)} "
                "visited ports, so the other ports are unreliable. Calibrate the RF chains, or "
                "visit all ports with the sets of flexlib.hopping_plan.",
                ModelWarning,
                stacklevel=5,
            )
        for trial, user in np.argwhere(fit.misfit > 0):
            real = ~np.isnan(fit.sines[trial, user])
            paths = (fit.sines[trial, user, real], fit.gains[trial, user, real])
            jacobian = path_jacobian(self.array.positions, *paths)
            seen = jacobian[self.ports]
            covariance = np.linalg.pinv(2 * (hermitian(seen) @ seen).real) * fit.misfit[trial, user]
            error = np.vecdot(jacobian, jacobian @ covariance).real + fit.misfit[trial, user]
            channel[trial, :, user] *= np.exp(-error / power[trial, user])


def _sum_paths(positions: np.ndarray, sines: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The channels (..., len(positions)) of padded paths (..., P)."""
    total = np.zeros((*sines.shape[:-1], len(positions)), dtype=complex)
    for path in range(sines.shape[-1]):
        real = ~np.isnan(sines[..., path])
        total[real] += steer(positions, sines[..., path][real]).T * gains[..., path][real][:, None]
    return total


def normalised(blocks: list[Block]) -> tuple[list[Block], np.ndarray]:
    """The blocks with their received pilots, but not their data, scaled to 1; and the scales."""
    scale = np.max([np.abs(block.received_pilots).max(axis=(1, 2)) for block in blocks], axis=0)
    return [
        changed(v, received_pilots=v.received_pilots / scale[:, None, None]) for v in blocks
    ], scale

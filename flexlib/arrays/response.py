"""A path's response at the observations, as a function of a few named real parameters."""

import numpy as np

from flexlib.arrays.steering import phasor, project, steer

# Parameters beyond the direction. At 0, each leaves a steady plane wave.
EFFECTS = ("curvature", "doppler")
# A source on a port would have an infinite response there.
_NEAREST = 1e-2


class Response:
    """The response at n observations, which have `coordinates` (n, d) and `times` (n,).

    For the direction cosines u, the curvature c = 1/distance and the Doppler shift f, it is ::

        exp(2j·π·((1 − ρ)/c + f·t)) / ρ,    ρ² = 1 − 2c·(x·u) + c²·‖x‖²,

    where ρ is the distance from x to the source over that from the origin. Positions and distances
    are in wavelengths, times in symbols and f in cycles a symbol. With c = 0 it is a plane wave.

    Paths are arrays (..., P, size): the direction, and then those of `EFFECTS` that are listed in
    `effects`. ``columns[name]`` is a parameter's place, and `spans` holds the cycles of phase that
    one unit of each makes across the observations.
    """

    def __init__(
        self,
        coordinates: np.ndarray,
        times: np.ndarray | float = 0.0,
        effects: tuple[str, ...] = (),
    ) -> None:
        self.coordinates, self.effects = coordinates, effects
        self.times = np.full(len(coordinates), times)[:, None]
        self._squares = (coordinates**2).sum(axis=1)[:, None]
        self.direction = slice(coordinates.shape[1])
        self.effect_columns = slice(self.direction.stop, None)
        self.columns = {name: self.direction.stop + k for k, name in enumerate(effects)}
        self.size = self.direction.stop + len(effects)
        spans = {"curvature": self._squares.max() / 2, "doppler": np.ptp(self.times)}
        self.spans = np.append(np.ptp(coordinates, axis=0), [spans[name] for name in effects])

    def __len__(self) -> int:
        return len(self.coordinates)

    def parameter(self, paths: np.ndarray, name: str) -> np.ndarray:
        """(..., P); 0 for an effect that this response lacks, and NaN for padding."""
        return paths[..., self.columns[name]] if name in self.columns else 0 * np.abs(paths[..., 0])

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """The responses (..., n, P)."""
        if not self.effects or not paths[..., self.effect_columns].any():
            return steer(self.coordinates, paths)
        along, curvature, ranges = self._geometry(paths)
        # (1 − ρ)/c, in a form that keeps its digits for a distant source.
        cycles = (2 * along - curvature * self._squares) / (1 + ranges)
        return phasor(cycles + self.times * self.parameter(paths, "doppler")[..., None, :]) / ranges

    def rates(self, paths: np.ndarray) -> np.ndarray:
        """The derivatives of the responses' logarithms, broadcastable to (..., n, P, size)."""
        if not self.effects:
            return 2j * np.pi * self.coordinates[:, None]
        along, curvature, ranges = self._geometry(paths)
        rates = np.empty((*along.shape, self.size), dtype=complex)
        by_along = 2j * np.pi / ranges + curvature / ranges**2
        rates[..., self.direction] = by_along[..., None] * self.coordinates[:, None]
        growth = (curvature * self._squares - along) / ranges
        detour = (curvature * self._squares - 2 * along) / (1 + ranges)
        bend = (self._squares - detour * growth) / (1 + ranges)
        by_effect = {
            "curvature": -2j * np.pi * bend - growth / ranges,
            "doppler": 2j * np.pi * self.times,
        }
        for name, column in self.columns.items():
            rates[..., column] = by_effect[name]
        return rates

    def field(self, paths: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The sum (..., n) of paths that are padded with gains of 0."""
        total = np.zeros((*gains.shape[:-1], len(self)), dtype=complex)
        for path in np.flatnonzero(gains.any(axis=tuple(range(gains.ndim - 1)))):
            real = gains[..., path] != 0
            own = self(paths[..., path, None, :][real])[..., 0]
            total[real] += own * gains[..., path, None][real]
        return total

    def _geometry(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x·u, c and ρ."""
        along = project(self.coordinates, paths)
        curvature = self.parameter(paths, "curvature")[..., None, :]
        squared = 1 + curvature * (curvature * self._squares - 2 * along)
        return along, curvature, np.sqrt(np.maximum(squared, _NEAREST**2))

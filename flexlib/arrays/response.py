"""A path's response at the observations, as a function of a few named real parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from flexlib.arrays.steering import project, quick_phasor
from flexlib.arrays.subcarriers import delay_waves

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
    With `frequencies` (r,) in Hz, each observation becomes r of them, and a path's delay τ
    multiplies those by ``exp(−2j·π·frequency·τ)``.

    Paths are arrays (..., P, size). Their `steady` part is the direction and perhaps the delay.
    Then come those of `EFFECTS` that are listed in `effects`. ``columns[name]`` is a parameter's
    place, and `spans` holds the cycles of phase that one unit of each makes across them all.
    """

    def __init__(
        self,
        coordinates: np.ndarray,
        times: np.ndarray | float = 0.0,
        effects: tuple[str, ...] = (),
        frequencies: np.ndarray | None = None,
        along_domain: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """Give each parameter its column and its span.

        Where directions are confined, as to a sphere, `along_domain` projects derivatives on it.
        """
        self.coordinates = coordinates
        self.times = np.full(len(coordinates), times)[:, None]
        self.effects = effects
        self.frequencies = frequencies
        self.num_frequencies = 1 if frequencies is None else len(frequencies)
        self._along_domain = along_domain
        self._squared_radii = (coordinates**2).sum(axis=1)[:, None]

        spans = {"curvature": self._squared_radii.max() / 2, "doppler": np.ptp(self.times)}
        names = effects
        if frequencies is not None:
            names = ("delay", *effects)
            spans["delay"] = np.ptp(frequencies)
        self.direction = slice(coordinates.shape[1])
        self.size = self.direction.stop + len(names)
        self.steady = slice(self.size - len(effects))
        self.effect_columns = slice(self.steady.stop, None)
        self.columns = {name: self.direction.stop + k for k, name in enumerate(names)}
        self.spans = np.append(np.ptp(coordinates, axis=0), [spans[name] for name in names])

    def __len__(self) -> int:
        return len(self.coordinates) * self.num_frequencies

    @cached_property
    def without_effects(self) -> "Response":
        """Return the response of steady plane waves at the same observations."""
        return Response(self.coordinates, 0, (), self.frequencies, self._along_domain)

    def parameter(self, paths: np.ndarray, name: str) -> np.ndarray:
        """Return one parameter (..., P) of the `paths`: NaN for padding, and 0 if it is absent."""
        if name in self.columns:
            return paths[..., self.columns[name]]
        return np.where(np.isnan(paths[..., 0]), np.nan, 0.0)

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        """Return the responses (..., n·r, P) of the `paths`, by (3) of docs/data-aided.md."""
        waves = self._across_ports(paths)
        if self.frequencies is None:
            return waves
        turns = delay_waves(self.frequencies, self.parameter(paths, "delay"))
        waves = waves[..., None, :] * turns[..., None, :, :]
        return waves.reshape(*paths.shape[:-2], len(self), paths.shape[-2])

    def _across_ports(self, paths: np.ndarray) -> np.ndarray:
        """Return the responses (..., n, P) at frequency 0."""
        if not self.effects or not paths[..., self.effect_columns].any():
            return quick_phasor(project(self.coordinates, paths))
        along, curvature, ranges = self._geometry(paths)
        # (1 − ρ)/c, in a form that keeps its digits for a distant source.
        cycles = (2 * along - curvature * self._squared_radii) / (1 + ranges)
        cycles += self.times * self.parameter(paths, "doppler")[..., None, :]
        return quick_phasor(cycles) * (1 / ranges)

    def log_derivatives(self, paths: np.ndarray) -> np.ndarray:
        """Differentiate the responses' logarithms by each parameter.

        The result broadcasts to (..., n·r, P, size).
        """
        across_ports = self._derivatives_across_ports(paths)
        if self.frequencies is None:
            return across_ports
        *leading, num_ports, num_paths, num_known = across_ports.shape
        shape = (*leading, num_ports, self.num_frequencies, num_paths, self.size)
        derivatives = np.empty(shape, dtype=complex)
        derivatives[..., :num_known] = across_ports[..., None, :, :]
        derivatives[..., self.columns["delay"]] = -2j * np.pi * self.frequencies[:, None]
        return derivatives.reshape(*leading, len(self), num_paths, self.size)

    def _derivatives_across_ports(self, paths: np.ndarray) -> np.ndarray:
        """Return those derivatives at frequency 0, by all parameters but the delay."""
        if not self.effects:
            return self._within_domain(2j * np.pi * self.coordinates[:, None], paths)
        along, curvature, ranges = self._geometry(paths)
        derivatives = np.empty((*along.shape, self.size), dtype=complex)
        nearness = 1 / ranges  # Dividing a complex number is far slower than multiplying it.
        by_along = (2j * np.pi + curvature * nearness) * nearness
        by_direction = by_along[..., None] * self.coordinates[:, None]
        derivatives[..., self.direction] = self._within_domain(by_direction, paths)
        # The extra way to a port is (ρ − 1)/c. It and ρ are differentiated by c.
        range_by_curvature = (curvature * self._squared_radii - along) * nearness
        extra_way = (curvature * self._squared_radii - 2 * along) / (1 + ranges)
        way_by_curvature = (self._squared_radii - extra_way * range_by_curvature) / (1 + ranges)
        by_effect = {
            "curvature": -2j * np.pi * way_by_curvature - range_by_curvature * nearness,
            "doppler": 2j * np.pi * self.times,
        }
        for name in self.effects:
            derivatives[..., self.columns[name]] = by_effect[name]
        return derivatives

    def _within_domain(self, derivatives: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Keep the steps of direction that stay in the domain. In space, a direction only turns."""
        if self._along_domain is None:
            return derivatives
        return self._along_domain(derivatives, paths[..., self.direction])

    def field(self, paths: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Sum the responses of `paths` times their `gains` (..., P), which are 0 for padding."""
        total = np.zeros((*gains.shape[:-1], len(self)), dtype=complex)
        leading_axes = tuple(range(gains.ndim - 1))
        for path in np.flatnonzero(gains.any(axis=leading_axes)):
            has_path = gains[..., path] != 0
            waves = self(paths[..., path, None, :][has_path])[..., 0]
            total[has_path] += waves * gains[..., path, None][has_path]
        return total

    def _geometry(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x·u, the curvature c, and the relative range ρ."""
        along = project(self.coordinates, paths)
        curvature = self.parameter(paths, "curvature")[..., None, :]
        squared = 1 + curvature * (curvature * self._squared_radii - 2 * along)
        return along, curvature, np.sqrt(np.maximum(squared, _NEAREST**2))

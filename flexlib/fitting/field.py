"""One user's channel as sharp paths, a diffuse part and a part with no structure.

Two readings compete by their evidence: paths with an even diffuse remainder, and a learned
angular spectrum. Either may add a white part, for what no wave explains, such as position errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexlib.fitting import levels
from flexlib.fitting.levels import Known
from flexlib.fitting.paths import FEW_PORTS, Order, PathFitter, Signatures
from flexlib.fitting.responses import Response
from flexlib.fitting.spectrum import Band, band_of
from flexlib.fitting.tables import sum_waves
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2, hermitian

# Prices in log likelihood: of a path's unknown strength, of any remainder, and of a spectrum.
_PATH_PRICE, _REMAINDER_PRICE, _SPECTRUM_PRICE = 2, 6, 6
# Paths that stand this far above the noise, and leave nothing over, need no rival.
_PLAIN = 100
_SLIGHT = 0.01
_RATIOS = np.append(0, levels.RATIOS[::2])


@dataclass
class Field:
    """The fits of S signatures.

    `paths` (S, P, D) and `gains` are padded with NaN and 0, and count only where `is_sparse`.
    `spectrum` (S, G) is the diffuse part's, `white` (S,) the variance of the part with no
    structure, and `fitted` (S, n) the estimate of what was observed.
    """

    paths: np.ndarray
    gains: np.ndarray
    is_sparse: np.ndarray
    spectrum: np.ndarray
    white: np.ndarray
    fitted: np.ndarray

    def take(self, rows: np.ndarray) -> "Field":
        return Field(**{name: value[rows] for name, value in vars(self).items()})

    def put(self, rows: np.ndarray, other: "Field") -> None:
        for name, value in vars(other).items():
            getattr(self, name)[rows] = value

    @property
    def has_remainder(self) -> np.ndarray:
        return (self.white > 0) | self.spectrum.any(axis=1)


class FieldModel:
    """For n observations of `ports`, which may repeat, in noise of the variance noise / weights."""

    def __init__(self, visited: VisitedPorts, ports: np.ndarray, weights: np.ndarray) -> None:
        self.visited, self.ports, self.weights = visited, ports, weights
        self.response = Response(visited.coordinates[ports])
        self.fitter = PathFitter(self.response, visited.grid)
        self.directions = visited.directions(len(ports), visited.search_deg)

    @cached_property
    def band(self) -> Band:
        return band_of(self.response.coordinates, self.weights, self.directions)

    def search(self, values: np.ndarray, noise: np.ndarray, freedom: float) -> Field:
        """Fit `values` (S, n) afresh. `freedom` is that of the estimate of `noise` (S,)."""
        count, visited = len(values), self.visited
        field = Field(
            np.full((count, visited.max_paths, self.response.size), np.nan),
            np.zeros((count, visited.max_paths), dtype=complex),
            np.ones(count, dtype=bool),
            np.zeros((count, len(self.directions))),
            np.zeros(count),
            values,
        )
        scaled = values / np.sqrt(noise)[:, None]
        orders = self.fitter.select(
            self._signatures(values, noise),
            visited.max_paths,
            visited.threshold(freedom),
            visited.targets,
        )
        best, power = np.full(count, -np.inf), np.zeros(count)
        for order in orders:
            evidence, *remainder = self._weigh(order, scaled[order.rows], freedom)
            better = evidence > best[order.rows]
            rows, length = order.rows[better], order.paths.shape[1]
            field.paths[rows, :length], field.gains[rows, :length] = (
                order.paths[better],
                order.gains[better],
            )
            best[rows], power[rows], field.white[rows] = (x[better] for x in (evidence, *remainder))
        field.spectrum = self.band.flat(power)

        is_strong = abs2(field.gains).max(axis=1) * len(self.ports) > _PLAIN * noise
        # On few ports a spectrum fits anything, so a slight remainder is no call for one.
        slight = _SLIGHT * abs2(scaled).mean(axis=1) * (len(visited.ports) <= FEW_PORTS)
        rows = np.flatnonzero((power + field.white > slight) | ~is_strong)
        if rows.size and len(self.directions):
            evidence, spectrum, white = self._learn(scaled[rows], freedom)
            better = evidence > best[rows]
            rows = rows[better]
            field.is_sparse[rows] = False
            field.spectrum[rows], field.white[rows] = spectrum[better], white[better]
        field.spectrum *= noise[:, None]
        field.white *= noise
        return self._smoothed(field, values, noise)

    def refine(self, field: Field, values: np.ndarray, noise: np.ndarray) -> Field:
        """Follow new `values` with the same structure. It changes `field`."""
        if (rows := np.flatnonzero(field.is_sparse)).size:
            signatures = self._signatures(values[rows], noise[rows])
            field.paths[rows], field.gains[rows] = self.fitter.refit(
                signatures, field.paths[rows], 4
            )
        return self._smoothed(field, values, noise)

    def at_all_ports(self, field: Field, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The channel (S, N)."""
        coordinates = self.visited.coordinates
        channel = self._sharp(field, Response(coordinates))
        if (rows := np.flatnonzero(field.has_remainder)).size:
            gains, _, white = self._remainder(field.take(rows), values[rows], noise[rows])
            channel[rows] += sum_waves(coordinates, self.directions, gains)
            totals = np.bincount(self.ports, self.weights)[self.ports]
            np.add.at(channel, (rows[:, None], self.ports), white * (self.weights / totals))
        return channel

    def _signatures(self, values: np.ndarray, noise: np.ndarray) -> Signatures:
        return Signatures(values, self.weights / noise[:, None])

    def _sharp(self, field: Field, response: Response) -> np.ndarray:
        return response.field(field.paths, field.gains * field.is_sparse[:, None])

    def _smoothed(self, field: Field, values: np.ndarray, noise: np.ndarray) -> Field:
        field.fitted = self._sharp(field, self.response)
        if (rows := np.flatnonzero(field.has_remainder)).size:
            _, diffuse, white = self._remainder(field.take(rows), values[rows], noise[rows])
            field.fitted[rows] += diffuse + white
        return field

    def _remainder(
        self, field: Field, values: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The diffuse gains (S, G); and at the observations, the diffuse and the white part."""
        band, level = self.band, noise + field.white
        rest = values - self._sharp(field, self.response)
        gains = band.gains(band.split(rest)[0], field.spectrum, level)
        diffuse = gains @ band.atoms.T @ band.basis.T / band.roots
        return gains, diffuse, (field.white / level)[:, None] * (rest - diffuse)

    def _weigh(self, order: Order, scaled: np.ndarray, freedom: float) -> tuple[np.ndarray, ...]:
        """The evidence for paths, with the remainder that suits them: its power and white part."""
        length = order.paths.shape[1]
        rest = scaled - order.waves.sum(axis=2) / self.band.roots
        scores, level = self._remainder_scores(rest, self.fitter.freedom_per_path * length, freedom)
        # A path costs less where a strong remainder blurs its gain and direction anyway.
        strengths = self.band.strengths
        in_beam = (strengths**2).sum() / max(strengths.sum(), 1e-300)
        floor = level * (1 + _RATIOS * in_beam)
        energies = np.linalg.eigvalsh(hermitian(order.waves) @ order.waves).clip(0)
        volume = np.log1p(energies[:, None] / floor[..., None]).sum(axis=2)
        scores -= self.fitter.freedom_per_path * volume
        scores -= length * (np.log(self.visited.grid.num_beams) + _PATH_PRICE)
        scores[:, 1:] -= _REMAINDER_PRICE
        rows, chosen = np.arange(len(scores)), scores.argmax(axis=1)
        level = level[rows, chosen]
        return scores[rows, chosen], level * _RATIOS[chosen], level - 1

    def _remainder_scores(
        self, rest: np.ndarray, used: float, freedom: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of `_RATIOS` of diffuse power to white level: the log likelihood, and the level.

        The level is 1, that of the noise, unless `rest` asks for more. Paths have `used` some of
        its degrees of freedom.
        """
        components, outside = self.band.split(rest)
        spread, size = 1 + _RATIOS[:, None] * self.band.strengths, len(self.ports)
        misfit = abs2(components) @ (1 / spread).T + outside[:, None]
        spare = max(size - used, 0.5)
        raised = np.maximum(misfit / spare, 1)
        gain = misfit - spare * np.log(raised) - misfit / raised
        # What an error in the noise level could explain is no evidence for a white part.
        level = np.where(gain > _REMAINDER_PRICE * (1 + spare / freedom), raised, 1)
        scores = -misfit / level - size * np.log(level) - _REMAINDER_PRICE * (level > 1)
        return scores - np.log(spread).sum(axis=1), level

    def _learn(self, scaled: np.ndarray, freedom: float) -> tuple[np.ndarray, ...]:
        """The evidence for a learned spectrum, the spectrum, and the white part."""
        scores, level = self._remainder_scores(scaled, 0, freedom)
        level = level[np.arange(len(level)), scores.argmax(axis=1)]
        components, outside = self.band.split(scaled)
        known = Known(levels.CERTAIN * level, levels.CERTAIN)
        power = levels.power_and_noise(abs2(components), self.band.strengths, known)[0]
        spectrum, _, evidence = self.band.learn(
            components, Known(outside, self.band.num_outside), power, level
        )
        return evidence - _SPECTRUM_PRICE - _REMAINDER_PRICE * (level > 1), spectrum, level - 1

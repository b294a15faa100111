"""One user's channel as sharp paths, a diffuse part and a part with no structure.

Two readings compete by their evidence: paths with an even diffuse remainder, and a learned
angular spectrum. Either may add a white part, for what no wave explains, such as position errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexlib.fitting.effects import (
    CURVATURE,
    EFFECT_PRICE,
    NO_EFFECTS,
    EffectFitter,
    Effects,
    Switches,
    with_no_effects,
)
from flexlib.fitting.evidence import Reading, read_as_paths, read_as_spectrum
from flexlib.fitting.paths import Order, PathFitter, Signatures
from flexlib.fitting.responses import Response
from flexlib.fitting.spectrum import Band, band_of
from flexlib.fitting.tables import sum_waves
from flexlib.fitting.visited import VisitedPorts
from flexlib.support.batching import abs2

# Paths that stand this far above the noise, and leave nothing over, need no rival.
_PLAIN = 100
_SLIGHT, _PORTS_PER_PATH = 0.01, 6
_FULL, _PATHS_AMID_SCATTERING = 0.55, 2


@dataclass
class Field:
    """The fits of S signatures.

    `paths` (S, P, D) and `gains` are padded with NaN and 0, and count only where `is_sparse`.
    `spectrum` (S, G) is the diffuse part's, `white` (S,) the variance of the part with no
    structure, and `fitted` (S, n) the estimate of what was observed. `evidence` is the last
    search's.
    """

    paths: np.ndarray
    gains: np.ndarray
    is_sparse: np.ndarray
    spectrum: np.ndarray
    white: np.ndarray
    fitted: np.ndarray
    evidence: np.ndarray

    def take(self, rows: np.ndarray) -> "Field":
        return Field(**{name: value[rows] for name, value in vars(self).items()})

    def put(self, rows: np.ndarray, other: "Field") -> None:
        for name, value in vars(other).items():
            getattr(self, name)[rows] = value

    @property
    def has_remainder(self) -> np.ndarray:
        return (self.white > 0) | self.spectrum.any(axis=1)

    @property
    def remainder(self) -> np.ndarray:
        """The power at a port that the paths leave."""
        return self.white + self.spectrum.sum(axis=1)

    @property
    def has_effects(self) -> np.ndarray:
        return np.nan_to_num(self.paths[..., CURVATURE:]).any(axis=(1, 2)) & self.is_sparse


class FieldModel:
    """For n observations of `ports`, which may repeat, in noise of the variance noise / weights.

    They were made at `times`, and the channel is wanted at the time `now`.
    """

    def __init__(
        self,
        visited: VisitedPorts,
        ports: np.ndarray,
        weights: np.ndarray,
        times: np.ndarray | None = None,
        now: float = 0.0,
        switches: Switches = NO_EFFECTS,
    ) -> None:
        self.visited, self.ports, self.weights, self.now = visited, ports, weights, now
        coordinates = visited.coordinates[ports]
        self.response = Effects(coordinates, np.zeros(len(ports)) if times is None else times)
        self.targets = self.response_at(visited.targets.coordinates)
        self.fitter = PathFitter(Response(coordinates), visited.grid)
        self.switches, self.max_paths = switches, visited.max_paths
        self.directions = visited.directions(len(ports), visited.search_deg)
        self._interpolates = visited.is_wide and not visited.covers_all and len(self.directions) > 0

    @cached_property
    def band(self) -> Band:
        return band_of(self.response.coordinates, self.weights, self.directions)

    @cached_property
    def effect_fitter(self) -> EffectFitter:
        return EffectFitter(self.response, self.visited.grid, self.switches)

    def response_at(self, coordinates: np.ndarray) -> Effects:
        return Effects(coordinates, np.full(len(coordinates), self.now))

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
            np.full(count, -np.inf),
        )
        scaled = values / np.sqrt(noise)[:, None]
        best, power = field.evidence, np.zeros(count)
        rival = _Rival(self.band, scaled, freedom)
        # Only dense ports tell a white part from waves, which alone reach the other ports.
        with_white = self.band.is_oversampled or not self._interpolates
        for order in self._orders(self._signatures(values, noise), rival, freedom):
            reading = read_as_paths(
                self.band, order, scaled[order.rows], visited.grid.num_beams, freedom, with_white
            )
            freed = np.count_nonzero(order.paths[..., CURVATURE:], axis=(1, 2))
            evidence = reading.evidence - EFFECT_PRICE * (freed + (freed > 0))
            better = evidence > best[order.rows]
            rows, length = order.rows[better], order.paths.shape[1]
            field.paths[rows], field.gains[rows] = np.nan, 0
            field.paths[rows, :length], field.gains[rows, :length] = (
                order.paths[better],
                order.gains[better],
            )
            best[rows], power[rows], field.white[rows] = (
                x[better] for x in (evidence, *reading[1:])
            )
        field.spectrum = self.band.flat(power)
        if len(self.directions):
            self._try_spectrum(field, rival, noise)
        field.spectrum *= noise[:, None]
        field.white *= noise
        return self._smoothed(field, values, noise)

    def _try_spectrum(self, field: Field, rival: "_Rival", noise: np.ndarray) -> None:
        """Put it in the place of the paths where it does better. Powers are in units of `noise`."""
        num_ports, power = len(self.visited.ports), abs2(rival.scaled).mean(axis=1)
        is_weak = abs2(field.gains).max(axis=1) * len(self.ports) <= _PLAIN * noise
        # On few ports a spectrum fits anything, so a slight remainder is no call for one.
        is_open = is_weak | (field.remainder > _SLIGHT * power * (not self.visited.is_wide))
        if self._interpolates:
            # Many paths can match the visited ports, and still be wrong between them.
            is_open |= (field.gains != 0).sum(axis=1) > num_ports / _PORTS_PER_PATH
        if (rows := np.flatnonzero(is_open)).size:
            reading = rival.read(rows)
            better = reading.evidence > field.evidence[rows]
            rows = rows[better]
            field.is_sparse[rows], field.evidence[rows] = False, reading.evidence[better]
            field.spectrum[rows], field.white[rows] = reading.diffuse[better], reading.white[better]

    def _orders(self, signatures: Signatures, rival: "_Rival", freedom: float) -> list[Order]:
        """Plane waves; and paths with effects, for the signatures that show signs of one."""
        visited, threshold = self.visited, self.visited.threshold(freedom)
        limits = np.full(len(signatures.values), self.max_paths)
        if self.band.is_oversampled:
            limits[rival.fills_the_band()] = min(_PATHS_AMID_SCATTERING, self.max_paths)
        if True in self.switches:
            return self.effect_fitter.select(signatures, limits, threshold, self.targets)
        orders = [
            order._replace(paths=with_no_effects(order.paths))
            for order in self.fitter.select(signatures, limits, threshold, visited.targets)
            if order.rows.size
        ]
        if None not in self.switches:
            return orders
        # An effect shows against the first few paths, or in what the last one leaves.
        rest = signatures.values * np.sqrt(signatures.precision) - orders[0].waves[..., 0]
        is_poor = abs2(rest).sum(axis=1) > len(self.ports) + len(self.ports) ** 0.5
        suspect = np.zeros(len(is_poor), dtype=bool)
        for order, later in zip(orders, [*orders[1:], None], strict=True):
            tested = is_poor[order.rows] & ~suspect[order.rows]
            if later is not None and order.paths.shape[1] not in (1, 3):
                tested &= ~np.isin(order.rows, later.rows)
            if (rows := order.rows[tested]).size:
                suspect[rows] = self.effect_fitter.suspects(
                    signatures.take(rows), order.paths[tested]
                )
        if (rows := np.flatnonzero(suspect)).size:
            found = self.effect_fitter.select(
                signatures.take(rows), limits[rows], threshold, self.targets
            )
            orders += [order._replace(rows=rows[order.rows]) for order in found]
        return [order for order in orders if order.rows.size]

    def refine(self, field: Field, values: np.ndarray, noise: np.ndarray) -> Field:
        """Follow new `values` with the same structure. It changes `field`."""
        has_effects = field.has_effects
        for chosen in (field.is_sparse & ~has_effects, has_effects):
            if (rows := np.flatnonzero(chosen)).size:
                fitter = self.effect_fitter if chosen is has_effects else self.fitter
                signatures, size = self._signatures(values[rows], noise[rows]), fitter.response.size
                field.paths[rows, :, :size], field.gains[rows] = fitter.refit(
                    signatures, field.paths[rows, :, :size], 4
                )
        return self._smoothed(field, values, noise)

    def at_all_ports(self, field: Field, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The channel (S, N)."""
        coordinates = self.visited.coordinates
        channel = self.sharp(field, self.response_at(coordinates))
        if (rows := np.flatnonzero(field.has_remainder)).size:
            gains, _, white = self._remainder(field.take(rows), values[rows], noise[rows])
            channel[rows] += sum_waves(coordinates, self.directions, gains)
            totals = np.bincount(self.ports, self.weights)[self.ports]
            np.add.at(channel, (rows[:, None], self.ports), white * (self.weights / totals))
        return channel

    def _signatures(self, values: np.ndarray, noise: np.ndarray) -> Signatures:
        return Signatures(values, self.weights / noise[:, None])

    def sharp(self, field: Field, response: Response) -> np.ndarray:
        return response.field(field.paths, field.gains * field.is_sparse[:, None])

    def _smoothed(self, field: Field, values: np.ndarray, noise: np.ndarray) -> Field:
        field.fitted = self.sharp(field, self.response)
        if (rows := np.flatnonzero(field.has_remainder)).size:
            _, diffuse, white = self._remainder(field.take(rows), values[rows], noise[rows])
            field.fitted[rows] += diffuse + white
        return field

    def _remainder(
        self, field: Field, values: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The diffuse gains (S, G); and at the observations, the diffuse and the white part."""
        band, level = self.band, noise + field.white
        rest = values - self.sharp(field, self.response)
        gains = band.gains(band.split(rest)[0], field.spectrum, level)
        diffuse = gains @ band.atoms.T @ band.basis.T / band.roots
        return gains, diffuse, (field.white / level)[:, None] * (rest - diffuse)


class _Rival:
    """The signatures read as learned spectra, each worked out when it is first asked for."""

    def __init__(self, band: Band, scaled: np.ndarray, freedom: float) -> None:
        self.band, self.scaled, self.freedom = band, scaled, freedom
        count = len(scaled)
        self.reading = Reading(
            np.full(count, np.nan), np.zeros((count, len(band.directions))), np.zeros(count)
        )

    def read(self, rows: np.ndarray) -> Reading:
        if (new := rows[np.isnan(self.reading.evidence[rows])]).size:
            for kept, found in zip(
                self.reading,
                read_as_spectrum(self.band, self.scaled[new], self.freedom),
                strict=True,
            ):
                kept[new] = found
        return Reading(*(values[rows] for values in self.reading))

    def fills_the_band(self) -> np.ndarray:
        """Where so much is diffuse that a long search for paths could not gain on the spectrum."""
        reading = self.read(np.arange(len(self.scaled)))
        return self.band.freedom(reading.diffuse, 1 + reading.white) > _FULL * self.band.num_beams

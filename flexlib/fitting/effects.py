"""Curved wavefronts and Doppler shifts, as two further parameters of a path."""

import math
from typing import NamedTuple

import numpy as np

from flexlib.fitting.directions import DirectionGrid
from flexlib.fitting.paths import PathFitter, Signatures
from flexlib.fitting.responses import Response

CURVATURE, DOPPLER = -2, -1
# In log likelihood: what makes an effect worth a search, and what frees it for one path.
_SUSPECTED, EFFECT_PRICE = 8, 4
_MAX_FREED = 3
_POOR = 1.5
# Over the frame. From these a path's own shift is found, up to about a cycle.
_DOPPLER_CYCLES = np.array([-0.35, 0.35])
# A parameter of exactly 0 is pinned there. This frees it and changes nothing.
_FREE = 1e-30


class Switches(NamedTuple):
    """For each effect: True if it is present, False if it is not, None if the data decide."""

    curvature: bool | None = False
    doppler: bool | None = False


NO_EFFECTS = Switches()


def with_no_effects(directions: np.ndarray) -> np.ndarray:
    return np.concatenate([directions, np.zeros((*directions.shape[:2], 2))], axis=2)


class Effects(Response):
    """After the direction: 1/distance in wavelengths, and the Doppler shift in cycles a symbol."""

    def __init__(self, coordinates: np.ndarray, times: np.ndarray) -> None:
        super().__init__(coordinates)
        self.times, self._squares = times, (coordinates**2).sum(axis=1)[:, None]
        self.size += 2
        self.spans = np.append(self.spans, [self._squares.max() / 2, np.ptp(times)])

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        if not parameters[..., CURVATURE:].any():
            return super().__call__(parameters)
        along, curvature, ranges = self._geometry(parameters)
        # The detour against the centre, in a form that keeps its digits for a distant source.
        cycles = (2 * along - curvature * self._squares) / (1 + ranges)
        cycles += self.times[:, None] * parameters[..., None, :, DOPPLER]
        return np.exp(2j * np.pi * cycles) / ranges

    def rates(self, parameters: np.ndarray) -> np.ndarray:
        rates = self.all_rates(parameters)
        rates[..., CURVATURE:] *= parameters[..., None, :, CURVATURE:] != 0
        return rates

    def all_rates(self, parameters: np.ndarray) -> np.ndarray:
        """Also by the parameters that are pinned."""
        along, curvature, ranges = self._geometry(parameters)
        rates = np.empty((*along.shape, self.size), dtype=complex)
        by_along = 2j * np.pi / ranges + curvature / ranges**2
        rates[..., :CURVATURE] = by_along[..., None] * self.coordinates[:, None]
        growth = (curvature * self._squares - along) / ranges
        detour = (curvature * self._squares - 2 * along) / (1 + ranges)
        bend = (self._squares - detour * growth) / (1 + ranges)
        rates[..., CURVATURE] = -2j * np.pi * bend - growth / ranges
        rates[..., DOPPLER] = 2j * np.pi * self.times[:, None]
        return rates

    def _geometry(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each port's offset along the path, and its distance from the source over the centre's."""
        along = self.coordinates @ parameters[..., :CURVATURE].swapaxes(-1, -2)
        curvature = parameters[..., None, :, CURVATURE]
        squared = 1 + curvature * (curvature * self._squares - 2 * along)
        return along, curvature, np.sqrt(np.maximum(squared, 1e-4))


class EffectFitter(PathFitter):
    """Frees a path's curvature or Doppler shift wherever that explains enough."""

    response: Effects

    def __init__(self, response: Effects, grid: DirectionGrid, switches: Switches) -> None:
        super().__init__(response, grid)
        self.allowed = np.array([switch is not False for switch in switches])
        self._starts[:, CURVATURE:] = [_FREE * (switch is True) for switch in switches]
        # A quarter of a cycle apart at the ends, down to a source one aperture away.
        step, nearest = 0.25 / response.spans[CURVATURE], 1 / response.spans[:CURVATURE].max()
        count = min(math.ceil(nearest / step), 32) if self.allowed[0] else 0
        self._bends = step * np.arange(1, count + 1)
        self._shifts = _DOPPLER_CYCLES / response.spans[DOPPLER] if self.allowed[1] else []

    def suspects(self, signatures: Signatures, paths: np.ndarray) -> np.ndarray:
        """Whether an effect would improve the fits `paths` (S, P, D), which have none."""
        drops, cost = self._promise(signatures, paths)
        best = drops.max(axis=(1, 2))
        # An effect too large for the first order leaves far more than noise.
        rows = np.flatnonzero(cost > len(self.response) + 3 * len(self.response) ** 0.5)
        part, own = signatures.take(rows), paths[rows, None]
        for beam in [own, own[:, :, :0]][: bool(rows.size) * (1 + (paths.shape[1] == 1))]:
            plain = super()._propose(part, beam)[1][:, 0, 0]
            best[rows] = np.maximum(best[rows], self._propose(part, beam)[1][:, 0, 0] - plain)
        misfit = self._misfit(cost - best, paths.shape[1])
        # Where many paths move, no one of them stands out, but the fit stays poor.
        may_move = self.allowed[1] & (paths.shape[1] > 3) & (misfit > _POOR)
        return may_move | (best > _SUSPECTED * misfit)

    def _misfit(self, cost: np.ndarray, order: int) -> np.ndarray:
        return np.maximum(cost / max(len(self.response) - self.freedom_per_path * order, 1), 1)

    def _promise(self, signatures: Signatures, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What freeing each pinned effect would save (S, P, 2), to first order; and the cost."""
        fit = self._solve(signatures, paths)
        hessian, gradient = self._normal_equations(fit, self.response.all_rates(paths), slice(None))
        is_free = np.ones(paths.shape, dtype=bool)
        is_free[..., CURVATURE:] = paths[..., CURVATURE:] != 0
        free, own = is_free.reshape(len(paths), -1), np.einsum("sii->si", hessian)
        inner = hessian * free[:, :, None] * free[:, None]
        np.einsum("sii->si", inner)[:] += 1e-9 * own + 1e-9
        shared = hessian * free[:, :, None]
        left = own - (shared * np.linalg.solve(inner, shared)).sum(axis=1)
        drops = (gradient**2 / np.maximum(left, 1e-6 * own + 1e-9) * ~free).reshape(paths.shape)
        return np.minimum(drops[..., CURVATURE:] * self.allowed, fit.cost[:, None, None]), fit.cost

    def _propose(
        self, signatures: Signatures, beam: np.ndarray, shape: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A plane, steady wave may miss a path altogether, so the grid is also tried with effects.

        Bends are tried for the first path, and where a path has one.
        """
        starts, drops = super()._propose(signatures, beam)
        is_bent = beam[..., CURVATURE].any(axis=(1, 2)) | (beam.shape[2] == 0)
        tries = [
            (CURVATURE, bend, np.flatnonzero(is_bent)) for bend in self._bends if is_bent.any()
        ]
        tries += [(DOPPLER, shift, np.arange(len(beam))) for shift in self._shifts if beam.shape[2]]
        bar = 1.2 * drops[..., 0] + EFFECT_PRICE
        for effect, value, rows in tries:
            broadside = np.zeros((1, self.response.size))
            broadside[0, effect] = value
            wave = self.response(broadside)[:, 0]
            rivals, promised = super()._propose(
                signatures.take(rows), beam[rows], wave / np.abs(wave)
            )
            if effect == CURVATURE:  # Away from broadside, the same bend needs a nearer source.
                tilt = (rivals[..., -1, :CURVATURE] ** 2).sum(axis=-1)
                value = np.minimum(value / (1 - tilt).clip(0.1), self._bends[-1])
            rivals[..., -1, effect] = value
            better = promised[..., 0] > bar[rows]
            at = (rows[better.nonzero()[0]], better.nonzero()[1])
            starts[at], drops[at], bar[at] = rivals[better], promised[better], promised[better, 0]
        return starts, drops

    def _grow(
        self, signatures: Signatures, starts: np.ndarray, drops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        beam, cost = super()._grow(signatures, starts, drops)
        rows, order = np.arange(len(cost)), beam.shape[2]
        for _ in range(_MAX_FREED):
            promised = self._promise(signatures.take(rows), beam[rows, 0])[0].reshape(len(rows), -1)
            misfit = self._misfit(cost[rows] - promised.max(axis=1), order)[:, None]
            # Paths that are yet to come hide a shift, and one that is freed in vain costs little.
            promised -= np.tile(
                np.hstack([EFFECT_PRICE * misfit, EFFECT_PRICE - 1 + misfit / 2]), order
            )
            going = promised.max(axis=1) > 0
            rows, (path, effect) = rows[going], np.divmod(promised.argmax(axis=1)[going], 2)
            if not rows.size:
                break
            beam[rows, 0, path, effect + CURVATURE] = _FREE
            beam[rows, 0], fit = self._refine(signatures.take(rows), beam[rows, 0], 20)
            cost[rows] = fit.cost
        return beam, cost

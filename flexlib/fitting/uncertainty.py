"""How a fitted field answers to small changes of its observations, and how wrong it may be."""

from functools import cached_property

import numpy as np

from flexlib.fitting.field import Field, FieldModel
from flexlib.fitting.responses import Response
from flexlib.support.batching import hermitian


class Linearised:
    """A Gaussian model around `field`: free path parameters, in noise and the remainder.

    Vectors are (S, n, k), in the units of the observations.
    """

    def __init__(self, model: FieldModel, field: Field, noise: np.ndarray) -> None:
        self.model, self.field, self.noise = model, field, noise
        self.level = noise + field.white
        self.diffuse = np.flatnonzero(field.spectrum.any(axis=1))
        if self.diffuse.size:
            band, rows = model.band, self.diffuse
            pieces = (
                band.covariance(field.spectrum[rows[k]], self.level[rows[k]])
                for k in band.pieces(len(rows))
            )
            self.inverse = np.concatenate([np.linalg.inv(covariance) for covariance in pieces])
        self._has_effects = field.has_effects.any()
        self.slopes = self._slopes(model.response)
        self.weighed_slopes = self._weigh(self.slopes)
        information = 2 * (hermitian(self.slopes) @ self.weighed_slopes).real
        # No path's parameter is more doubtful than its own scale, which `_slopes` makes 1.
        diagonal = np.einsum("sii->si", information)
        diagonal += 1 + 1e-12 * diagonal
        self.covariance = np.linalg.inv(information)

    def leftover(self, vectors: np.ndarray) -> np.ndarray:
        """What the fit cannot absorb, weighed so that ``Re vᴴ·leftover(v)`` is a cost."""
        return self._weigh(vectors) - self.weighed_slopes @ self._absorbed(vectors)

    def effect(self, vectors: np.ndarray) -> np.ndarray:
        """What `vectors`, added to the observations, do to the sampled ports: (S, T, k)."""
        steps = self._absorbed(vectors)
        moved = self._slopes(self.model.targets) @ steps + self._carried(
            vectors - self.slopes @ steps
        )
        share, averaging = self._white_share()
        return (1 - share)[..., None] * moved + share[..., None] * (averaging @ vectors)

    def errors(self) -> np.ndarray:
        """The mean squared error at the sampled ports: (S, T)."""
        unexplained = self._slopes(self.model.targets) - self._carried(self.slopes)
        errors = np.vecdot(unexplained, unexplained @ self.covariance).real
        if self.diffuse.size:
            cross = self._cross
            explained = np.vecdot(cross, cross @ self.inverse).real
            errors[self.diffuse] += (
                self.field.spectrum[self.diffuse].sum(axis=1)[:, None] - explained
            ).clip(0)
        share, averaging = self._white_share()
        seen = averaging**2 @ (1 / self.model.weights)
        return (1 - share) ** 2 * errors + np.where(
            seen > 0, share * self.noise[:, None] * seen, self.field.white[:, None]
        )

    def _absorbed(self, vectors: np.ndarray) -> np.ndarray:
        return self.covariance @ (2 * (hermitian(self.weighed_slopes) @ vectors).real)

    def _slopes(self, response: Response) -> np.ndarray:
        """(S, ports, q): by each path's parameters, and by its gain's size and phase."""
        field = self.field
        length = int(((field.gains != 0).sum(axis=1) * field.is_sparse).max())
        paths, gains = np.nan_to_num(field.paths[:, :length]), field.gains[:, :length]
        waves = (response(paths) * (gains * field.is_sparse[:, None])[:, None])[..., None]
        rates = response.rates(paths) if self._has_effects else Response.rates(response, paths)
        slopes = np.concatenate([rates * waves, waves, 1j * waves], axis=3)
        return slopes.reshape(*slopes.shape[:2], length * slopes.shape[3])

    def _weigh(self, vectors: np.ndarray) -> np.ndarray:
        """Times the inverse covariance of the noise and the remainder."""
        weighed = vectors * (self.model.weights / self.level[:, None])[..., None]
        if self.diffuse.size:
            band, rows = self.model.band, self.diffuse
            components = self._components(vectors)
            change = self.inverse @ components - components / self.level[rows, None, None]
            weighed[rows] += (band.roots[:, None] * band.basis) @ change
        return weighed

    def _components(self, vectors: np.ndarray) -> np.ndarray:
        band = self.model.band
        return (hermitian(band.basis) * band.roots) @ vectors[self.diffuse]

    @cached_property
    def _cross(self) -> np.ndarray:
        """The diffuse part's covariance between the sampled ports and the band: (rows, T, r)."""
        return self.model.band.cross(
            self.field.spectrum[self.diffuse], self.model.targets.coordinates
        )

    def _carried(self, vectors: np.ndarray) -> np.ndarray:
        """What the diffuse part makes of `vectors` at the sampled ports."""
        carried = np.zeros(
            (len(vectors), len(self.model.visited.sampled), vectors.shape[2]), complex
        )
        if self.diffuse.size:
            carried[self.diffuse] = self._cross @ (self.inverse @ self._components(vectors))
        return carried

    def _white_share(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each sampled port follows its observations (S, T), and their weights (T, n)."""
        own = (self.model.visited.sampled[:, None] == self.model.ports) * self.model.weights
        total = own.sum(axis=1)
        share = (self.field.white / self.level)[:, None] * (total > 0)
        return share, own / np.maximum(total, 1e-300)[:, None]

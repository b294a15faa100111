"""A start for the offsets and the chains' gains, where they are too large for a local step.

Each candidate is taken out of the pilots' estimate, which is then scored by how well one path or
isotropic scattering explains it.
"""

import numpy as np

from flexlib.channel.frame import Layout
from flexlib.fitting.evidence import PATH_PRICE, remainder_scores
from flexlib.fitting.field import FieldModel
from flexlib.fitting.tables import steering_table
from flexlib.support.batching import abs2, hermitian, slices

MAX_OFFSET = 0.03
_MAX_CANDIDATES = 2048
# In log likelihood: of any offset, and of each chain's unknown phase.
_OFFSET_PRICE, PHASE_PRICE = 3, 3
# The pilots seldom overrule the data's tone by more than this.
_REACH = 20
# The chance that users' oscillators are of one kind, and that of a wrong offset that is warned of.
_ALIKE, UNSURE_OFFSET = 0.9, 0.02


def offset_grid(layout: Layout, order: int) -> np.ndarray:
    """Candidates in cycles a symbol, with 0 in the middle.

    A step is 1/16 cycle at the frame's ends.
    """
    longest = max(np.ptp(lags) if len(lags) else 0 for lags in layout.data_lags) + 1
    step = min(1 / (8 * layout.span), 1 / (3 * max(order, 1) * longest))
    count = int(min(MAX_OFFSET, 0.4 / max(order, 1)) / step)
    return (
        np.arange(-count, count + 1) * step
        if count < _MAX_CANDIDATES
        else np.linspace(-1, 1, 2 * _MAX_CANDIDATES + 1) * count * step
    )


class Acquisition:
    """Values (B, U, n) are in units of their noise."""

    def __init__(self, layout: Layout, model: FieldModel, seeks_gains: bool) -> None:
        self.layout, self.model, self.seeks_gains = layout, model, seeks_gains
        self.chains = np.eye(layout.sizes.max())[layout.chains]
        table = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
        self.waves = hermitian(table) * model.weights[:, None]
        self.is_dense = model.band.is_oversampled

    def offsets(
        self, values: np.ndarray, grid: np.ndarray, tones: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The most likely of `grid` for each user, and the chance that it is far off: both (B, U).

        `tones` (B, U, F) are the data's scores.
        """
        # Every order of magnitude is as likely, which also settles the aliases of evenly timed
        # blocks.
        prior = 1 / (np.abs(grid) + 1 / self.layout.span)
        prior = np.where(grid == 0, 0, np.log(prior / prior.sum()) - _OFFSET_PRICE)
        scores = (tones + prior).reshape(-1, len(grid))
        signatures = values.reshape(len(scores), -1)
        is_open = scores > scores.max(axis=1, keepdims=True) - _REACH
        scores[~is_open] = -np.inf
        if np.ptp(self.layout.times):
            rows, candidates = np.nonzero(is_open & (is_open.sum(axis=1, keepdims=True) > 1))
            for part in slices(len(rows), 2**16 // self.waves.shape[1]):
                turns = np.exp(-2j * np.pi * grid[candidates[part], None] * self.layout.times)
                scores[rows[part], candidates[part]] += self._score(
                    signatures[rows[part]] * turns, self.seeks_gains
                )
        scores = scores.reshape(tones.shape)
        best, doubt = self._choose(scores, grid)
        # One user's sure offset makes another's likely, and tells roughly how large it is.
        size = (np.abs(best) * (doubt < UNSURE_OFFSET)).max(axis=1)
        if (rows := np.flatnonzero((size > 0) & (values.shape[1] > 1))).size:
            alike = 1 / (np.maximum(size[rows, None], 1 / self.layout.span) ** 2 + grid**2)
            alike *= _ALIKE / alike.sum(axis=1, keepdims=True)
            revised = scores[rows] + np.log(alike * np.exp(-prior) + 1 - _ALIKE)[:, None]
            best[rows], doubt[rows] = self._choose(revised, grid)
        return best, doubt

    def _choose(self, scores: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best, odds = grid[scores.argmax(axis=2)], np.exp(scores - scores.max(axis=2, keepdims=True))
        is_far = (np.abs(grid - best[..., None]) * np.ptp(self.layout.times)) > 0.5
        return best, (odds * is_far).sum(axis=2) / odds.sum(axis=2)

    def gains(self, values: np.ndarray) -> np.ndarray:
        """Each chain's phase factor (B, M), or ones where those do as well."""
        count, size = len(values), self.chains.shape[1]
        signatures = values.reshape(-1, values.shape[2])
        matches = self._matches(signatures)
        peaks = matches[np.arange(len(matches)), :, abs2(matches).sum(axis=1).argmax(axis=1)]
        peaks = peaks.reshape(count, -1, size)
        starts = [np.ones((count, size)), np.linalg.eigh(peaks.mT @ peaks.conj())[1][..., -1]]
        if self.is_dense:
            inverses = np.linalg.eigh(
                outside_form(self.model, signatures, self.chains)
                .reshape(count, -1, size, size)
                .sum(axis=1)
            )[1]
            starts.append(inverses[..., 0].conj())
        phases = np.exp(1j * np.angle(np.array(starts) * np.array(starts)[..., :1].conj()))
        undone = values * phases[:, :, None, self.layout.chains].conj()
        scores = (
            self._score(undone.reshape(-1, values.shape[2]), False)
            .reshape(len(phases), count, -1)
            .sum(axis=2)
        )
        scores[1:] -= PHASE_PRICE * size
        return phases[scores.argmax(axis=0), np.arange(count)]

    def _matches(self, signatures: np.ndarray) -> np.ndarray:
        """(S, M, G): each chain's match with each direction."""
        return np.stack(
            [signatures[:, own > 0] @ self.waves[own > 0] for own in self.chains.T], axis=1
        )

    def _score(self, signatures: np.ndarray, any_phases: bool) -> np.ndarray:
        size, energy = signatures.shape[1], abs2(signatures) @ self.model.weights

        def of_one_path(match: np.ndarray) -> np.ndarray:
            explained = match.max(axis=1) / size
            level = np.maximum((energy - explained) / size, 1)
            price = (
                np.log1p(explained / level) + np.log(self.model.visited.grid.num_beams) + PATH_PRICE
            )
            return (explained - energy) / level - size * np.log(level) - price

        if any_phases:
            matches = self._matches(signatures)
            loose = (
                of_one_path(np.abs(matches).sum(axis=1) ** 2) - PHASE_PRICE * self.chains.shape[1]
            )
            scores = np.maximum(of_one_path(abs2(matches.sum(axis=1))), loose)
        else:
            scores = of_one_path(abs2(signatures @ self.waves))
        if self.is_dense:
            scores = np.maximum(
                scores, remainder_scores(self.model.band, signatures, 0, np.inf)[0].max(axis=1)
            )
        return scores


def outside_form(model: FieldModel, signatures: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """R (S, K, K): as isotropic scattering, a signature with `groups` (n, K) times c costs cᴴRc."""
    band = model.band
    parts = (signatures * band.roots)[..., None] * groups
    ratio = np.maximum(abs2(signatures).mean(axis=1) - 1, 0.1)[:, None] * band.strengths
    inside = (hermitian(band.basis) @ parts) * np.sqrt(ratio / (1 + ratio))[..., None]
    return hermitian(parts) @ parts - hermitian(inside) @ inside

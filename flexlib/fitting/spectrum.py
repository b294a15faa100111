"""Sparse Bayesian learning of an angular power spectrum.

The channel is a sum of waves from a grid of directions, with independent Gaussian gains. The
spectrum starts flat, which is isotropic scattering, and departs from that as far as the data say.
"""

from functools import lru_cache

import numpy as np

from flexlib.fitting.levels import Known
from flexlib.fitting.tables import steering_table
from flexlib.support.batching import abs2, hermitian, slices

# Visited ports × directions. The time of a step grows with this, times the ports again.
MAX_ENTRIES = 2**22
# The exponent of each multiplicative update. The first are gentle, for a weak signal stops there.
_STEPS = (0.5, 0.5, 0.75, 1, 1, 1, 1, 1, 1, 1, 1, 1)
# What a full step must gain in log likelihood, for each beam that the ports resolve.
_PRICE = 0.08
# A learned spectrum has followed the noise a little, so the noise is taken as this much stronger.
_CAUTION = 1.35
_HOPELESS = 3
# With no port to spare, learning gains about this much a beam even on isotropic scattering.
_OVERFIT = 1.2


class Band:
    """The part of n weighted ports that waves from `directions` (G, d) can reach.

    Dense ports oversample the field, so its r dimensions are far fewer than n. Values are
    multiplied by the roots of their `weights`, which makes their noise white.
    """

    def __init__(
        self, coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray
    ) -> None:
        self.directions, self.roots = directions, np.sqrt(weights)
        waves = self.roots[:, None] * np.exp(2j * np.pi * coordinates @ directions.T)
        if len(coordinates) <= len(directions):
            strengths, basis = np.linalg.eigh(waves @ hermitian(waves))
        else:
            basis, values, _ = np.linalg.svd(waves, full_matrices=False)
            strengths = values**2
        kept = strengths > 1e-13 * strengths.max(initial=0)
        self.basis, self.strengths = basis[:, kept], strengths[kept] / max(len(directions), 1)
        self.atoms = hermitian(self.basis) @ waves
        self._adjoint = np.ascontiguousarray(hermitian(self.atoms))
        self.num_outside = len(coordinates) - len(self.strengths)
        self.num_beams = int((self.strengths > 0.02 * weights.mean()).sum())
        self.is_oversampled = len(coordinates) > self.num_beams + 3 and len(directions) > 0

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components (S, r) of `values` (S, n), and their energy outside the band (S,)."""
        weighted = values * self.roots
        components = weighted @ self.basis.conj()
        return components, abs2(weighted - components @ self.basis.T).sum(axis=1)

    def flat(self, power: np.ndarray) -> np.ndarray:
        return np.repeat(power[:, None] / max(len(self.directions), 1), len(self.directions), 1)

    def covariance(self, spectrum: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Of the components, with white noise of `level`: (S, r, r)."""
        size = len(self.strengths)
        scaled = (self.atoms * spectrum[:, None]).reshape(len(level) * size, len(self.directions))
        covariance = (scaled @ self._adjoint).reshape(len(level), size, size)
        np.einsum("sii->si", covariance)[:] += _CAUTION * level[:, None]
        return covariance

    def gains(self, components: np.ndarray, spectrum: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The posterior mean (S, G) of each direction's gain."""
        solved = np.empty(components.shape, dtype=complex)
        for part in self.pieces(len(level)):
            covariance = self.covariance(spectrum[part], level[part])
            solved[part] = np.linalg.solve(covariance, components[part, :, None])[..., 0]
        return spectrum * (solved @ self._adjoint.T)

    def cross(self, spectrum: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The covariance (S, T, r) between the field at `coordinates` and the components."""
        waves = steering_table(self.directions, coordinates)
        return np.stack([waves * own @ self._adjoint for own in spectrum])

    def errors(
        self, spectrum: np.ndarray, level: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """The posterior variance (S,), averaged over `coordinates`."""
        explained = np.empty(len(level))
        for part in self.pieces(len(level)):
            cross, inverse = (
                self.cross(spectrum[part], coordinates),
                np.linalg.inv(self.covariance(spectrum[part], level[part])),
            )
            explained[part] = np.vecdot(cross, cross @ inverse).real.mean(axis=1)
        return (spectrum.sum(axis=1) - explained).clip(0)

    def learned_errors(
        self, spectrum: np.ndarray, level: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """The error (S,) to expect of a spectrum that was learned from the same values.

        Learning thins out even a flat spectrum, and then promises too much between the ports. So
        the more of a flat spectrum's freedom it takes, the nearer its error is to that one's.
        """
        flat = self.flat(spectrum.sum(axis=1))
        fullness = self.freedom(spectrum, level) / np.maximum(self.freedom(flat, level), 1e-9)
        share = np.clip(2 * fullness - 1, 0, 1) ** 2
        own, unlearned = (self.errors(x, level, coordinates) for x in (spectrum, flat))
        return np.maximum(own, own ** (1 - share) * unlearned**share)

    def freedom(self, spectrum: np.ndarray, level: np.ndarray) -> np.ndarray:
        """How many complex numbers the estimate under `spectrum` takes from the data: (S,)."""
        inverses = (
            np.linalg.inv(self.covariance(spectrum[k], level[k])) for k in self.pieces(len(level))
        )
        traces = np.concatenate([np.einsum("sii->s", inverse).real for inverse in inverses])
        return len(self.strengths) - _CAUTION * level * traces

    def pieces(self, count: int) -> list[slice]:
        """Slices of signatures whose work fits the cache."""
        return list(slices(count, 2**16 // max(self.atoms.size, 1)))

    def learn(
        self,
        components: np.ndarray,
        outside: Known,
        power: np.ndarray,
        level: np.ndarray,
        learn_level: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spectrum (S, G), the noise level and the log evidence, from a flat start.

        More steps suit a sparse channel and harm a diffuse one. So each step has a price, and the
        steps' spectra are averaged by the likelihood that is left after it.
        """
        results = [
            self._learn(
                components[k],
                Known(outside.energy[k], outside.freedom),
                power[k],
                level[k],
                learn_level,
            )
            for k in self.pieces(len(level))
        ]
        spectrum, levels, evidence = (np.concatenate(parts) for parts in zip(*results, strict=True))
        return spectrum, levels, evidence

    def _learn(
        self,
        components: np.ndarray,
        outside: Known,
        power: np.ndarray,
        level: np.ndarray,
        learn_level: bool,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, size = components.shape
        spectra = np.zeros((len(_STEPS) + 1, count, len(self.directions)))
        levels, scores = np.zeros((len(spectra), count)), np.full((len(spectra), count), -np.inf)
        rows, spectrum = np.arange(count), self.flat(power)
        ratios = (power / level)[:, None] * self.strengths
        clarity = (ratios / (1 + ratios)).mean(axis=1)
        for step, exponent in enumerate([*_STEPS, 0]):
            covariance = self.covariance(spectrum, level)
            inverse = np.linalg.inv(covariance)
            solved = (inverse @ components[rows, :, None])[..., 0]
            misfit = np.vecdot(components[rows], solved).real + outside.energy[rows] / level
            volume = np.linalg.slogdet(covariance)[1] + outside.freedom * np.log(level)
            scores[step, rows] = -misfit - volume - _PRICE * self.num_beams * sum(_STEPS[:step])
            spectra[step, rows], levels[step, rows] = spectrum, level
            going = scores[step, rows] > scores[:, rows].max(axis=0) - _HOPELESS
            if not exponent or not going.any():
                break
            rows, inverse, solved, spectrum, level = (
                x[going] for x in (rows, inverse, solved, spectrum, level)
            )
            mapped = (inverse.reshape(-1, size) @ self.atoms).reshape(len(rows), size, -1)
            expected = np.einsum("srg,rg->sg", mapped.view(float), self.atoms.view(float))
            expected = np.maximum(expected[:, ::2] + expected[:, 1::2], 1e-12 / level[:, None])
            spectrum = spectrum * (abs2(solved @ self._adjoint.T) / expected) ** exponent
            if learn_level:
                seen = abs2(solved).sum(axis=1) + outside.energy[rows] / level**2
                change = seen / (np.einsum("sii->s", inverse).real + outside.freedom / level)
                level = np.maximum(level * change**exponent, 1e-9 * spectrum.sum(axis=1))
        overfit = np.zeros((len(scores), 1))
        overfit[1:] = 0 if self.is_oversampled else _OVERFIT * self.num_beams
        # Noise smooths the spectrum, so only clear beams make it learn a wrong one.
        judged = scores - overfit * clarity**4
        weights = np.exp(judged - judged.max(axis=0))
        weights /= weights.sum(axis=0)
        return (
            np.einsum("ts,tsg->sg", weights, spectra),
            (weights * levels).sum(axis=0),
            (scores - overfit).max(axis=0),
        )


@lru_cache(maxsize=4)
def _cached(coordinates: bytes, weights: bytes, directions: bytes, dimensions: int) -> Band:
    places, grid = (np.frombuffer(x).reshape(-1, dimensions) for x in (coordinates, directions))
    return Band(places, np.frombuffer(weights), grid)


def band_of(coordinates: np.ndarray, weights: np.ndarray, directions: np.ndarray) -> Band:
    """Kept between calls, as a loop over trials asks for the same one."""
    return _cached(
        coordinates.tobytes(),
        weights.round(10).tobytes(),
        directions.tobytes(),
        coordinates.shape[1],
    )

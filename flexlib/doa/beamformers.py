"""The two classic spectra: Bartlett's delay-and-sum, and Capon's minimum variance (MVDR).

For the covariance R, they are the peaks of ``aᴴ·R·a`` and of ``1 / (aᴴ·R⁻¹·a)``.

References
----------
Capon, Proc. IEEE 57(8), 1969. Krim and Viberg, IEEE Signal Process. Mag. 13(4), 1996.
"""

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.doa.moments import Moments
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import newton_search
from flexlib.doa.subspace import Subspace
from flexlib.support.checks import check_number


class _Minimised(Subspace):
    spans_signals = False


class _Maximised(_Minimised):
    def spectrum(self, cost: np.ndarray) -> np.ndarray:
        return np.maximum(1 - cost / self.norm, np.finfo(float).eps)


def delay_and_sum(moments: Moments, array: Array, num_sources: int) -> Subspace:
    """Its cost falls as ``aᴴ R a`` rises."""
    values, vectors = moments.eigen
    weights = np.sqrt(values.clip(0) / values[:, -1:])
    return _Maximised(array.coordinates, vectors * weights[:, None], len(array))


def minimum_variance(
    moments: Moments, array: Array, num_sources: int, *, loading: float = 0.0
) -> Subspace:
    """Its cost is ``aᴴ R⁻¹ a``, scaled. `loading` times the mean power is added to R's diagonal."""
    if not check_number("loading", loading, 0) and moments.num_snapshots < len(array):
        raise ValueError(
            f"mvdr cannot invert the covariance of {moments.num_snapshots} snapshots on "
            f"{len(array)} ports. Pass loading=0.01, which is --option loading=0.01."
        )
    values, vectors = moments.eigen
    values = values.clip(0) + max(loading, 1e-10)
    weights = np.sqrt(1 - values[:, :1] / values)
    return _Minimised(array.coordinates, vectors * weights[:, None], len(array))


BARTLETT = Pipeline("bartlett", 2, delay_and_sum, newton_search, needs_rank=False).entry(
    "the peaks of the delay-and-sum beamformer"
)
MVDR = Pipeline("mvdr", 2, minimum_variance, newton_search, needs_rank=False).entry(
    "the peaks of Capon's minimum-variance beamformer"
)

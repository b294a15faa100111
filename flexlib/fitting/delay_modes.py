"""The subspace that a diffuse field spans over frequency."""

from functools import cached_property

import numpy as np

from flexlib.arrays.subcarriers import CARRIER_ONLY, Subcarriers, delay_waves
from flexlib.fitting.outer_products import OuterProducts
from flexlib.support.batching import hermitian

# A little below the mean strength of 1, so that all modes of a flat profile count as strong.
_STRONG_MODE = 0.9


class DelayModes:
    """The Karhunen-Loève basis of a power-delay `profile` (D,), on the nodes of `subcarriers`.

    The profile sums to 1. A diffuse field's covariance is that over the ports times that over
    frequency, so each mode is a narrowband field of its own strength.

    Attributes
    ----------
    basis, strengths : ndarray, shapes (r, r) and (r,)
        The eigenvectors and eigenvalues, whose mean is 1, for values times `roots` (r,).
    analysis, synthesis : ndarray, shape (r, r)
        The matrix that takes values at the nodes to the modes' components, and its adjoint.
    atoms : ndarray, shape (r, D)
        Each delay's wave in that basis.
    """

    def __init__(self, subcarriers: Subcarriers, profile: np.ndarray) -> None:
        self.subcarriers = subcarriers
        self.profile = profile
        self.roots = np.sqrt(subcarriers.weights)
        waves = self.roots[:, None] * delay_waves(subcarriers.nodes, subcarriers.delays)
        strengths, self.basis = np.linalg.eigh(waves * profile @ hermitian(waves))
        self.strengths = strengths.clip(0)
        self.atoms = hermitian(self.basis) @ waves
        self.outer_products = OuterProducts(self.atoms)
        self.synthesis = self.roots[:, None] * self.basis
        self.analysis = hermitian(self.synthesis)

    def __len__(self) -> int:
        return len(self.roots)

    @property
    def is_strong(self) -> np.ndarray:
        """Flag the modes (r,) that have about the mean strength or more."""
        return self.strengths >= _STRONG_MODE

    def __reduce__(self) -> tuple[type, tuple[Subcarriers, np.ndarray]]:
        """Pickle only what defines the modes."""
        return DelayModes, (self.subcarriers, self.profile)

    def components(self, values: np.ndarray) -> np.ndarray:
        """Return the modes' components (..., r) of `values` (..., r) at the nodes."""
        return (values * self.roots) @ self.basis.conj()

    def cross_covariance(self, profile: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance (targets, r) of the field at the targets with its components.

        The field has the modes' own profile, unless another `profile` (D,) is given.
        """
        if profile is None:
            return self._default_cross_covariance
        return self._at_targets * profile @ hermitian(self.atoms)

    @cached_property
    def _default_cross_covariance(self) -> np.ndarray:
        return self.cross_covariance(self.profile)

    @cached_property
    def _at_targets(self) -> np.ndarray:
        return delay_waves(self.subcarriers.targets, self.subcarriers.delays)


# The one mode of a narrowband frame, of strength 1.
ONE_MODE = DelayModes(CARRIER_ONLY, np.ones(1))

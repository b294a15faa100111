"""The two products that dominate the cost of learning a spectrum."""

import numpy as np

from flexlib.support.batching import hermitian


class OuterProducts:
    """Sums over the outer products ``aⱼ·aⱼᴴ`` of the columns of `atoms` (q, G).

    The real part of a Hermitian matrix is symmetric, and its imaginary part antisymmetric. So their
    sum is a real matrix that holds both, and working on that takes half the arithmetic.
    """

    def __init__(self, atoms: np.ndarray) -> None:
        # For a = x + j·y, that sum is x·(x − y)ᵀ + y·(x + y)ᵀ. Both factors are (q, 2·G).
        self._left = np.hstack([atoms.real, atoms.imag])
        self._right = np.hstack([atoms.real - atoms.imag, atoms.real + atoms.imag])

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Return ``Σⱼ λⱼ·aⱼ·aⱼᴴ`` (S, q, q), for the real `weights` λ (S, G)."""
        size, num_columns = self._left.shape
        weighted = self._left * np.tile(weights, 2)[:, None]
        real_form = weighted.reshape(len(weights) * size, num_columns) @ self._right.T
        real_form = real_form.reshape(len(weights), size, size)
        return (1 + 1j) / 2 * real_form + (1 - 1j) / 2 * real_form.mT

    def quadratic_forms(self, matrices: np.ndarray) -> np.ndarray:
        """Return ``aⱼᴴ·M·aⱼ`` (S, G), for positive definite `matrices` M (S, q, q)."""
        real_form = matrices.real + matrices.imag
        mapped = real_form.reshape(-1, len(self._right)) @ self._right
        terms = np.einsum("sqg,qg->sg", mapped.reshape(-1, *self._left.shape), self._left)
        # Rounding may turn a tiny form negative.
        return np.abs(terms.reshape(len(terms), 2, -1).sum(axis=1))


class ShiftedOuterProducts:
    """The same sums for the G·D atoms ``Bₖ·aⱼ``, in which k runs fastest.

    The aⱼ are those of a `still` field, and the `shifts` Bₖ (D, q, r) give them a Doppler shift
    each. The sums over the many directions then need only the still field's r dimensions.
    """

    def __init__(self, still: "OuterProducts | ShiftedOuterProducts", shifts: np.ndarray) -> None:
        self._still = still
        self._shifts = shifts

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        count = len(weights)
        num_shifts, _, size = self._shifts.shape
        by_shift = np.concatenate(weights.reshape(count, -1, num_shifts).mT)
        sums = self._still.weighted_sum(by_shift).reshape(count, num_shifts, size, size)
        return (self._shifts @ sums @ hermitian(self._shifts)).sum(axis=1)

    def quadratic_forms(self, matrices: np.ndarray) -> np.ndarray:
        by_shift = hermitian(self._shifts) @ matrices[:, None] @ self._shifts
        forms = self._still.quadratic_forms(np.concatenate(by_shift))
        return forms.reshape(*by_shift.shape[:2], -1).mT.reshape(len(matrices), -1)

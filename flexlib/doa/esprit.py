"""ESPRIT.

Two shifted subarrays' signal subspaces obey ``E₂ = E₁·Ψ``. The eigenvalues of Ψ are the phase
factors ``exp(2j·π·pitch·sin θ)``.

References
----------
Roy and Kailath, IEEE Trans. Acoust. Speech Signal Process. 37(7), 1989.
"""

import numpy as np

from flexlib.arrays.domains.sector import Sector
from flexlib.arrays.geometry import Array
from flexlib.doa.lattice import UNIFORM, is_uniform, visible_sines
from flexlib.doa.pipeline import Pipeline
from flexlib.doa.search import Peaks
from flexlib.doa.subspace import Subspace, covariance_subspace
from flexlib.support.batching import hermitian


def esprit_capacity(array: Array) -> int:
    return array.num_ports - 1 if is_uniform(array) else 0


def shift_rotation(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """Total-least-squares ESPRIT, between the array without its last port and without its first."""
    basis = subspace.basis[:, np.argsort(subspace.coordinates[:, 0])]
    both = np.concatenate([basis[:, :-1], basis[:, 1:]], axis=2)
    null = np.linalg.eigh(hermitian(both) @ both)[1][..., :num_sources]
    rotations = np.linalg.eigvals(-null[:, :num_sources] @ np.linalg.pinv(null[:, num_sources:]))
    pitch = np.ptp(subspace.coordinates[:, 0]) / (len(subspace.coordinates) - 1)
    phases = np.where(np.abs(rotations) > 1e-9, np.angle(rotations), np.nan)
    return Peaks(visible_sines(phases, pitch, sector)[..., None])


METHOD = Pipeline(
    "esprit", 2, covariance_subspace, shift_rotation, esprit_capacity, UNIFORM, arrays=("line",)
).entry("covariance, rotation between shifted subarrays")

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

# A smaller eigenvalue of Ψ has no phase to speak of.
_MIN_MAGNITUDE = 1e-9


def esprit_capacity(array: Array) -> int:
    """Return the most sources that ESPRIT resolves, or 0 unless the ports are evenly spaced."""
    return array.num_ports - 1 if is_uniform(array) else 0


def shift_rotation(subspace: Subspace, num_sources: int, sector: Sector) -> Peaks:
    """Solve ``E₂ = E₁·Ψ`` by total least squares, and return the directions of Ψ's eigenvalues.

    E₁ is the basis without its last port, and E₂ without its first. With [V₁; V₂] the null space of
    [E₁ E₂], the solution is ``Ψ = −V₁·V₂⁻¹``.
    """
    positions = subspace.coordinates[:, 0]
    basis = subspace.basis[:, np.argsort(positions)]
    subarrays = np.concatenate([basis[:, :-1], basis[:, 1:]], axis=2)
    null_space = np.linalg.eigh(hermitian(subarrays) @ subarrays)[1][..., :num_sources]
    psi = -null_space[:, :num_sources] @ np.linalg.pinv(null_space[:, num_sources:])
    phase_factors = np.linalg.eigvals(psi)
    phases = np.where(np.abs(phase_factors) > _MIN_MAGNITUDE, np.angle(phase_factors), np.nan)
    pitch = np.ptp(positions) / (len(positions) - 1)
    return Peaks(visible_sines(phases, pitch, sector)[..., None])


METHOD = Pipeline(
    name="esprit",
    order=2,
    decompose=covariance_subspace,
    extract=shift_rotation,
    capacity=esprit_capacity,
    geometry=UNIFORM,
    arrays=("line",),
).entry("covariance, rotation between shifted subarrays")

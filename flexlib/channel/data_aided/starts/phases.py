"""The searches for phases of whole chains or blocks that are too large for a local step.

All take a narrowband measurement z of the channel, as `values` in units of their noise.
"""

from dataclasses import dataclass

import numpy as np

from flexlib.arrays.steering import steering_table
from flexlib.channel.data_aided.layout import Layout
from flexlib.channel.data_aided.starts.screening import beamform, quick_evidence
from flexlib.fitting.field import FieldModel
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2, hermitian

# The search for slips passes over the blocks this often, so that the first can follow the last.
_SLIP_SWEEPS = 2


def chain_phases(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return the chains' phases (B, M) in radians, or 0 where equal chains fit as well.

    The candidates are the phases φ that make the strongest paths add up, and on dense ports those
    that make the field smoothest. For the `values` z (B, U, n), the best one maximises ::

        Σᵤ quick evidence(zᵤ·exp(−jφ)) − M·start_penalty.
    """
    num_trials, _, num_observations = values.shape
    candidates = [
        np.ones((num_trials, layout.num_chains)),
        _gains_of_strongest_paths(model, layout, values),
    ]
    if model.subspace.is_oversampled:
        candidates.append(_gains_of_smoothest_field(model, layout, values))
    gains = np.array(candidates)
    # A phase that all chains share belongs to the channel.
    phases = np.angle(gains * gains.sum(axis=2, keepdims=True).conj())

    corrected = values * np.exp(-1j * phases)[:, :, None, layout.chains]
    evidence = quick_evidence(model, corrected.reshape(-1, num_observations))
    scores = evidence.reshape(len(candidates), num_trials, -1).sum(axis=2)
    scores[1:] -= SETTINGS.start_penalty * layout.num_chains
    return phases[scores.argmax(axis=0), np.arange(num_trials)]


def _gains_of_strongest_paths(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return the chains' gains (B, M) that each user's strongest path shows, up to a factor.

    They are the principal eigenvector of ``Σᵤ bᵤ·bᵤᴴ``, where bᵤ holds each chain's beam in the
    direction in which the chains together receive most of user u's power.
    """
    by_user = values.reshape(-1, values.shape[2])
    beams = beamform(model, by_user, layout.chains)
    strongest = abs2(beams).sum(axis=1).argmax(axis=1)
    peaks = beams[np.arange(len(by_user)), :, strongest]
    peaks = peaks.reshape(len(values), -1, layout.num_chains)
    return np.linalg.eigh(peaks.mT @ peaks.conj()).eigenvectors[..., -1]


def _gains_of_smoothest_field(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return the chains' gains (B, M) without which the `values` look most like scattering.

    The least eigenvector of the users' `_isotropic_form` undoes them, so they are its conjugate.
    """
    by_user = values.reshape(-1, values.shape[2])
    forms = _isotropic_form(model, by_user, layout.chains)
    forms = forms.reshape(len(values), -1, layout.num_chains, layout.num_chains)
    return np.linalg.eigh(forms.sum(axis=1)).eigenvectors[..., 0].conj()


def _isotropic_form(model: FieldModel, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the matrices Q (S, K, K) for which cᴴQc is the misfit of isotropic scattering.

    c multiplies the `values` (S, n) of each of K `groups` (n,), which gives r. The misfit is the
    term ``rᴴC⁻¹r`` of equation (5) of docs/data-aided.md, for a diffuse field of the values' power.
    """
    band = model.subspace
    membership = np.eye(groups.max() + 1)[groups]
    by_group = (values * band.roots)[..., None] * membership
    # C⁻¹ is the identity, less the Wiener gain snr/(1 + snr) in each dimension of the band.
    snr = abs2(values).mean(axis=1)[:, None] * band.strengths
    in_band = (hermitian(band.basis) @ by_group) * np.sqrt(snr / (1 + snr))[..., None]
    return hermitian(by_group) @ by_group - hermitian(in_band) @ in_band


def chain_phases_within_blocks(model: FieldModel, layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return the chains' phases (B, M) in radians, for blocks whose phases may be anything.

    They make the strongest paths of the `values` (B, U, n) add up within each block. They are 0
    where equal chains fit as well.
    """
    num_trials, num_users, _ = values.shape
    steering = steering_table(model.response.coordinates, model.visited.grid.coarse_points)
    beamformers = steering.conj()
    unit_values = values / np.sqrt(abs2(values).mean(axis=2, keepdims=True))
    steered = np.zeros(
        (num_users, len(steering), layout.num_blocks, layout.num_chains), dtype=np.complex64
    )
    phases = np.zeros((num_trials, layout.num_chains))
    for trial in range(num_trials):
        steered[..., layout.blocks, layout.chains] = unit_values[trial, :, None] * beamformers
        phases[trial] = _phases_of_steered_chains(steered)
    return phases


def _phases_of_steered_chains(steered: np.ndarray) -> np.ndarray:
    """Return one trial's chain phases (M,), or 0 if they gain no more than chance would.

    `steered` (U, G, blocks, M) holds ``x = conj(a)·z`` for each direction's steering vector a. A
    block's phase cancels in the covariance ``R = Σ x·xᴴ`` over the blocks. Without its diagonal,
    R is summed over each user's best direction. Its principal eigenvector gives the phase factors
    g, and ``gᴴRg`` is the power that they gain by adding the chains coherently.
    """
    num_users, _, _, num_chains = steered.shape
    off_diagonal = 1 - np.eye(num_chains, dtype=np.float32)
    covariances = (steered.mT @ steered.conj()) * off_diagonal
    best_directions = abs2(covariances).sum(axis=(2, 3)).argmax(axis=1)
    pooled = covariances[np.arange(num_users), best_directions].sum(axis=0)
    gains = np.sign(np.linalg.eigh(pooled).eigenvectors[:, -1])

    power_with_gains = (gains.conj() @ pooled @ gains).real
    power_of_equal_chains = covariances.sum(axis=(2, 3)).real.max(axis=1).sum()
    # The deviation that the sum over all pairs of chains has if every port's phase is random.
    powers = abs2(steered[:, 0])
    pair_variances = powers.sum(axis=2) ** 2 - (powers**2).sum(axis=2)
    chance_deviation = np.sqrt(pair_variances.sum())
    if power_with_gains - power_of_equal_chains > SETTINGS.start_penalty * chance_deviation:
        return np.angle(gains * gains.sum().conj())
    return np.zeros(num_chains)


@dataclass(frozen=True)
class _SlipCost:
    """The negative log likelihood of factors c (S, blocks) on the blocks, up to a constant.

    With the white level ``ℓ = max(cᴴQc/n, 1)``, it is ::

        cᴴQc/ℓ + num_spare·log ℓ − Re(cᴴ·pilot_scores).

    Q is the `_isotropic_form` of the n observations, which have `num_spare` dimensions that no wave
    fills.
    """

    form: np.ndarray
    pilot_scores: np.ndarray
    num_observations: int
    num_spare: int

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """Return the cost (S,) of the `factors`."""
        level = self._level(factors)
        of_field = self._misfit(factors) / level + self.num_spare * np.log(level)
        return of_field - np.vecdot(factors, self.pilot_scores).real

    def descent(self, factors: np.ndarray, block: int) -> np.ndarray:
        """Return numbers (S,) with the best phase for one `block`, given the other `factors`."""
        of_all_blocks = (self.form[:, block] * factors).sum(axis=1)
        of_this_block = self.form[:, block, block] * factors[:, block]
        from_other_blocks = of_this_block - of_all_blocks
        return 2 * from_other_blocks / self._level(factors) + self.pilot_scores[:, block]

    def _misfit(self, factors: np.ndarray) -> np.ndarray:
        """Return cᴴQc."""
        return np.vecdot(factors, np.matvec(self.form, factors)).real

    def _level(self, factors: np.ndarray) -> np.ndarray:
        """Return the white level ℓ."""
        return np.maximum(self._misfit(factors) / self.num_observations, 1)


def cycle_slips(
    model: FieldModel, layout: Layout, values: np.ndarray, pilot_scores: np.ndarray, symmetry: int
) -> np.ndarray:
    """Return the factors c (S, blocks) that undo cycle slips, or 1 where none is evident.

    In a slip, all of a block's symbols are detected a multiple of 2π/`symmetry` off. The data
    cannot show that, and one weak pilot may not either, but dense ports show the jump in the
    `values` (S, n). The pilots give c the log likelihood ``Re(cᴴ·pilot_scores)``.

    Coordinate descent lowers the `_SlipCost` from two starts: no slips, and the smoothest field.
    """
    form = _isotropic_form(model, values, layout.blocks)
    num_observations = len(layout.ports)
    cost = _SlipCost(
        form, pilot_scores, num_observations, num_observations - model.subspace.num_beams
    )

    # An eigenvector has any common phase. The power that removes the slips shows it.
    smoothest = np.linalg.eigh(form).eigenvectors[..., 0]
    without_slips = np.sign(smoothest) ** symmetry
    common_phase = np.angle(without_slips.sum(axis=1, keepdims=True)) / symmetry
    smooth_start = _nearest_slip(smoothest * np.exp(-1j * common_phase), symmetry)

    best = np.ones(pilot_scores.shape, dtype=complex)
    lowest_cost = cost(best) - SETTINGS.start_penalty
    for factors in (best.copy(), smooth_start):
        for _ in range(_SLIP_SWEEPS):
            for block in range(layout.num_blocks):
                factors[:, block] = _nearest_slip(cost.descent(factors, block), symmetry)
        # Only the pilots show a slip of all blocks together.
        factors *= _nearest_slip(np.vecdot(factors, pilot_scores), symmetry)[:, None]
        new_cost = cost(factors)
        is_better = new_cost < lowest_cost
        best[is_better] = factors[is_better]
        lowest_cost[is_better] = new_cost[is_better]
    return best


def _nearest_slip(factors: np.ndarray, symmetry: int) -> np.ndarray:
    """Round the `factors` to ``exp(2jπ·k/symmetry)``, with whole numbers k."""
    steps = np.rint(np.angle(factors) * symmetry / (2 * np.pi)) % symmetry
    return np.exp(2j * np.pi / symmetry * steps)

"""Signs of trouble in a fitted field, which sbl, sweep-nomp and data-aided share."""

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.significance import is_significant

NOT_A_FIELD = (
    "the phases at the ports do not follow their positions. Check that each block's ports are in "
    "the order of its rows, and the positions. Unequal RF chains, or a gain or a phase that "
    "changes from block to block, look the same: data-aided can mend those. So does an array that "
    "is not calibrated, and then only the estimate at the visited ports holds."
)
TOO_FEW_PORTS = (
    "no few plane waves explain the visited ports, and these are too far apart to interpolate, so "
    "the other ports are unreliable. Visit more ports, as flexlib.port_plan's shuffled and "
    "flexlib.hopping_plan do, or calibrate the RF chains."
)


def field_doubts(
    model: FieldModel, field: Field, seen: Measurement, variances: np.ndarray
) -> dict[str, np.ndarray]:
    """For each signature, given the `variances` (S, N) of its estimate."""
    band, power = model.band, abs2(seen.values).mean(axis=1)
    narrow, values = model.narrowband, model.strongest_modes(seen.values[:, None])[:, 0]
    beams = abs2(narrow.band.split(values)[0] @ band.adjoint.T) / len(model.ports) ** 2
    unexplained = abs2(values).mean(axis=1) - beams.max(axis=1, initial=0)
    unexplained = np.minimum(unexplained, field.remainder * model.visited.num_nodes + seen.noise)
    is_odd = is_scrambled(values, unexplained, seen.noise, narrow.band.num_beams)
    # Waves alone fill only the band of dense ports.
    is_odd |= band.is_oversampled & (field.white > SETTINGS.unexplained_share * power + seen.noise)
    variances = variances.reshape(len(variances), len(model.visited.array), -1).mean(axis=2)
    extrapolation = variances.mean(axis=1) - variances[:, model.visited.ports].mean(axis=1)
    is_lost = extrapolation > SETTINGS.lost_error * power + SETTINGS.lost_noise * seen.noise
    is_lost &= field.remainder > seen.noise
    return {NOT_A_FIELD: is_odd, TOO_FEW_PORTS: is_lost & ~is_odd}


def is_scrambled(
    values: np.ndarray, unexplained: np.ndarray, noise: np.ndarray, num_beams: float
) -> np.ndarray:
    """Whether signatures (S, n) have the even size of one path, but not its phases.

    `unexplained` (S,) is the power at a port that one path leaves. As further paths or as noise,
    it would give the size at least Rayleigh's variance.
    """
    sizes, rayleigh = np.abs(values), (1 - np.pi / 4) * unexplained.clip(0)
    is_even = is_significant(
        rayleigh / (sizes.var(axis=1) + SETTINGS.noise_floor**2), np.inf, max(num_beams, 1) / 2
    )
    return is_even & (unexplained - noise > SETTINGS.unexplained_share * (sizes**2).mean(axis=1))

"""Signs of trouble in a fitted field, which sbl, sweep-nomp and data-aided share.

Shapes use S for signatures. A signature is what one trial shows of one user.
"""

import numpy as np

from flexlib.fitting.field import Field, FieldModel, Measurement
from flexlib.fitting.settings import SETTINGS
from flexlib.support.batching import abs2
from flexlib.support.coded_warnings import coded
from flexlib.support.significance import is_significant

SCRAMBLED_PHASES = coded(
    "port-order",
    "the phases at the ports do not follow their positions. Check that each block's ports are in "
    "the order of its rows, and the positions. Unequal RF chains, or a gain or a phase that "
    "changes from block to block, look the same: data-aided can mend those. So does an array that "
    "is not calibrated, and then only the estimate at the visited ports holds.",
)
TOO_FEW_PORTS = coded(
    "too-few-ports",
    "no few plane waves explain the visited ports, and these are too far apart to interpolate, so "
    "the other ports are unreliable. Visit more ports, as flexlib.port_plan's shuffled and "
    "flexlib.hopping_plan do, or calibrate the RF chains.",
)

# The variance of the magnitude of a complex Gaussian with unit power.
_RAYLEIGH_VARIANCE = 1 - np.pi / 4


def field_warnings(
    model: FieldModel, field: Field, measurement: Measurement, variances: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each warning's message with the signatures (S,) that it applies to.

    The `field` was fitted to the `measurement`, and gave an estimate with these `variances` (S, N).
    Phases that follow no wave suppress the warning of too few ports, as more would not help.
    """
    power = abs2(measurement.values).mean(axis=1)
    is_no_field = _has_scrambled_path(model, field, measurement)
    if model.subspace.is_oversampled:
        # Waves fill only the band of dense ports, so a large white part is no wave.
        is_no_field |= field.white > SETTINGS.unexplained_share * power + measurement.noise

    by_port = variances.reshape(len(variances), len(model.visited.array), -1).mean(axis=2)
    extrapolation_error = by_port.mean(axis=1) - by_port[:, model.visited.ports].mean(axis=1)
    allowed_error = SETTINGS.lost_error * power + SETTINGS.lost_noise * measurement.noise
    paths_leave_signal = field.nonspecular_power > measurement.noise
    has_too_few_ports = (extrapolation_error > allowed_error) & paths_leave_signal
    return {SCRAMBLED_PHASES: is_no_field, TOO_FEW_PORTS: has_too_few_ports & ~is_no_field}


def _has_scrambled_path(model: FieldModel, field: Field, measurement: Measurement) -> np.ndarray:
    """Flag the signatures (S,) whose strongest mode of the delays `is_scrambled`.

    The unexplained power is what the strongest beam leaves, or the whole fit if that leaves less.
    """
    port_band = model.narrowband.subspace
    values = model.strongest_modes(measurement.values[:, None])[:, 0]
    components, _ = port_band.split(values)
    beam_powers = abs2(components @ model.subspace.adjoint.T) / len(model.ports) ** 2
    left_by_beam = abs2(values).mean(axis=1) - beam_powers.max(axis=1, initial=0)
    left_by_fit = field.nonspecular_power * model.visited.num_nodes + measurement.noise
    unexplained = np.minimum(left_by_beam, left_by_fit)
    return is_scrambled(values, unexplained, measurement.noise, port_band.num_beams)


def is_scrambled(
    values: np.ndarray, unexplained: np.ndarray, noise: np.ndarray, num_beams: float
) -> np.ndarray:
    """Flag the signatures (S,) whose `values` (S, n) have one path's magnitude but not its phases.

    `unexplained` (S,) is the power at a port that one path leaves. As further paths or as noise, it
    would give the magnitudes at least Rayleigh's variance, ``(1 − π/4)·unexplained``. An F test
    shows whether they vary less, given that `num_beams` of them are independent. The unexplained
    power beyond the `noise` (S,) must also be a fair share of the whole.
    """
    magnitudes = np.abs(values)
    expected_variance = _RAYLEIGH_VARIANCE * unexplained.clip(0)
    variance = magnitudes.var(axis=1) + SETTINGS.noise_floor**2
    # A magnitude is real, and so has half a complex degree of freedom.
    dof = max(num_beams, 1) / 2
    is_even = is_significant(expected_variance / variance, np.inf, dof)
    power = (magnitudes**2).mean(axis=1)
    return is_even & (unexplained - noise > SETTINGS.unexplained_share * power)

"""The closed forms of arXiv:2604.27626, Section V, for the NMSE.

They have N ports, M chains, K sources, Tp pilots and the noise variance σ² = 1/SNR.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from flexlib.support.checks import check_count


def ls_sweep_nmse(
    snr_db: ArrayLike, num_ports: int, num_chains: int, num_pilots: int
) -> np.ndarray:
    """Return ``⌈N/M⌉·σ²/Tp``, the NMSE of least squares if the port sets share the pilots evenly.

    >>> float(ls_sweep_nmse(10, num_ports=40, num_chains=4, num_pilots=40))
    0.025
    """
    num_ports = check_count("num_ports", num_ports)
    num_chains = check_count("num_chains", num_chains)
    num_sets = math.ceil(num_ports / num_chains)
    return num_sets * num_chains * known_doa_nmse(snr_db, num_chains, num_pilots)


def sensing_nmse(
    snr_db: ArrayLike, num_sources: int, num_chains: int, num_pilots: int
) -> np.ndarray:
    """Return ``K·σ²/(M·Tp)``, the paper's line for sensing-assisted estimation."""
    return check_count("num_sources", num_sources) * known_doa_nmse(snr_db, num_chains, num_pilots)


def known_doa_nmse(snr_db: ArrayLike, num_chains: int, num_pilots: int) -> np.ndarray:
    """Return ``σ²/(M·Tp)``, which calibration reaches with exact angles and one path a user."""
    num_samples = check_count("num_chains", num_chains) * check_count("num_pilots", num_pilots)
    noise_variance = 10 ** (-np.asarray(snr_db, dtype=float) / 10)
    return noise_variance / num_samples


def nmse_gain(num_ports: int, num_sources: int) -> float:
    """Return ``N/K``, the paper's ratio of the NMSE of least squares to that of sensing."""
    return check_count("num_ports", num_ports) / check_count("num_sources", num_sources)

"""Bounds, NMSE formulas and operation counts."""

from flexlib.theory.bounds import Bound, cramer_rao
from flexlib.theory.formulas import (
    known_doa_nmse,
    ls_sweep_nmse,
    nmse_gain,
    operation_counts,
    sensing_nmse,
)

__all__ = [
    "Bound",
    "cramer_rao",
    "known_doa_nmse",
    "ls_sweep_nmse",
    "nmse_gain",
    "operation_counts",
    "sensing_nmse",
]

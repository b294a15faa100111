"""Bounds, NMSE formulas and operation counts."""

from flexlib.theory.formulas import (
    known_doa_nmse,
    ls_sweep_nmse,
    nmse_gain,
    operation_counts,
    sensing_nmse,
)

__all__ = [
    "known_doa_nmse",
    "ls_sweep_nmse",
    "nmse_gain",
    "operation_counts",
    "sensing_nmse",
]

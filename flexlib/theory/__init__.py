"""Bounds, NMSE formulas and operation counts.

- `bounds`: `cramer_rao`, which checks its arguments and turns information into bounds.
- `fisher`: the Fisher information of paths, with known symbols and without.
- `pair_bound`: the known-symbol bound where both ends move.
- `linear_bound`: the LMMSE error, over the ports and over subcarriers too.
- `formulas`: the paper's closed forms for the NMSE.

Each public name is imported when first used.
"""

from typing import TYPE_CHECKING, Any

from flexlib.support.registry import Registry

if TYPE_CHECKING:
    from flexlib.doa.operations import operation_counts as operation_counts
    from flexlib.theory.bounds import Bound as Bound
    from flexlib.theory.bounds import cramer_rao as cramer_rao
    from flexlib.theory.formulas import known_doa_nmse as known_doa_nmse
    from flexlib.theory.formulas import ls_sweep_nmse as ls_sweep_nmse
    from flexlib.theory.formulas import nmse_gain as nmse_gain
    from flexlib.theory.formulas import sensing_nmse as sensing_nmse
    from flexlib.theory.linear_bound import lmmse_error as lmmse_error

_PUBLIC: Registry[Any] = Registry(
    __name__,
    {
        "Bound": "flexlib.theory.bounds:Bound",
        "cramer_rao": "flexlib.theory.bounds:cramer_rao",
        "known_doa_nmse": "flexlib.theory.formulas:known_doa_nmse",
        "ls_sweep_nmse": "flexlib.theory.formulas:ls_sweep_nmse",
        "nmse_gain": "flexlib.theory.formulas:nmse_gain",
        "sensing_nmse": "flexlib.theory.formulas:sensing_nmse",
        "operation_counts": "flexlib.doa.operations:operation_counts",
        "lmmse_error": "flexlib.theory.linear_bound:lmmse_error",
    },
)
__all__ = [name for name in _PUBLIC if not name.startswith("_")]
__getattr__ = _PUBLIC.attribute


def __dir__() -> list[str]:
    return __all__

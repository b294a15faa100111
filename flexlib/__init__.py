"""Direction finding and channel estimation for flexible antennas.

The names in ``__all__`` are the public interface, with those of `flexlib.theory`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flexlib import theory
from flexlib.arrays import AliasingWarning, LinearArray
from flexlib.channel.blocks import Block, ChannelEstimate
from flexlib.channel.estimate import estimate_channel
from flexlib.checks import ModelWarning
from flexlib.doa.estimate import DoaEstimate, estimate_doa, spatial_spectrum
from flexlib.ports import choose_ports, hopping_plan, sweep_plan
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation, simulate
from flexlib.study.metrics import doa_error, nmse
from flexlib.version import __version__ as __version__

if TYPE_CHECKING:
    from flexlib.recordings.blocks import read_blocks
    from flexlib.recordings.snapshots import open_recording
    from flexlib.report.plotting import plot_curves
    from flexlib.study.analysis import compare, summarize
    from flexlib.study.loading import StoreWarning, load_trials
    from flexlib.study.replay import rebuild_trial

__all__ = [
    "AliasingWarning",
    "Block",
    "ChannelEstimate",
    "DoaEstimate",
    "LinearArray",
    "ModelWarning",
    "Scenario",
    "Simulation",
    "StoreWarning",
    "choose_ports",
    "compare",
    "doa_error",
    "estimate_channel",
    "estimate_doa",
    "hopping_plan",
    "load_trials",
    "nmse",
    "open_recording",
    "plot_curves",
    "read_blocks",
    "rebuild_trial",
    "simulate",
    "spatial_spectrum",
    "summarize",
    "sweep_plan",
    "theory",
]

# These need pandas, matplotlib or SciPy, whose import would double the start-up of every trial job.
_LAZY = {
    "compare": "flexlib.study.analysis",
    "summarize": "flexlib.study.analysis",
    "plot_curves": "flexlib.report.plotting",
    "StoreWarning": "flexlib.study.loading",
    "load_trials": "flexlib.study.loading",
    "open_recording": "flexlib.recordings.snapshots",
    "read_blocks": "flexlib.recordings.blocks",
    "rebuild_trial": "flexlib.study.replay",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'flexlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

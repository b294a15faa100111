"""Direction finding and channel estimation for flexible antennas.

The names in ``__all__`` are the public interface, with those of `flexlib.theory`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flexlib import theory
from flexlib.arrays.linear import AliasingWarning, LinearArray
from flexlib.arrays.port_sets import choose_ports, hopping_plan, sweep_plan
from flexlib.channel.blocks import Block, ChannelEstimate
from flexlib.channel.estimate import estimate_channel
from flexlib.doa.estimate import DoaEstimate, estimate_doa, spatial_spectrum
from flexlib.metrics.errors import doa_error, nmse
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation, simulate
from flexlib.support.checks import ModelWarning
from flexlib.version import __version__ as __version__

if TYPE_CHECKING:
    from flexlib.analysis.frames import compare, summarize
    from flexlib.analysis.replay import rebuild_trial
    from flexlib.recordings.blocks import read_blocks
    from flexlib.recordings.snapshots import open_recording
    from flexlib.report.user_axes import plot_curves
    from flexlib.store.loading import StoreWarning, load_trials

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
    "compare": "flexlib.analysis.frames",
    "summarize": "flexlib.analysis.frames",
    "plot_curves": "flexlib.report.user_axes",
    "StoreWarning": "flexlib.store.loading",
    "load_trials": "flexlib.store.loading",
    "open_recording": "flexlib.recordings.snapshots",
    "read_blocks": "flexlib.recordings.blocks",
    "rebuild_trial": "flexlib.analysis.replay",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'flexlib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

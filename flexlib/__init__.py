"""Direction finding and channel estimation for flexible antennas.

The names in ``__all__`` are the public interface, with those of `flexlib.theory`. Each is imported
when first used, so that a trial job starts quickly and depends only on the code that it runs.
"""

from typing import TYPE_CHECKING, Any

from flexlib.support.registry import Registry

if TYPE_CHECKING:
    from flexlib import theory as theory
    from flexlib.arrays.geometry import AliasingWarning as AliasingWarning
    from flexlib.arrays.linear import LinearArray as LinearArray
    from flexlib.arrays.planar import PlanarArray as PlanarArray
    from flexlib.arrays.port_plans import hopping_plan as hopping_plan
    from flexlib.arrays.port_plans import port_plan as port_plan
    from flexlib.arrays.port_plans import sweep_plan as sweep_plan
    from flexlib.arrays.port_sets import choose_ports as choose_ports
    from flexlib.arrays.spatial import SpatialArray as SpatialArray
    from flexlib.channel.estimate import estimate_channel as estimate_channel
    from flexlib.channel.result import ChannelEstimate as ChannelEstimate
    from flexlib.doa.chain_gains import estimate_chain_gains as estimate_chain_gains
    from flexlib.doa.estimate import estimate_doa as estimate_doa
    from flexlib.doa.estimate import spatial_spectrum as spatial_spectrum
    from flexlib.doa.result import DoaEstimate as DoaEstimate
    from flexlib.experiments.analysis.frames import compare as compare
    from flexlib.experiments.analysis.frames import summarize as summarize
    from flexlib.experiments.analysis.replay import rebuild_trial as rebuild_trial
    from flexlib.experiments.report.user_axes import plot_curves as plot_curves
    from flexlib.experiments.running.evaluate import evaluate as evaluate
    from flexlib.experiments.snakemake.run_study import run_study as run_study
    from flexlib.experiments.store.errors import RunError as RunError
    from flexlib.experiments.store.loading import StoreWarning as StoreWarning
    from flexlib.experiments.store.loading import load_trials as load_trials
    from flexlib.frame.blocks import Block as Block
    from flexlib.io.recordings.blocks import read_blocks as read_blocks
    from flexlib.io.recordings.snapshots import open_recording as open_recording
    from flexlib.link.placement import Placement as Placement
    from flexlib.link.placement import place_antennas as place_antennas
    from flexlib.metrics.errors import doa_error as doa_error
    from flexlib.metrics.errors import nmse as nmse
    from flexlib.simulation.scenario import Scenario as Scenario
    from flexlib.simulation.training import training_channels as training_channels
    from flexlib.simulation.trials import Simulation as Simulation
    from flexlib.simulation.trials import simulate as simulate
    from flexlib.support.coded_warnings import FlexlibWarning as FlexlibWarning
    from flexlib.support.coded_warnings import ModelWarning as ModelWarning
    from flexlib.support.warning_codes import WARNING_CODES as WARNING_CODES
    from flexlib.version import __version__ as __version__

_PUBLIC: Registry[Any] = Registry(
    __name__,
    {
        "AliasingWarning": "flexlib.arrays.geometry:AliasingWarning",
        "LinearArray": "flexlib.arrays.linear:LinearArray",
        "choose_ports": "flexlib.arrays.port_sets:choose_ports",
        "hopping_plan": "flexlib.arrays.port_plans:hopping_plan",
        "sweep_plan": "flexlib.arrays.port_plans:sweep_plan",
        "Block": "flexlib.frame.blocks:Block",
        "ChannelEstimate": "flexlib.channel.result:ChannelEstimate",
        "estimate_channel": "flexlib.channel.estimate:estimate_channel",
        "DoaEstimate": "flexlib.doa.result:DoaEstimate",
        "estimate_doa": "flexlib.doa.estimate:estimate_doa",
        "spatial_spectrum": "flexlib.doa.estimate:spatial_spectrum",
        "ModelWarning": "flexlib.support.coded_warnings:ModelWarning",
        "Scenario": "flexlib.simulation.scenario:Scenario",
        "Simulation": "flexlib.simulation.trials:Simulation",
        "simulate": "flexlib.simulation.trials:simulate",
        "doa_error": "flexlib.metrics.errors:doa_error",
        "nmse": "flexlib.metrics.errors:nmse",
        "read_blocks": "flexlib.io.recordings.blocks:read_blocks",
        "open_recording": "flexlib.io.recordings.snapshots:open_recording",
        "StoreWarning": "flexlib.experiments.store.loading:StoreWarning",
        "load_trials": "flexlib.experiments.store.loading:load_trials",
        "compare": "flexlib.experiments.analysis.frames:compare",
        "summarize": "flexlib.experiments.analysis.frames:summarize",
        "rebuild_trial": "flexlib.experiments.analysis.replay:rebuild_trial",
        "plot_curves": "flexlib.experiments.report.user_axes:plot_curves",
        "__version__": "flexlib.version:__version__",
        "theory": "flexlib.theory",
        "port_plan": "flexlib.arrays.port_plans:port_plan",
        "training_channels": "flexlib.simulation.training:training_channels",
        "run_study": "flexlib.experiments.snakemake.run_study:run_study",
        "RunError": "flexlib.experiments.store.errors:RunError",
        "estimate_chain_gains": "flexlib.doa.chain_gains:estimate_chain_gains",
        "PlanarArray": "flexlib.arrays.planar:PlanarArray",
        "SpatialArray": "flexlib.arrays.spatial:SpatialArray",
        "evaluate": "flexlib.experiments.running.evaluate:evaluate",
        "FlexlibWarning": "flexlib.support.coded_warnings:FlexlibWarning",
        "WARNING_CODES": "flexlib.support.warning_codes:WARNING_CODES",
        "place_antennas": "flexlib.link.placement:place_antennas",
        "Placement": "flexlib.link.placement:Placement",
    },
)
__all__ = [name for name in _PUBLIC if not name.startswith("_")]
__getattr__ = _PUBLIC.attribute


def __dir__() -> list[str]:
    return __all__

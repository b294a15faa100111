"""The table of channel models. Each has a file of its own."""

from flexlib.simulation.channels.model import ChannelModel
from flexlib.support.registry import Registry

CHANNEL_MODELS: Registry[ChannelModel] = Registry(
    "channel model",
    {
        "paths": "flexlib.simulation.channels.paths:MODEL",
        "path-table": "flexlib.simulation.channels.path_table:MODEL",
        "jakes": "flexlib.simulation.channels.jakes:MODEL",
        "clustered": "flexlib.simulation.channels.clustered:MODEL",
        "rician": "flexlib.simulation.channels.rician:MODEL",
        "file": "flexlib.simulation.channels.channel_file:MODEL",
        "function": "flexlib.simulation.channels.function:MODEL",
    },
)

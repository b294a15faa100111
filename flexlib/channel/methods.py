"""The table of channel methods, and how each kind of method leads to a channel."""

from collections.abc import Callable

from flexlib.channel.result import ChannelEstimate
from flexlib.support.method import Method
from flexlib.support.registry import Registry

CHANNEL_METHODS: Registry[Method] = Registry(
    "method",
    {
        "ls-sweep": "flexlib.channel.ls_sweep:METHOD",
        "sweep-nomp": "flexlib.channel.sweep_nomp:METHOD",
        "data-aided": "flexlib.channel.data_aided:METHOD",
    },
)
# Each is called as (method, blocks, array, **options).
KINDS: Registry[Callable[..., ChannelEstimate]] = Registry(
    "kind of method",
    {
        "doa": "flexlib.channel.sensing:sense_and_calibrate",
        "channel": "flexlib.channel.methods:run_directly",
    },
)


def run_directly(method: Method, /, *arguments: object, **options: object) -> ChannelEstimate:
    """A method may return just the channel."""
    result = method.function(*arguments, **options)
    return (
        result if isinstance(result, ChannelEstimate) else ChannelEstimate.without_paths(result, {})
    )

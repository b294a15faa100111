"""A user's code gets copies of its arguments, so that what it does to them reaches no result."""

import copy
import time
from contextvars import ContextVar
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from flexlib.frame.blocks import Block
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Probe
from flexlib.support.sharing import cpu_time

_Value = TypeVar("_Value")
_SECONDS_COPYING: ContextVar[float] = ContextVar("seconds_copying", default=0.0)


def method_time() -> float:
    """Return the CPU seconds so far without the copying, which built-in methods do not pay for."""
    return cpu_time() - _SECONDS_COPYING.get()


def own_copy(value: _Value) -> _Value:
    """Return a deep copy of `value` for a user's code, and keep its cost out of `method_time`."""
    start = time.process_time()
    duplicate = _deep_copy(value)
    seconds = time.process_time() - start
    _SECONDS_COPYING.set(_SECONDS_COPYING.get() + seconds)
    return duplicate


def _deep_copy(value: Any) -> Any:
    """Copy all of `value` that can be copied, and share the rest."""
    try:
        duplicate = copy.deepcopy(value)
    except Exception:  # A trained model may hold a lock, an open file or a foreign handle.
        return _copy_items(value)
    if isinstance(duplicate, Scenario):
        _copy_model_defaults(duplicate)
    return duplicate


def _copy_items(value: Any) -> Any:
    """Copy a dict, list or tuple item by item. Any other `value` is returned itself."""
    if type(value) is dict:
        return {key: _deep_copy(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_deep_copy(item) for item in value)
    return value


def _copy_model_defaults(scenario: Scenario) -> None:
    """Give a `scenario` copies of the defaults that it would look up in a table shared by all."""
    defaults = scenario.model.defaults
    unset_keys = defaults.keys() - dict(scenario.model_keys).keys()
    vars(scenario).update({key: copy.deepcopy(defaults[key]) for key in unset_keys})


class CopyingProbe(Probe):
    """A stand-in for a `probe`, which hands out copies of its blocks.

    The scoring relies on the real probe's blocks and budget, so a user's code never gets that one.
    """

    def __init__(self, probe: Probe) -> None:
        self.num_blocks = probe.num_blocks
        self.num_chains = probe.num_chains
        self.num_users = probe.num_users
        self.seconds = probe.seconds
        self.blocks = []
        self._probe = probe

    def __call__(self, ports: ArrayLike) -> Block:
        """Return a copy of the next block, as received on these `ports`."""
        block = own_copy(self._probe(ports))
        self.blocks.append(block)
        self.seconds = self._probe.seconds
        return block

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
    """CPU seconds without the copying, which built-in methods do not pay for either."""
    return cpu_time() - _SECONDS_COPYING.get()


def own_copy(value: _Value) -> _Value:
    start = time.process_time()
    own = _copy(value)
    _SECONDS_COPYING.set(_SECONDS_COPYING.get() + time.process_time() - start)
    return own


def _copy(value: Any) -> Any:
    try:
        own = copy.deepcopy(value)
    except Exception:  # A trained model may hold a lock, an open file or a foreign handle.
        if type(value) is dict:
            return {key: _copy(item) for key, item in value.items()}
        return type(value)(map(_copy, value)) if type(value) in (list, tuple) else value
    if isinstance(own, Scenario):  # It looks defaults up in a table that all scenarios share.
        unset = own.model.defaults.keys() - dict(own.model_keys).keys()
        vars(own).update({key: copy.deepcopy(own.model.defaults[key]) for key in unset})
    return own


class CopyingProbe(Probe):
    """Stands in for a `probe`, whose own blocks and budget the scoring relies on."""

    def __init__(self, probe: Probe) -> None:
        self.num_blocks, self.num_chains = probe.num_blocks, probe.num_chains
        self.num_users, self.seconds = probe.num_users, probe.seconds
        self.blocks, self._probe = [], probe

    def __call__(self, ports: ArrayLike) -> Block:
        block = own_copy(self._probe(ports))
        self.blocks.append(block)
        self.seconds = self._probe.seconds
        return block

"""A user's own function, as a method like the built-in ones."""

import copy
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block
from flexlib.channel.methods import PER_TRIAL_OPTIONS
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.result import DoaEstimate
from flexlib.study.plan import Algorithm, locate
from flexlib.study.user_code import load_function, split_reference
from flexlib.support.batching import blaming_trial
from flexlib.support.checks import as_numbers, check_count
from flexlib.support.doubts import caught_doubts, list_doubts
from flexlib.support.method import Method

_ARGUMENTS = {"doa": ("y", "array", "num_sources"), "channel": ("blocks", "array")}


def user_method(algorithm: Algorithm, store_root: Path) -> Method:
    name, arguments = split_reference(algorithm.method)[1], _ARGUMENTS[algorithm.kind]
    function = load_function(locate(store_root, algorithm.files[0]), name)
    keywords = dict.fromkeys({*algorithm.options, *algorithm.needs} - {*arguments[2:]})
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(
            f"{name} cannot be called with these options ({error}). A {algorithm.kind} method "
            f"takes ({', '.join(arguments)}), then its options and its needs as keywords."
        ) from None
    return Method(
        name=algorithm.method,
        summary=algorithm.label,
        kind=algorithm.kind,
        function=getattr(_Adapter(function, algorithm), algorithm.kind),
        needs=tuple(algorithm.needs),
    )


class _Adapter:
    """Gives the function a batch or one trial at a time, and checks what comes back."""

    def __init__(self, function: Callable[..., Any], algorithm: Algorithm) -> None:
        self.function, self.algorithm = function, algorithm

    def channel(
        self, blocks: list[Block], array: LinearArray, /, **options: Any
    ) -> ChannelEstimate:
        shape = (len(blocks[0].received_pilots), array.num_ports, len(blocks[0].pilots))
        channel, remarks = self._gather(lambda at: ([b[at] for b in blocks], array), options, shape)
        if not np.isfinite(channel).all():
            raise ValueError("it returned NaN or infinity. Return 0 where the channel is unknown.")
        return ChannelEstimate.without_paths(channel.astype(complex), {}, **remarks)

    def doa(self, y: np.ndarray, array: LinearArray, count: int, /, **options: Any) -> DoaEstimate:
        shape = (len(y), check_count("num_sources", count))
        angles, remarks = self._gather(lambda at: (y[at], array, count), options, shape)
        if angles.dtype.kind == "c" or (np.abs(angles) > 90).any():
            raise ValueError("it must return real degrees from broadside, between -90 and 90.")
        return replace(DoaEstimate.of(angles), warnings=remarks["warnings"])

    def _gather(
        self,
        arguments: Callable[[Any], tuple[Any, ...]],
        options: dict[str, Any],
        shape: tuple[int, ...],
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The results; and what flexlib's own result objects, or warnings, say of each trial."""
        results, doubts, forecasts = [], list_doubts(shape[0], {}), np.full(shape[0], np.nan)
        for at in [slice(None)] if self.algorithm.batched else range(shape[0]):
            own = {
                k: copy.deepcopy(v)
                if k in self.algorithm.options
                else v[at]
                if k in PER_TRIAL_OPTIONS
                else v
                for k, v in options.items()
            }
            with (
                nullcontext() if isinstance(at, slice) else blaming_trial(at),
                caught_doubts() as issued,
            ):
                returned = self.function(*arguments(at), **own)
                results.append(self._checked(returned, shape[not self.algorithm.batched :]))
            said = getattr(returned, "warnings", None)
            doubts[at] = (
                "".join(f"{text}\n" for text in dict.fromkeys(issued))
                if said is None or not self.algorithm.batched
                else said
            )
            if (forecast := getattr(returned, "expected_nmse", None)) is not None:
                forecasts[at] = forecast
        return np.reshape(results, shape), {"warnings": doubts, "expected_nmse": forecasts}

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        # flexlib's own result objects are unwrapped, so a method may just pass one on.
        field = "angles_deg" if self.algorithm.kind == "doa" else "channel"
        result = np.array(as_numbers("its result", getattr(returned, field, returned)))
        if (
            self.algorithm.kind == "doa"
            and result.ndim == len(shape)
            and result.shape[-1] < shape[-1]
        ):
            misses = np.full((*result.shape[:-1], shape[-1] - result.shape[-1]), np.nan)
            result = np.concatenate([result, misses], axis=-1)
        if result.shape != shape:
            raise ValueError(
                f"it returned the shape {result.shape}, and {shape} is expected of a "
                f"{self.algorithm.kind} method with batched: {str(self.algorithm.batched).lower()}."
            )
        return result

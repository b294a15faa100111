"""A user's own function, as a method like the built-in ones."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.methods import PER_TRIAL_OPTIONS
from flexlib.channel.result import ChannelEstimate, FrequencyResponse
from flexlib.doa.result import DoaEstimate
from flexlib.experiments.study.copies import CopyingProbe, own_copy
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Algorithm
from flexlib.frame.blocks import Block
from flexlib.io.user_code import split_reference
from flexlib.simulation.trials import Probe
from flexlib.support.batching import blaming_trial
from flexlib.support.checks import as_numbers, check_count
from flexlib.support.coded_warnings import caught_warnings, list_warnings
from flexlib.support.method import Method

_ARGUMENTS = {
    "doa": ("y", "array", "num_sources"),
    "channel": ("blocks", "array"),
    "adaptive": ("probe", "array"),
}


def user_method(algorithm: Algorithm, code: OwnCode, frequencies: np.ndarray | None) -> Method:
    """With a step to train, each option and need goes to each of the two that names it."""
    file, arguments = algorithm.files[0], _ARGUMENTS[algorithm.kind]
    function = code.function(file, split_reference(algorithm.method)[1])
    keywords = {*algorithm.options, *algorithm.needs} - {*arguments[2:]}
    train, for_training = None, set()
    if algorithm.train:
        fit = code.function(file, algorithm.train)
        for_training = {name for name in keywords if takes(fit, name)}
        _check_call(fit, ("array",), for_training, "A step to train")
        keywords = {n for n in keywords if takes(function, n) or n not in for_training} | {"model"}
        train = partial(_train, fit, for_training)
    _check_call(function, arguments, keywords, f"A method of the kind {algorithm.kind}")
    return Method(
        name=algorithm.method,
        summary=algorithm.label,
        kind=algorithm.kind,
        function=getattr(_Adapter(function, algorithm, keywords, frequencies), algorithm.kind),
        needs=tuple(algorithm.needs),
        uses_data=algorithm.uses_data,
        wideband=algorithm.kind != "doa",
        train=train,
    )


def takes(function: Callable[..., Any], keyword: str) -> bool:
    parameters = inspect.signature(function).parameters
    return keyword in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _train(fit: Callable[..., Any], names: set[str], array: Array, /, **keywords: Any) -> Any:
    return fit(own_copy(array), **{name: own_copy(keywords[name]) for name in names})


def _check_call(
    function: Callable[..., Any], arguments: tuple[str, ...], keywords: set[str], role: str
) -> None:
    try:
        inspect.signature(function).bind(*arguments, **dict.fromkeys(keywords))
    except TypeError as error:
        raise ValueError(
            f"{getattr(function, '__name__', function)} cannot be called with these options "
            f"({error}). {role} takes ({', '.join(arguments)}), then its options and its needs as "
            "keywords."
        ) from None


class _Adapter:
    """Gives the function a batch or one trial at a time, and checks what comes back."""

    def __init__(
        self,
        function: Callable[..., Any],
        algorithm: Algorithm,
        keywords: set[str],
        frequencies: np.ndarray | None,
    ) -> None:
        self.function, self.algorithm, self.keywords = function, algorithm, keywords
        self.frequencies = frequencies

    def channel(self, blocks: list[Block], array: Array, /, **options: Any) -> ChannelEstimate:
        shape = (len(blocks[0].received_pilots), array.num_ports, len(blocks[0].pilots))
        return self._channel(lambda at: own_copy(([b[at] for b in blocks], array)), options, shape)

    def adaptive(self, probe: Probe, array: Array, /, **options: Any) -> ChannelEstimate:
        shape = (1, len(array), probe.num_users)
        return self._channel(lambda _: (CopyingProbe(probe), own_copy(array)), options, shape)

    def _channel(
        self,
        arguments: Callable[[Any], tuple[Any, ...]],
        options: dict[str, Any],
        shape: tuple[int, ...],
    ) -> ChannelEstimate:
        if self.frequencies is not None:
            shape = (shape[0], len(self.frequencies), *shape[1:])
        channel, remarks = self._gather(arguments, options, shape)
        if not np.isfinite(channel).all():
            raise ValueError("it returned NaN or infinity. Return 0 where the channel is unknown.")
        channel, response = channel.astype(complex), None
        if self.frequencies is not None:
            order = np.argsort(self.frequencies)
            response = FrequencyResponse.linear(self.frequencies[order], channel[:, order])
            channel = response.at(np.zeros(1))[:, 0]
        return ChannelEstimate.without_paths(channel, {}, response=response, **remarks)

    def doa(self, y: np.ndarray, array: Array, count: int, /, **options: Any) -> DoaEstimate:
        shape = (len(y), check_count("num_sources", count), *[2] * (array.dimensions > 1))
        angles, remarks = self._gather(lambda at: own_copy((y[at], array, count)), options, shape)
        widest = np.array([360, 90] if array.dimensions == 3 else 90)
        if angles.dtype.kind == "c" or (np.abs(angles) > widest).any():
            raise ValueError(
                "it must return real degrees from broadside, between -90 and 90. Only an azimuth "
                "in space goes all round."
            )
        return replace(DoaEstimate.of(angles), warnings=remarks["warnings"])

    def _gather(
        self,
        arguments: Callable[[Any], tuple[Any, ...]],
        options: dict[str, Any],
        shape: tuple[int, ...],
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The results; and what flexlib's own result objects, or warnings, say of each trial."""
        results, doubts, forecasts = [], list_warnings(shape[0], {}), np.full(shape[0], np.nan)
        for at in [slice(None)] if self.algorithm.batched else range(shape[0]):
            own = {name: self._value(name, options[name], at) for name in self.keywords}
            with (
                nullcontext() if isinstance(at, slice) else blaming_trial(at),
                caught_warnings() as issued,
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

    def _value(self, name: str, value: Any, trials: int | slice) -> Any:
        per_trial = name in PER_TRIAL_OPTIONS and name not in self.algorithm.options
        return own_copy(value[trials] if per_trial else value)

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        # flexlib's own result objects are unwrapped, so a method may just pass one on.
        if self.algorithm.kind == "doa":
            result = _padded_angles(
                returned, shape, is_planar=len(shape) - self.algorithm.batched == 2
            )
        elif self.frequencies is not None and isinstance(returned, ChannelEstimate):
            result = returned.at(self.frequencies)
        else:
            result = np.array(as_numbers("its result", getattr(returned, "channel", returned)))
        if result.shape != shape:
            mend = (
                " The scenario is wideband: return (subcarriers, ports, users) at the frequencies "
                "that `needs: [frequencies]` gives, or the whole result of estimate_channel."
            )
            raise ValueError(
                f"it returned the shape {result.shape}, and {shape} is expected of a "
                f"{self.algorithm.kind} method with batched: {str(self.algorithm.batched).lower()}."
                + ("" if self.frequencies is None else mend)
            )
        return result


def _padded_angles(returned: Any, shape: tuple[int, ...], is_planar: bool) -> np.ndarray:
    """With NaN for each source that is missing; on a plane, as pairs."""
    parts = [getattr(returned, "angles_deg", returned)]
    if is_planar:
        if getattr(returned, "elevations_deg", None) is not None:
            returned = (returned.angles_deg, returned.elevations_deg)
        if (
            not isinstance(returned, tuple)
            or len(returned) != 2
            or np.shape(returned[0]) != np.shape(returned[1])
        ):
            raise ValueError(
                "on a plane it must return the tuple (angles_deg, elevations_deg), of equal shapes."
            )
        parts, shape = list(returned), shape[:-1]
    angles = np.array([as_numbers("its result", part) for part in parts])
    if angles.ndim == len(shape) + 1 and angles.shape[-1] < shape[-1]:
        misses = np.full((*angles.shape[:-1], shape[-1] - angles.shape[-1]), np.nan)
        angles = np.concatenate([angles, misses], axis=-1)
    return np.moveaxis(angles, 0, -1) if is_planar else angles[0]

"""A user's own function, as a method like the built-in ones."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.channel.methods import PER_TRIAL_OPTIONS
from flexlib.channel.result import ChannelEstimate, FrequencyResponse
from flexlib.doa.result import DoaEstimate
from flexlib.experiments.study.copies import CopyingProbe, own_copy
from flexlib.experiments.study.needs import PRIOR
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Algorithm
from flexlib.experiments.study.returned_models import ReturnedModels, estimates_with_models
from flexlib.frame.blocks import Block
from flexlib.io.user_code import split_reference
from flexlib.simulation.trials import Probe
from flexlib.support.batching import blaming_trial
from flexlib.support.checks import as_numbers, check_count
from flexlib.support.coded_warnings import caught_warnings, list_warnings
from flexlib.support.method import Method

# The positional arguments of a user's function of each kind.
_ARGUMENTS = {
    "doa": ("y", "array", "num_sources"),
    "channel": ("blocks", "array"),
    "adaptive": ("probe", "array"),
}
# The trials of one call: a slice for a whole batch, or the index of a single trial.
_Trials = int | slice
# The option under which a user's method is run with a `CallLog`.
CALL_LOG = "call log"
# A function that names this keyword gets the transmitter's array, or None if there is none.
TRANSMIT_ARRAY = "transmit_array"


@dataclass
class CallLog:
    """What each call of a user's function has `returned` on one frame of a batch.

    All frames take the same calls, so each gets what the same call returned in the frame `before`.
    """

    before: list[Any] | None = None
    returned: list[Any] = field(default_factory=list)

    def next_prior(self) -> Any:
        """Return the prior of the next call, which is None in the first frame."""
        return None if self.before is None else self.before[len(self.returned)]


def user_method(algorithm: Algorithm, code: OwnCode, frequencies: np.ndarray | None) -> Method:
    """Return the entry for a user's function, once its signature is known to fit the `algorithm`.

    With a step to train, each option and need goes to each of the two functions that names it.
    `frequencies` are the subcarriers at which it must return the channel, or None if narrowband.
    """
    file = algorithm.files[0]
    _, function_name = split_reference(algorithm.method)
    function = code.function(file, function_name)
    arguments = _ARGUMENTS[algorithm.kind]
    keywords = {*algorithm.options, *algorithm.needs}
    if algorithm.kind == "doa":
        keywords.discard("num_sources")  # It is a positional argument.

    inputs = _inputs_of(function) if algorithm.kind == "channel" else set()
    keywords |= inputs

    train = None
    if algorithm.train:
        fit = code.function(file, algorithm.train)
        of_a_trial = {PRIOR} if algorithm.reuses else set()
        training_keywords = {name for name in keywords - of_a_trial if takes(fit, name)}
        training_keywords = training_keywords - inputs | _inputs_of(fit)
        _check_call(fit, ("array",), training_keywords, "A step to train")
        only_for_training = {name for name in training_keywords if not takes(function, name)}
        keywords = (keywords - only_for_training) | {"model"}
        train = partial(_train, fit, training_keywords)
    _check_call(function, arguments, keywords, f"A method of the kind {algorithm.kind}")

    adapter = _MethodAdapter(function, algorithm, keywords, frequencies)
    return Method(
        name=algorithm.method,
        summary=algorithm.label,
        kind=algorithm.kind,
        function=getattr(adapter, algorithm.kind),
        needs=(*algorithm.needs, *inputs),
        uses_data=algorithm.uses_data,
        wideband=algorithm.kind != "doa",
        train=train,
    )


def takes(function: Callable[..., Any], keyword: str) -> bool:
    """Tell whether a `function` has a parameter of this name, or takes any keyword."""
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return keyword in parameters or takes_any


def _inputs_of(function: Callable[..., Any]) -> set[str]:
    """Return the keywords that a `function` gets just by naming them."""
    return {TRANSMIT_ARRAY} & inspect.signature(function).parameters.keys()


def _train(fit: Callable[..., Any], names: set[str], array: Array, /, **keywords: Any) -> Any:
    """Return the model that a user's `fit` makes from copies of the `keywords` of these `names`."""
    return fit(own_copy(array), **{name: own_copy(keywords.get(name)) for name in names})


def _check_call(
    function: Callable[..., Any], arguments: tuple[str, ...], keywords: set[str], role: str
) -> None:
    """Refuse a `function` that cannot be called so. `role` names it in the message."""
    try:
        inspect.signature(function).bind(*arguments, **dict.fromkeys(keywords))
    except TypeError as error:
        raise ValueError(
            f"{getattr(function, '__name__', function)} cannot be called with these options "
            f"({error}). {role} takes ({', '.join(arguments)}), then its options and its needs as "
            "keywords."
        ) from None


class _BatchResults(NamedTuple):
    """What a user's function gave for B trials.

    `values` (B, ...) are its channels or angles. `warnings` (B,) holds each trial's messages, and
    `expected_nmse` (B,) its forecast, which is NaN unless it returned a result object of flexlib's.
    `estimates` (B,) holds those objects that have a model.
    """

    values: np.ndarray
    warnings: np.ndarray
    expected_nmse: np.ndarray
    estimates: np.ndarray


class _MethodAdapter:
    """Calls a user's function on a batch or on one trial at a time, and checks what comes back.

    `channel`, `adaptive` and `doa` have the signatures of the built-in methods of those kinds.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        algorithm: Algorithm,
        keywords: set[str],
        frequencies: np.ndarray | None,
    ) -> None:
        self.function = function
        self.algorithm = algorithm
        self.keywords = keywords
        self.frequencies = frequencies

    def channel(self, blocks: list[Block], array: Array, /, **options: Any) -> ChannelEstimate:
        """Return the channel that the function estimates from the `blocks` of a batch."""

        def arguments_for(trials: _Trials) -> tuple[Any, ...]:
            return own_copy(([block[trials] for block in blocks], array))

        num_trials = len(blocks[0].received_pilots)
        transmit_array = None if blocks[0].transmit_ports is None else options[TRANSMIT_ARRAY]
        num_columns = len(blocks[0].pilots if transmit_array is None else transmit_array)
        shape = self._channel_shape(num_trials, len(array), num_columns)
        return self._as_estimate(self._run(arguments_for, options, shape), array, transmit_array)

    def adaptive(self, probe: Probe, array: Array, /, **options: Any) -> ChannelEstimate:
        """Return the channel that the function estimates by probing one trial."""

        def arguments_for(_: _Trials) -> tuple[Any, ...]:
            return CopyingProbe(probe), own_copy(array)

        shape = self._channel_shape(1, len(array), probe.num_users)
        return self._as_estimate(self._run(arguments_for, options, shape), array)

    def doa(self, y: np.ndarray, array: Array, num_sources: int, /, **options: Any) -> DoaEstimate:
        """Return the directions that the function finds in the snapshots `y` (B, M, T)."""

        def arguments_for(trials: _Trials) -> tuple[Any, ...]:
            return own_copy((y[trials], array, num_sources))

        shape: tuple[int, ...] = (len(y), check_count("num_sources", num_sources))
        if array.dimensions > 1:
            shape = (*shape, 2)  # An azimuth and an elevation.
        results = self._run(arguments_for, options, shape)
        angles = results.values
        largest_deg = np.array([360, 90] if array.dimensions == 3 else 90)
        if angles.dtype.kind == "c" or (np.abs(angles) > largest_deg).any():
            raise ValueError(
                "it must return real degrees from broadside, between -90 and 90. Only an azimuth "
                "in space goes all round."
            )
        return replace(DoaEstimate.of(angles), warnings=results.warnings)

    def _channel_shape(self, num_trials: int, num_ports: int, num_users: int) -> tuple[int, ...]:
        """Return the shape of a batch's channel, which has an axis of subcarriers if wideband."""
        if self.frequencies is None:
            return (num_trials, num_ports, num_users)
        return (num_trials, len(self.frequencies), num_ports, num_users)

    def _as_estimate(
        self, results: _BatchResults, array: Array, transmit_array: Array | None = None
    ) -> ChannelEstimate:
        """Make an estimate of the returned channels, which is linear between the subcarriers."""
        if not np.isfinite(results.values).all():
            raise ValueError("it returned NaN or infinity. Return 0 where the channel is unknown.")
        channel = results.values.astype(complex, copy=False)
        response = None
        if self.frequencies is None:
            model = ReturnedModels(
                results.estimates, channel[:, None], array, (0.0,), transmit_array
            )
        else:
            order = np.argsort(self.frequencies)
            knots = self.frequencies[order]
            response = FrequencyResponse.linear(knots, channel[:, order])
            model = ReturnedModels(results.estimates, response.values, array, tuple(knots.tolist()))
            channel = response.at(np.zeros(1))[:, 0]
        return ChannelEstimate.without_paths(
            channel,
            {},
            response=response,
            warnings=results.warnings,
            expected_nmse=results.expected_nmse,
            model=model,
            array=array,
        )

    def _run(
        self,
        arguments_for: Callable[[_Trials], tuple[Any, ...]],
        options: dict[str, Any],
        shape: tuple[int, ...],
    ) -> _BatchResults:
        """Call the function for all trials of a batch, whose values must have this `shape`.

        `arguments_for` returns the positional arguments for the trials of one call.
        """
        num_trials = shape[0]
        is_batched = self.algorithm.batched
        calls: list[_Trials] = [slice(None)] if is_batched else list(range(num_trials))
        shape_of_call = shape if is_batched else shape[1:]

        values = []
        warnings = list_warnings(num_trials, {})
        forecasts = np.full(num_trials, np.nan)
        estimates = np.full(num_trials, None)
        options = {TRANSMIT_ARRAY: None} | self.algorithm.options | options
        log = options.get(CALL_LOG)
        for trials in calls:
            if log is not None:
                options = options | {PRIOR: log.next_prior()}
            keywords = {name: self._keyword(name, options[name], trials) for name in self.keywords}
            blame = nullcontext() if isinstance(trials, slice) else blaming_trial(trials)
            with blame, caught_warnings() as issued:
                returned = self.function(*arguments_for(trials), **keywords)
                values.append(self._checked_values(returned, shape_of_call))
            if log is not None:  # A copy, as the function may write to the same object again.
                log.returned.append(own_copy(returned))

            # In a batch, only a result object of flexlib's says which trials a warning is about.
            warnings_by_trial = getattr(returned, "warnings", None)
            if is_batched and warnings_by_trial is not None:
                warnings[trials] = warnings_by_trial
            else:
                warnings[trials] = "".join(f"{message}\n" for message in dict.fromkeys(issued))
            forecast = getattr(returned, "expected_nmse", None)
            if forecast is not None:
                forecasts[trials] = forecast
            estimates[trials] = estimates_with_models(returned, trials)
        return _BatchResults(np.reshape(values, shape), warnings, forecasts, estimates)

    def _keyword(self, name: str, value: Any, trials: _Trials) -> Any:
        """Return a copy of a keyword's `value`, cut to the `trials` if each has its own."""
        is_per_trial = name in PER_TRIAL_OPTIONS and name not in self.algorithm.options
        return own_copy(value[trials] if is_per_trial else value)

    def _checked_values(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Return the angles or the channel that a call has `returned`, if they have this `shape`.

        flexlib's own result objects are unwrapped, so a method may just pass one on.
        """
        is_batched = self.algorithm.batched
        if self.algorithm.kind == "doa":
            shape_of_trial = shape[1:] if is_batched else shape
            has_elevations = len(shape_of_trial) == 2
            values = _padded_angles(returned, shape, has_elevations)
        elif self.frequencies is not None and isinstance(returned, ChannelEstimate):
            values = returned.at(self.frequencies)
        else:
            values = np.array(as_numbers("its result", getattr(returned, "channel", returned)))
        if values.shape == shape:
            return values

        message = (
            f"it returned the shape {values.shape}, and {shape} is expected of a "
            f"{self.algorithm.kind} method with batched: {str(is_batched).lower()}."
        )
        if self.frequencies is not None:
            message += (
                " The scenario is wideband: return (subcarriers, ports, users) at the frequencies "
                "that `needs: [frequencies]` gives, or the whole result of estimate_channel."
            )
        raise ValueError(message)


def _padded_angles(returned: Any, shape: tuple[int, ...], has_elevations: bool) -> np.ndarray:
    """Return the angles that a DOA function has `returned`, with NaN for each missing source.

    The expected `shape` is (..., sources), or (..., sources, 2) if it `has_elevations`.
    """
    if not has_elevations:
        return _padded(getattr(returned, "angles_deg", returned), shape)
    if getattr(returned, "elevations_deg", None) is not None:
        returned = (returned.angles_deg, returned.elevations_deg)
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    if not is_pair or np.shape(returned[0]) != np.shape(returned[1]):
        raise ValueError(
            "on a plane it must return the tuple (angles_deg, elevations_deg), of equal shapes."
        )
    return np.stack([_padded(angles, shape[:-1]) for angles in returned], axis=-1)


def _padded(returned_angles: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the angles as a new array, with NaN appended if there are fewer than in `shape`."""
    angles = np.array(as_numbers("its result", returned_angles))
    if angles.ndim != len(shape) or angles.shape[-1] >= shape[-1]:
        return angles
    missing = np.full((*angles.shape[:-1], shape[-1] - angles.shape[-1]), np.nan)
    return np.concatenate([angles, missing], axis=-1)

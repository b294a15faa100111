"""A user's own function, as a metric like the built-in ones."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from flexlib.channel.result import ChannelEstimate
from flexlib.experiments.study.copies import own_copy
from flexlib.experiments.study.own_code import OwnCode
from flexlib.io.user_code import split_reference
from flexlib.metrics.measures import Metric
from flexlib.simulation.trials import Simulation, one_trial
from flexlib.support.batching import blaming_trial, map_arrays


def user_metric(reference: str, options: dict[str, Any], code: OwnCode) -> Metric:
    """Return a metric that calls the user's FILE:FUNCTION on each trial of a batch.

    The function gets copies of its arguments, so it cannot change what other metrics see.
    """
    file, name = split_reference(reference)
    function = code.function(file, name)
    _check_signature(name, function, options)

    def score_trial(estimate: ChannelEstimate, truth: Simulation, index: int) -> float:
        """Return the score of the trial at `index` of a batch."""
        trial_estimate = map_arrays(estimate, lambda values: np.array(values[index]))
        trial_truth = one_trial(truth, index)
        try:
            value = function(own_copy(trial_estimate), own_copy(trial_truth), **own_copy(options))
        except Exception as error:
            raise ValueError(f"the metric {name} raised {type(error).__name__}: {error}") from error
        return _check_score(name, value)

    def score_batch(estimate: ChannelEstimate, truth: Simulation) -> np.ndarray:
        """Return the scores (B,) of a batch. An error names the trial that raised it."""
        scores = np.empty(len(truth.channel))
        for index in range(len(scores)):
            with blaming_trial(index):
                scores[index] = score_trial(estimate, truth, index)
        return scores

    return Metric(label=name, function=score_batch)


def _check_signature(name: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Refuse a `function` that cannot be called as ``function(estimate, truth, **options)``."""
    try:
        inspect.signature(function).bind("estimate", "truth", **options)
    except TypeError as error:
        raise ValueError(
            f"the metric {name} must take (estimate, truth), then its options as keywords: {error}."
        ) from None


def _check_score(name: str, value: Any) -> float:
    """Return the `value` of the metric `name` as a float, unless it is not one real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, Real | np.bool_) or np.isnan(float(value)):
        raise ValueError(f"the metric {name} must return one real number, not {value!r:.80}.")
    return float(value)

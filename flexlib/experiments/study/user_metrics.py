"""A user's own function, as a metric like the built-in ones."""

import inspect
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
    file, name = split_reference(reference)
    function = code.function(file, name)
    try:
        inspect.signature(function).bind("estimate", "truth", **options)
    except TypeError as error:
        raise ValueError(
            f"the metric {name} must take (estimate, truth), then its options as keywords: {error}."
        ) from None

    def score_one(estimate: ChannelEstimate, truth: Simulation, index: int) -> float:
        own = map_arrays(estimate, lambda values: np.array(values[index]))
        try:
            value = function(own_copy(own), own_copy(one_trial(truth, index)), **own_copy(options))
        except Exception as error:
            raise ValueError(f"the metric {name} raised {type(error).__name__}: {error}") from error
        value = value[()] if isinstance(value, np.ndarray) else value
        if not isinstance(value, Real | np.bool_) or np.isnan(float(value)):
            raise ValueError(f"the metric {name} must return one real number, not {value!r:.80}.")
        return float(value)

    def score(estimate: ChannelEstimate, truth: Simulation) -> np.ndarray:
        values = np.empty(len(truth.channel))
        for index in range(len(values)):
            with blaming_trial(index):
                values[index] = score_one(estimate, truth, index)
        return values

    return Metric(label=name, function=score)

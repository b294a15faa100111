"""The methods, metrics, scenarios and data files that the names in a plan stand for."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Algorithm, Plan, Series, as_stored, locate
from flexlib.experiments.study.user_methods import user_method
from flexlib.experiments.study.user_metrics import user_metric
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics import METRICS
from flexlib.metrics.measures import Metric
from flexlib.metrics.receiver import QUALIFIERS
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import Scenario, model_name
from flexlib.support.checks import check_name
from flexlib.support.method import Method, keyword_options


def method_of(algorithm: Algorithm, code: OwnCode, frequencies: np.ndarray | None = None) -> Method:
    """Return the built-in method or the user's function that an `algorithm` runs.

    A user's method must return the channel at the scenario's `frequencies`, if it has any.
    """
    if algorithm.files:
        return user_method(algorithm, code, frequencies)
    return METHODS[algorithm.method]


def metric_of(reference: str, options: dict[str, Any], code: OwnCode) -> Metric:
    """Return the metric of a built-in name or a user's FILE:FUNCTION, with its `options` bound."""
    if names_a_file(reference):
        return user_metric(reference, options, code)
    metric = METRICS.find(reference)
    for option in options:
        check_name(f"option of {reference}", option, keyword_options(metric.function))
    label = metric.label_with(options)
    return replace(metric, label=label, function=partial(metric.function, **options))


def receiver_options(series: Series) -> dict[str, dict[str, Any]]:
    """Return, by column, the options of the `Receiver` of each metric that sets one up."""
    return {
        column: {name: series.metric_options.get(column, {}).get(name) for name in QUALIFIERS}
        for column, reference in series.metrics.items()
        if reference in METRICS and QUALIFIERS.keys() <= METRICS[reference].qualifiers.keys()
    }


def scenario_of(parameters: dict[str, Any], store_root: Path) -> Scenario:
    """Return the scenario of a series' `parameters`, which name files relative to the store."""
    located = dict(parameters)
    for key in file_keys(parameters):
        located[key] = locate(store_root, parameters[key])
    channel = parameters.get("channel", "")
    if names_a_file(channel):
        file, function = split_reference(channel)
        located["channel"] = f"{locate(store_root, file)}:{function}"
    return Scenario(**located)


def file_keys(parameters: dict[str, Any]) -> list[str]:
    """Return the keys among a scenario's `parameters` that name a data file."""
    model = CHANNEL_MODELS.find(model_name(parameters))
    return [key for key in model.files if parameters.get(key) is not None]


def file_readers(plan: Plan) -> dict[str, dict[str, Any]]:
    """Return, for the store's copy of each data file, the parameters of a series that reads it."""
    readers = {}
    for series in plan.series:
        for key in file_keys(series.parameters):
            copy = series.parameters[key]
            readers[copy] = series.parameters
    return readers


def given_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the `parameters` that are not at their default.

    A default is part of flexlib's code, and no input of the user's.
    """
    model_defaults = CHANNEL_MODELS.find(model_name(parameters)).defaults
    given = {}
    for key, value in parameters.items():
        default = model_defaults.get(key, getattr(Scenario, key, None))
        if value != as_stored(default):
            given[key] = value
    return given

"""From the names in a plan to the things that they stand for."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Algorithm, Plan, as_stored, locate
from flexlib.experiments.study.user_methods import user_method
from flexlib.experiments.study.user_metrics import user_metric
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics import METRICS
from flexlib.metrics.measures import Metric
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.scenario import Scenario, model_name
from flexlib.support.checks import check_name
from flexlib.support.method import Method, keyword_options


def method_of(algorithm: Algorithm, code: OwnCode, frequencies: np.ndarray | None = None) -> Method:
    """A user's method must return the channel at the scenario's `frequencies`, if it has any."""
    if algorithm.files:
        return user_method(algorithm, code, frequencies)
    return METHODS[algorithm.method]


def metric_of(reference: str, options: dict[str, Any], code: OwnCode) -> Metric:
    if names_a_file(reference):
        return user_metric(reference, options, code)
    metric = METRICS.find(reference)
    for option in options:
        check_name(f"option of {reference}", option, keyword_options(metric.function))
    qualifier = metric.qualifier.format(**(metric.function.__kwdefaults__ or {}) | options)
    label = metric.label + qualifier.replace("-", "−")
    return replace(metric, label=label, function=partial(metric.function, **options))


def file_keys(parameters: dict[str, Any]) -> list[str]:
    """The keys among a scenario's `parameters` that name a data file."""
    model = CHANNEL_MODELS.find(model_name(parameters))
    return [key for key in model.files if parameters.get(key) is not None]


def file_readers(plan: Plan) -> dict[str, dict[str, Any]]:
    """For each copy of a data file, the parameters of a scenario that reads it."""
    every = (series.parameters for series in plan.series)
    return {parameters[key]: parameters for parameters in every for key in file_keys(parameters)}


def scenario_of(parameters: dict[str, Any], store_root: Path) -> Scenario:
    files = {key: locate(store_root, parameters[key]) for key in file_keys(parameters)}
    if names_a_file(channel := parameters.get("channel", "")):
        file, function = split_reference(channel)
        return Scenario(**{**parameters, "channel": f"{locate(store_root, file)}:{function}"})
    return Scenario(**{**parameters, **files})


def given_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that are not at their default. Defaults are flexlib's code, not the user's input."""
    own = CHANNEL_MODELS.find(model_name(parameters)).defaults
    defaults = {key: own.get(key, getattr(Scenario, key, None)) for key in parameters}
    return {key: value for key, value in parameters.items() if value != as_stored(defaults[key])}

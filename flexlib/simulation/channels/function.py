"""Channels from a user's own function, named as FILE.py:FUNCTION."""

import copy
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.user_code import load_function, split_reference
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_places_and_gains
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import blaming_trial
from flexlib.support.checks import as_numbers


def _function(scenario: Scenario) -> Callable[..., Any]:
    file, name = split_reference(scenario.channel)
    if not Path(file).is_file():
        raise ValueError(f"channel: there is no file {file}.")
    return load_function(Path(file).absolute(), name)


def _keywords(scenario: Scenario) -> dict[str, Any]:
    frequencies = {"frequencies": scenario.frequencies} if scenario.is_wideband else {}
    return {**scenario.channel_options, **frequencies}


def _check(scenario: Scenario) -> dict[str, Any]:
    function = _function(scenario)
    try:
        inspect.signature(function).bind("rng", "array", "num_users", **_keywords(scenario))
    except TypeError as error:
        more = "frequencies and " if scenario.is_wideband else ""
        raise ValueError(
            f"the channel {function.__name__} must take (rng, array, num_users), then {more}"
            f"channel_options as keywords: {error}."
        ) from None
    return {}


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    function, array, num_users = _function(scenario), scenario.array, scenario.num_users
    powers = draw_places_and_gains(scenario, generators, num_users)[1]
    name, matrices = f"the channel {function.__name__}", []
    shape = (*[scenario.num_subcarriers] * scenario.is_wideband, len(array), num_users)
    for trial, generator in enumerate(generators):
        with blaming_trial(trial):
            # Copies, so that what it does to them reaches no other trial.
            own_array, options = copy.deepcopy((array, _keywords(scenario)))
            try:
                drawn = function(generator, own_array, num_users, **options)
            except Exception as error:
                raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error
            matrix = as_numbers(f"the result of {name}", drawn)
            matrix = matrix[..., None] if matrix.shape == shape[:-1] else matrix
            if matrix.shape != shape or not np.isfinite(matrix).all() or not matrix.any():
                raise ValueError(
                    f"{name} must return finite numbers, not all zero, of the shape "
                    f"{shape}. It gave the shape {np.shape(drawn)}."
                )
            matrices.append(matrix.astype(complex))
    return Paths.of_matrix(np.array(matrices), powers)


MODEL = ChannelModel(draw=_draw, keys={"channel_options": {}}, check=_check, has_paths=False)

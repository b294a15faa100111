"""Channels from a user's own function, named as FILE.py:FUNCTION."""

import copy
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.io.user_code import load_function, split_reference
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers
from flexlib.simulation.keys import Key
from flexlib.simulation.random_streams import Generators
from flexlib.simulation.scenario import Scenario
from flexlib.support.batching import blaming_trial
from flexlib.support.checks import as_numbers


def _load(scenario: Scenario) -> Callable[..., Any]:
    """Return the function that the key `channel` names."""
    file, name = split_reference(scenario.channel)
    if not Path(file).is_file():
        raise ValueError(f"channel: there is no file {file}.")
    return load_function(Path(file).absolute(), name)


def _keywords(scenario: Scenario) -> dict[str, Any]:
    """Return the function's keywords: the `channel_options`, and for OFDM the `frequencies`."""
    keywords = {**scenario.channel_options}
    if scenario.is_wideband:
        keywords["frequencies"] = scenario.frequencies
    return keywords


def _check(scenario: Scenario) -> dict[str, Any]:
    """Check that the function takes the arguments that it will get."""
    function = _load(scenario)
    try:
        inspect.signature(function).bind("rng", "array", "num_users", **_keywords(scenario))
    except TypeError as error:
        frequencies_and = "frequencies and " if scenario.is_wideband else ""
        raise ValueError(
            f"the channel {function.__name__} must take (rng, array, num_users), then "
            f"{frequencies_and}channel_options as keywords: {error}."
        ) from None
    return {}


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    """Call the function once for each trial, and scale its users to their drawn powers."""
    function = _load(scenario)
    name = f"the channel {function.__name__}"
    powers = draw_user_powers(scenario, generators)
    array = scenario.array
    keywords = _keywords(scenario)
    shape: tuple[int, ...] = (len(array), scenario.num_users)
    if scenario.is_wideband:
        shape = (scenario.num_subcarriers, *shape)
    matrices = []
    for trial, generator in enumerate(generators):
        with blaming_trial(trial):
            # It gets copies, so that what it does to them reaches no other trial.
            array_copy, keywords_copy = copy.deepcopy((array, keywords))
            try:
                result = function(generator, array_copy, scenario.num_users, **keywords_copy)
            except Exception as error:
                raise ValueError(f"{name} raised {type(error).__name__}: {error}") from error
            matrices.append(_check_result(name, result, shape))
    return Paths.of_matrix(np.array(matrices), powers)


def _check_result(name: str, result: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the `result` as a complex array of this `shape`. One user needs no axis of users."""
    matrix = as_numbers(f"the result of {name}", result)
    if matrix.shape == shape[:-1]:
        matrix = matrix[..., None]
    if matrix.shape != shape or not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError(
            f"{name} must return finite numbers, not all zero, of the shape "
            f"{shape}. It gave the shape {np.shape(result)}."
        )
    return matrix.astype(complex)


MODEL = ChannelModel(
    draw=_draw,
    keys={"channel_options": Key({}, "Options of the channel")},
    check=_check,
    has_paths=False,
)

"""Gaussian channels with a given covariance between the ports: a named one, or a user's file."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.geometry import Array
from flexlib.fitting.gaussian import check_covariance_size
from flexlib.io.containers import existing_file
from flexlib.io.square_matrices import read_square_matrix
from flexlib.simulation.channel_models import ChannelModel, Paths, draw_user_powers
from flexlib.simulation.correlation import (
    CovarianceFactor,
    block_covariance,
    jakes_covariance,
    sinc_covariance,
)
from flexlib.simulation.keys import Key, given_num_ports, is_file_name
from flexlib.simulation.random_streams import Generators, draw_gaussian
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import check_number, check_positive

_NAMES = ("jakes", "sinc", "block")
# The μ² with which the block model's authors fit the outage of slow FAMA.
_BLOCK_CORRELATION = 0.97


def _factor(scenario: Scenario) -> CovarianceFactor:
    """Return the factor of the scenario's covariance. A file is read again only if it changed."""
    if scenario.correlation in _NAMES:
        return _named_factor(scenario.array, scenario.correlation, scenario.block_correlation)
    file = existing_file(scenario.correlation)
    status = file.stat()
    version = (status.st_ino, status.st_ctime_ns, status.st_size)
    return _file_factor(file, scenario.correlation_variable, version)


@lru_cache(maxsize=4)
def _named_factor(array: Array, name: str, block_correlation: float) -> CovarianceFactor:
    check_covariance_size(len(array), len(array))
    if name == "block":
        covariance = block_covariance(array, block_correlation)
    else:
        covariance = jakes_covariance(array) if name == "jakes" else sinc_covariance(array)
    return CovarianceFactor.of(covariance, f"correlation: {name}")


@lru_cache(maxsize=4)
def _file_factor(file: Path, variable: str | None, _version: object) -> CovarianceFactor:
    """Read and factor a file's matrix. `_version` only keys the cache."""
    matrix = read_square_matrix(file, variable, "correlation_variable")
    check_covariance_size(*matrix.shape)
    return CovarianceFactor.of(matrix, f"the matrix in {file}")


def _check_named(scenario: Scenario) -> dict[str, Any]:
    """Check the correlation's name. By default it is that of the channel model "jakes"."""
    _refuse_subcarriers(scenario)
    name = scenario.correlation
    if name is None:
        name = "jakes" if scenario.dimensions == 1 else "sinc"
    if not isinstance(name, str) or name not in _NAMES:
        given = repr(name) if isinstance(name, str) else f"a value of type {type(name).__name__}"
        raise ValueError(
            f"correlation must be {', '.join(_NAMES)} or the name of a file with a matrix, such as "
            f"R.npy, not {given}."
        )
    if name != "block" and scenario.block_correlation != _BLOCK_CORRELATION:
        raise ValueError(f"block_correlation has no effect with correlation: {name}. Drop it.")
    return {"correlation": name}


def _check_file(scenario: Scenario) -> dict[str, Any]:
    """Check the file's matrix, and return the number of ports that it settles."""
    _refuse_subcarriers(scenario)
    if not is_file_name(scenario.correlation):
        raise ValueError("correlation must name a file with a matrix, such as R.npy.")
    size = len(_factor(scenario).modes)
    num_ports = given_num_ports(scenario)
    if num_ports not in (None, size):
        raise ValueError(
            f"the matrix in {scenario.correlation} is {size} by {size}, and the scenario has "
            f"{num_ports} ports. It needs a row and a column for each port."
        )
    return {"correlation": str(scenario.correlation), "num_ports": size}


def _refuse_subcarriers(scenario: Scenario) -> None:
    if scenario.is_wideband:
        raise ValueError(
            "channel: correlated is narrowband, as a covariance of the ports has no delays. Drop "
            "num_subcarriers, or use channel: jakes."
        )


def _check_block_correlation(name: str, value: Any) -> float:
    return check_number(name, check_positive(name, value), 0, 1)


def _draw(scenario: Scenario, generators: Generators) -> Paths:
    return _fade(scenario, generators, draw_user_powers(scenario, generators))


def _fade(scenario: Scenario, generators: Generators, powers: np.ndarray) -> Paths:
    """Draw the channels of users with these `powers` (trials, users)."""
    white = draw_gaussian(generators, (scenario.num_ports, scenario.num_users))
    return Paths.of_matrix(_factor(scenario).correlate(white), powers)


_CORRELATION = Key(None, "Correlation of the ports")

MODEL = ChannelModel(
    draw=_draw,
    keys={
        "correlation": _CORRELATION,
        "block_correlation": Key(
            _BLOCK_CORRELATION, "Correlation within a block of ports", "", _check_block_correlation
        ),
    },
    check=_check_named,
    covariance=lambda scenario: _factor(scenario).covariance(),
    has_paths=False,
    draw_again=lambda scenario, generators, last: _fade(scenario, generators, last.powers),
)
FILE_MODEL = replace(
    MODEL,
    keys={
        "correlation": _CORRELATION,
        "correlation_variable": Key(None, "Variable of the correlation's file"),
    },
    files=("correlation",),
    check=_check_file,
)

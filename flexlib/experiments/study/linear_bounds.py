"""The LMMSE error with the true covariance, as entries of a study."""

import numpy as np

from flexlib.channel.blocks import at_visited
from flexlib.fitting.gaussian import GaussianChannel, check_covariance_size
from flexlib.simulation.scenario import IMPAIRMENTS, Scenario
from flexlib.simulation.trials import Simulation
from flexlib.support.batching import abs2
from flexlib.support.method import Method


def _errors(truth: Simulation, scenario: Scenario) -> dict[str, np.ndarray]:
    """Each user's own power is known too. Symbols count as orthogonal between the users."""
    if scenario.model.covariance is None:
        raise ValueError(
            f"this bound needs a covariance in closed form, which {scenario.model_name} lacks. "
            "For a few paths, use crb-known-symbols."
        )
    if impaired := [name for name in IMPAIRMENTS if getattr(scenario, name)]:
        raise ValueError(f"bounds hold for the ideal model only, and {impaired[0]} is set.")
    assert truth.powers is not None
    check_covariance_size(len(truth.array), len(truth.array))
    covariance, count = scenario.model.covariance(scenario), len(truth.channel)
    errors = np.empty(truth.channel.shape)
    groups = [slice(t, t + 1) for t in range(count)] if scenario.ports_vary else [slice(None)]
    for trials in groups:
        symbols = np.zeros(len(truth.array))
        for block in (block[trials] for block in truth.blocks):
            length = block.pilots.shape[1] + (0 if block.data is None else block.data.shape[2])
            symbols[list(block.ports)] += length
        visited = np.flatnonzero(symbols)
        model = GaussianChannel(truth.array, covariance, visited, symbols[visited])
        for user, power in enumerate(truth.powers[trials].T):
            channel, noise = truth.channel[trials, :, user], truth.noise_variance[trials]
            errors[trials, :, user] = model.errors_on(channel, noise, power)
    active, powers = (at_visited(x, truth.blocks) for x in (errors, abs2(truth.channel)))
    return {
        "nmse": errors.sum(axis=(1, 2)) / abs2(truth.channel).sum(axis=(1, 2)),
        "nmse_active": active.sum(axis=(1, 2)) / powers.sum(axis=(1, 2)),
    }


def _entry(name: str, summary: str, uses_data: bool) -> Method:
    requires = "a channel model with a covariance in closed form, and an ideal radio"
    return Method(
        name=name,
        summary=summary,
        kind="bound",
        function=_errors,
        requires=requires,
        uses_data=uses_data,
    )


PILOTS = _entry("lmmse-bound", "LMMSE with the true covariance, from the pilots", False)
KNOWN_SYMBOLS = _entry("lmmse-known-symbols", "the same, if every symbol were known", True)

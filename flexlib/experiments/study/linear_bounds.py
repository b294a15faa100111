"""The LMMSE error with the true covariance, as entries of a study.

It also knows each user's power and the noise. With OFDM it knows the covariance over frequency too,
and is exact if all blocks have the same pilots and length. Otherwise it takes their mean pattern.
"""

import numpy as np

from flexlib.experiments.study.energies import sent_energy
from flexlib.fitting.gaussian import GaussianChannel, check_covariance_size
from flexlib.metrics.band import on_visited, over_band
from flexlib.simulation.keys import IMPAIRMENTS
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation
from flexlib.support.batching import abs2
from flexlib.support.method import Method
from flexlib.theory.linear_bound import covariance_root, separable_errors


def _errors(truth: Simulation, scenario: Scenario) -> dict[str, np.ndarray]:
    """Each user's own power is known too. Symbols count as orthogonal between the users."""
    if scenario.model.covariance is None:
        raise ValueError(
            f"this bound needs a covariance in closed form, which {scenario.model_name} lacks. "
            "For a few paths, use crb-known-symbols."
        )
    if impaired := [name for name in IMPAIRMENTS if getattr(scenario, name)]:
        raise ValueError(f"bounds hold for the ideal model only, and {impaired[0]} is set.")
    check_covariance_size(len(truth.array), len(truth.array))
    covariance, count = scenario.model.covariance(scenario), len(truth.channel)
    groups = [slice(t, t + 1) for t in range(count)] if scenario.ports_vary else [slice(None)]
    true = over_band(truth, truth)
    if truth.frequencies is None:
        errors = _over_ports(truth, covariance, groups)[:, None]
    elif scenario.model.frequency_covariance is None:
        raise ValueError(
            "on several subcarriers this bound needs delays that do not depend on the angle, "
            f"which {scenario.model_name} lacks. Use channel: jakes, or drop the bound."
        )
    else:
        check_covariance_size(len(truth.frequencies), len(truth.frequencies))
        over_frequency = scenario.model.frequency_covariance(scenario)
        roots = covariance_root(over_frequency), covariance_root(covariance)
        errors = _over_band(truth, true, roots, groups)
    active, powers = (on_visited(x, truth.blocks) for x in (errors, abs2(true)))
    return {
        "nmse": errors.sum(axis=(1, 2, 3)) / abs2(true).sum(axis=(1, 2, 3)),
        "nmse_active": active.sum(axis=(1, 2, 3)) / powers.sum(axis=(1, 2, 3)),
    }


def _over_ports(truth: Simulation, covariance: np.ndarray, groups: list[slice]) -> np.ndarray:
    assert truth.powers is not None
    errors = np.empty(truth.channel.shape)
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
    return errors


def _over_band(
    truth: Simulation, true: np.ndarray, roots: tuple[np.ndarray, np.ndarray], groups: list[slice]
) -> np.ndarray:
    assert truth.powers is not None and truth.frequencies is not None
    errors = np.empty(true.shape)
    sent = [sent_energy(block, truth.frequencies) for block in truth.blocks]
    for trials in groups:
        energies = np.zeros((true.shape[3], *true.shape[1:3]))
        for block, energy in zip(truth.blocks, sent, strict=True):
            energies[..., list(block[trials].ports)] += energy[..., None]
        for user, power in enumerate(truth.powers[trials].T):
            errors[trials, ..., user] = separable_errors(
                roots, energies[user], true[trials, ..., user], truth.noise_variance[trials], power
            )
    return errors


def _entry(name: str, summary: str, uses_data: bool) -> Method:
    requires = "a channel model with a covariance in closed form, and an ideal radio"
    return Method(
        name=name,
        summary=summary,
        kind="bound",
        function=_errors,
        requires=requires,
        uses_data=uses_data,
        wideband=True,
    )


PILOTS = _entry("lmmse-bound", "LMMSE with the true covariance, from the pilots", False)
KNOWN_SYMBOLS = _entry("lmmse-known-symbols", "the same, if every symbol were known", True)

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


def _bound_columns(truth: Simulation, scenario: Scenario) -> dict[str, np.ndarray]:
    """Return each trial's NMSE (B,), averaged over the noise, at all ports and the visited ones.

    The symbols count as orthogonal between the users.
    """
    covariance = _port_covariance(scenario)
    # Trials that visit the same ports share one filter.
    if scenario.ports_vary:
        groups = [slice(trial, trial + 1) for trial in range(len(truth.channel))]
    else:
        groups = [slice(None)]

    channel = over_band(truth, truth)
    if truth.frequencies is None:
        errors = _narrowband_errors(truth, covariance, groups)[:, None]
    else:
        roots = (covariance_root(_frequency_covariance(scenario)), covariance_root(covariance))
        errors = _wideband_errors(truth, channel, roots, groups)
    powers = abs2(channel)
    visited_errors = on_visited(errors, truth.blocks)
    visited_powers = on_visited(powers, truth.blocks)
    within_trial = (1, 2, 3)
    return {
        "nmse": errors.sum(axis=within_trial) / powers.sum(axis=within_trial),
        "nmse_active": visited_errors.sum(axis=within_trial)
        / visited_powers.sum(axis=within_trial),
    }


def _port_covariance(scenario: Scenario) -> np.ndarray:
    """Return the covariance (N, N) of a user of unit power, or say why the bound does not hold."""
    if scenario.model.covariance is None:
        raise ValueError(
            f"this bound needs a covariance in closed form, which {scenario.model_name} lacks. "
            "For a few paths, use crb-known-symbols."
        )
    impairments = [name for name in IMPAIRMENTS if getattr(scenario, name)]
    if impairments:
        raise ValueError(f"bounds hold for the ideal model only, and {impairments[0]} is set.")
    check_covariance_size(scenario.num_ports, scenario.num_ports)
    return scenario.model.covariance(scenario)


def _frequency_covariance(scenario: Scenario) -> np.ndarray:
    """Return the covariance (F, F) over the subcarriers, or say why the model has none."""
    if scenario.model.frequency_covariance is None:
        raise ValueError(
            "on several subcarriers this bound needs delays that do not depend on the angle, "
            f"which {scenario.model_name} lacks. Use channel: jakes, or drop the bound."
        )
    check_covariance_size(scenario.num_subcarriers, scenario.num_subcarriers)
    return scenario.model.frequency_covariance(scenario)


def _narrowband_errors(
    truth: Simulation, covariance: np.ndarray, groups: list[slice]
) -> np.ndarray:
    """Return the squared errors (B, N, U), for `groups` of trials that visit the same ports."""
    assert truth.powers is not None
    errors = np.empty(truth.channel.shape)
    for trials in groups:
        symbols_at_port = np.zeros(len(truth.array))
        for block in truth.blocks:
            num_data = 0 if block.data is None else block.data.shape[2]
            symbols_at_port[list(block[trials].ports)] += block.pilots.shape[1] + num_data
        visited = np.flatnonzero(symbols_at_port)
        model = GaussianChannel(truth.array, covariance, visited, symbols_at_port[visited])
        noise = truth.noise_variance[trials]
        for user, power in enumerate(truth.powers[trials].T):
            errors[trials, :, user] = model.errors_on(truth.channel[trials, :, user], noise, power)
    return errors


def _wideband_errors(
    truth: Simulation,
    channel: np.ndarray,
    roots: tuple[np.ndarray, np.ndarray],
    groups: list[slice],
) -> np.ndarray:
    """Return the squared errors (B, F, N, U) on the true `channel`, which has that shape too.

    `roots` are those of the covariances over frequency and over the ports. The trials of each of
    the `groups` visit the same ports.
    """
    assert truth.powers is not None and truth.frequencies is not None
    _, num_subcarriers, num_ports, num_users = channel.shape
    errors = np.empty(channel.shape)
    block_energies = [sent_energy(block, truth.frequencies) for block in truth.blocks]
    for trials in groups:
        energies = np.zeros((num_users, num_subcarriers, num_ports))
        for block, energy in zip(truth.blocks, block_energies, strict=True):
            energies[..., list(block[trials].ports)] += energy[..., None]
        noise = truth.noise_variance[trials]
        for user, power in enumerate(truth.powers[trials].T):
            errors[trials, ..., user] = separable_errors(
                roots, energies[user], channel[trials, ..., user], noise, power
            )
    return errors


def _entry(name: str, summary: str, *, uses_data: bool) -> Method:
    """Return the entry of a bound. If it `uses_data`, the data count as known symbols."""
    return Method(
        name=name,
        summary=summary,
        kind="bound",
        function=_bound_columns,
        requires="a channel model with a covariance in closed form, and an ideal radio",
        uses_data=uses_data,
        wideband=True,
    )


PILOTS = _entry("lmmse-bound", "LMMSE with the true covariance, from the pilots", uses_data=False)
KNOWN_SYMBOLS = _entry(
    "lmmse-known-symbols", "the same, if every symbol were known", uses_data=True
)

"""The side information that a study can tell a method: the names in an entry's `needs`."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from flexlib.simulation.scenario import Scenario
from flexlib.simulation.training import channel_covariance, training_channels
from flexlib.simulation.trials import TrialBatch
from flexlib.support.batching import abs2, slices
from flexlib.support.coded_warnings import caught_warnings

# So many draws give the mean power within 0.3 dB, even if all ports fade together.
_NUM_POWER_DRAWS = 256
# Few draws are held at a time, and few of their subcarriers are read, to bound the memory.
_POWER_DRAWS_PER_BATCH = 16
_NUM_POWER_SUBCARRIERS = 16
# No study is likely to test on this seed. A training seed would not do, since it draws only what a
# `channel_file` sets aside, which may be nothing.
_POWER_SEED = 2**31 - 19


def mean_channel_power(scenario: Scenario, max_draws: int | None = None) -> np.ndarray:
    """Return each user's expected ``|h|²`` (U,), averaged over the ports and the band.

    It is a mean over all that the scenario may draw, so it says nothing of any one trial. Where it
    has no closed form, it is measured on draws of its own, of which there are at most `max_draws`.
    """
    mean_drawn_power = float(np.mean(scenario.power_range))
    # A model with a covariance scales each user to its drawn power. Tapers and the ports' gains
    # keep that power, but a spherical wave does not.
    keeps_power = scenario.model.covariance is not None and scenario.distance is None
    if keeps_power or scenario.transmit is not None:
        return np.full(scenario.num_users, mean_drawn_power)

    # The channel's power is linear in the drawn one, so fixing that removes scatter and no more.
    with caught_warnings():  # The scenario has issued its warnings once already.
        at_mean_power = replace(scenario, power_range=(mean_drawn_power, mean_drawn_power))
    draws = range(min(max_draws or _NUM_POWER_DRAWS, _NUM_POWER_DRAWS))
    batches = slices(len(draws), _POWER_DRAWS_PER_BATCH)
    powers = [_drawn_channel_powers(at_mean_power, draws[batch]) for batch in batches]
    return np.concatenate(powers).mean(axis=0)


def _drawn_channel_powers(scenario: Scenario, draws: range) -> np.ndarray:
    """Return each user's ``|h|²`` (draws, U) in some `draws`, averaged over ports and band."""
    truth = TrialBatch(scenario, _POWER_SEED, draws, with_data=False).observe(snr_db=0)
    if truth.frequencies is None:
        return abs2(truth.channel).mean(axis=1)
    step = max(len(truth.frequencies) // _NUM_POWER_SUBCARRIERS, 1)
    return abs2(truth.at(truth.frequencies[::step])).mean(axis=(1, 2))


# The needs that are the same in all trials. Each follows from the scenario and the number of
# training draws.
_SCENARIO_NEEDS: dict[str, Callable[[Scenario, int | None], Any]] = {
    "num_sources": lambda scenario, _: scenario.num_paths,
    "modulation": lambda scenario, _: scenario.modulation,
    "frequencies": lambda scenario, _: copy(scenario.frequencies),
    "mean_power": mean_channel_power,
    "covariance": channel_covariance,
    "training": training_channels,
    "scenario": lambda scenario, _: scenario,
}
# The method's own result for the frame before. It is no side information, so the scoring gives it.
PRIOR = "prior"
NEEDS = ("noise_variance", "snr_db", *_SCENARIO_NEEDS, PRIOR)


class SideInformation:
    """The values of a method's `needs` in one scenario."""

    def __init__(self, needs: Iterable[str], scenario: Scenario, num_draws: int | None) -> None:
        """Work out once what does not change with the trial, and make its arrays read-only."""
        self.needs = [need for need in needs if need != PRIOR]
        self.scenario = scenario
        self._scenario_values = {
            need: _SCENARIO_NEEDS[need](scenario, num_draws)
            for need in self.needs
            if need in _SCENARIO_NEEDS
        }
        for value in self._scenario_values.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def at(self, snr_db: float, noise_variance: np.ndarray | None = None) -> dict[str, Any]:
        """Return the needs as keywords, for trials with this SNR and `noise_variance` (B,).

        Training has no trials, and gets the scenario's mean noise variance.
        """
        values = {**self._scenario_values, "snr_db": snr_db}
        if noise_variance is None:
            mean_drawn_power = float(np.mean(self.scenario.power_range))
            values["noise_variance"] = mean_drawn_power / 10 ** (snr_db / 10)
        else:
            values["noise_variance"] = noise_variance.copy()
        return {need: values[need] for need in self.needs}

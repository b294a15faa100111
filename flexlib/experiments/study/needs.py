"""What a study can tell a method, beyond its samples."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any

import numpy as np

from flexlib.simulation.scenario import Scenario
from flexlib.simulation.training import channel_covariance, training_channels

# Each from the scenario and the number of training draws.
_OF_THE_SCENARIO: dict[str, Callable[[Scenario, int | None], Any]] = {
    "num_sources": lambda scenario, _: scenario.num_paths,
    "modulation": lambda scenario, _: scenario.modulation,
    "frequencies": lambda scenario, _: copy(scenario.frequencies),
    "covariance": channel_covariance,
    "training": training_channels,
    "scenario": lambda scenario, _: scenario,
}
NEEDS = ("noise_variance", "snr_db", *_OF_THE_SCENARIO)


class SideInformation:
    """What does not change with the trial is worked out once, and is read-only."""

    def __init__(self, needs: Iterable[str], scenario: Scenario, num_draws: int | None) -> None:
        self.needs, self.scenario = list(needs), scenario
        self._fixed = {
            n: _OF_THE_SCENARIO[n](scenario, num_draws) for n in self.needs if n in _OF_THE_SCENARIO
        }
        for value in self._fixed.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def at(self, snr_db: float, noise_variance: np.ndarray | None = None) -> dict[str, Any]:
        """Without the trials' `noise_variance`, as for training, it is their mean."""
        typical = float(np.mean(self.scenario.power_range)) / 10 ** (snr_db / 10)
        noise = typical if noise_variance is None else noise_variance.copy()
        known = {**self._fixed, "snr_db": snr_db, "noise_variance": noise}
        return {need: known[need] for need in self.needs}

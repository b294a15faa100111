"""What a study can tell a method, beyond its samples."""

from collections.abc import Callable, Iterable
from typing import Any

from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation

NEEDS: dict[str, Callable[[Scenario, Simulation], Any]] = {
    "num_sources": lambda scenario, _: scenario.num_paths,
    "modulation": lambda scenario, _: scenario.modulation,
    "noise_variance": lambda _, truth: truth.noise_variance,
}


def side_information(needs: Iterable[str], scenario: Scenario, truth: Simulation) -> dict[str, Any]:
    return {need: NEEDS[need](scenario, truth) for need in needs}

"""The Cramér-Rao bounds, as entries of a study.

They fill the columns squared_error_deg2, nmse and nmse_active.
"""

from functools import partial
from typing import Any

import numpy as np

from flexlib.experiments.study.energies import sent_energy
from flexlib.simulation.keys import IMPAIRMENTS
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation
from flexlib.support.method import Method
from flexlib.theory.bounds import cramer_rao


def _bound_columns(kind: str, truth: Simulation, scenario: Scenario) -> dict[str, np.ndarray]:
    """Return the bound of this `kind` on each trial's errors, as columns (B,) of the records."""
    _check_scenario(scenario)
    bound = cramer_rao(
        kind,
        truth.array,
        truth.angles_deg,
        truth.gains,
        truth.noise_variance,
        num_snapshots=scenario.num_snapshots,
        num_pilots=scenario.num_pilots,
        ports=[block.ports for block in truth.blocks],
        users=truth.users,
        elevations_deg=truth.elevations_deg,
        **_wideband_keywords(truth, scenario),
    )
    assert bound.directions_deg is not None
    return {
        "squared_error_deg2": (bound.directions_deg**2).mean(axis=1),
        "nmse": bound.nmse,
        "nmse_active": bound.nmse_active,
    }


def _check_scenario(scenario: Scenario) -> None:
    """Refuse a scenario for which the bounds do not hold."""
    if scenario.model.angles != "scored":
        raise ValueError(
            f"bounds need resolvable paths, which the model {scenario.model_name} does not promise."
        )
    impairments = [name for name in IMPAIRMENTS if getattr(scenario, name)]
    if impairments:
        raise ValueError(f"bounds hold for the ideal model only, and {impairments[0]} is set.")
    if scenario.ports_vary:
        raise ValueError("these bounds need the same ports in every trial.")


def _wideband_keywords(truth: Simulation, scenario: Scenario) -> dict[str, Any]:
    """Return the keywords of `cramer_rao` that describe the band. One subcarrier needs none."""
    if truth.frequencies is None:
        return {}
    energy = sum(sent_energy(block, truth.frequencies) for block in truth.blocks)
    occupancy = energy / (scenario.num_snapshots + scenario.num_pilots)
    return {"delays": truth.delays, "frequencies": truth.frequencies, "occupancy": occupancy}


def _entry(kind: str, summary: str) -> Method:
    """Return the entry of the Cramér-Rao bound of this `kind`."""
    return Method(
        name=f"crb-{kind}",
        summary=summary,
        kind="bound",
        function=partial(_bound_columns, kind),
        requires="a few paths and an ideal radio",
        wideband=kind == "known-symbols",
        shares="snapshots",
    )


STOCHASTIC = _entry("stochastic", "Cramér-Rao, for Gaussian symbols")
DETERMINISTIC = _entry("deterministic", "Cramér-Rao, for unknown fixed symbols")
UNCORRELATED = _entry("uncorrelated", "Cramér-Rao, for uncorrelated Gaussian symbols")
KNOWN_SYMBOLS = _entry("known-symbols", "Cramér-Rao, if every symbol were known")

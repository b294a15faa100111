"""The Cramér-Rao bounds, as entries of a study.

They fill the columns squared_error_deg2, nmse and nmse_active. With two ends, only the last two.
"""

from functools import partial
from typing import Any

import numpy as np

from flexlib.experiments.study.energies import sent_energy
from flexlib.simulation.keys import IMPAIRMENTS
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation
from flexlib.support.batching import abs2
from flexlib.support.method import Method
from flexlib.theory.bounds import cramer_rao
from flexlib.theory.fisher import PathDirections
from flexlib.theory.pair_bound import ObservedPairs, PathEnd, pair_bound


def _bound_columns(kind: str, truth: Simulation, scenario: Scenario) -> dict[str, np.ndarray]:
    """Return the bound of this `kind` on each trial's errors, as columns (B,) of the records."""
    if scenario.transmit is not None:
        if kind != "known-symbols":
            raise ValueError(f"the {kind} bound is for one end. Use crb-known-symbols.")
        if scenario.model_name != "field-response":
            raise ValueError(_unresolvable(scenario))
        return two_ended_columns(truth)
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


def two_ended_columns(truth: Simulation) -> dict[str, np.ndarray]:
    """Return the known-symbol bound's columns (B,) for trials in which both ends move."""
    assert truth.transmit_array is not None
    assert truth.departure_angles_deg is not None
    arrivals = PathDirections(truth.array, truth.angles_deg, truth.elevations_deg)
    departures = PathDirections(
        truth.transmit_array, truth.departure_angles_deg, truth.departure_elevations_deg
    )
    bound = pair_bound(
        PathEnd(truth.array.coordinates, arrivals),
        PathEnd(truth.transmit_array.coordinates, departures),
        truth.gains,
        truth.noise_variance,
        _observed_pairs(truth),
    )
    return bound._asdict()


def _observed_pairs(truth: Simulation) -> ObservedPairs:
    """Return every pair of ports in every block, with the energy of its pilots and data."""
    num_trials = len(truth.channel)
    receive, transmit, energies = [], [], []
    for block in truth.blocks:
        ports, transmit_ports = (
            np.broadcast_to(end, (num_trials, np.shape(end)[-1]))
            for end in (np.asarray(block.ports), np.asarray(block.transmit_ports))
        )
        num_data = 0 if block.data is None else block.data.shape[-1]
        energy = abs2(block.pilots).sum(axis=-1) + num_data
        receive.append(ports.repeat(len(energy), axis=1))
        transmit.append(np.tile(transmit_ports, ports.shape[1]))
        energies.append(np.tile(energy, ports.shape[1]))
    return ObservedPairs(np.hstack(receive), np.hstack(transmit), np.hstack(energies))


def _unresolvable(scenario: Scenario) -> str:
    return f"bounds need resolvable paths, which the model {scenario.model_name} does not promise."


def _check_scenario(scenario: Scenario) -> None:
    """Refuse a scenario for which the bounds do not hold."""
    if scenario.model.angles != "scored":
        raise ValueError(_unresolvable(scenario))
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

"""What a study does differently for a scenario with `transmit`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from flexlib.experiments.store.columns import TRANSMIT_COLUMNS
from flexlib.experiments.study.methods import METHODS
from flexlib.frame.blocks import Block
from flexlib.io.user_code import names_a_file
from flexlib.metrics.errors import nmse
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.transmitter import TRANSMIT_KEYS
from flexlib.support.checks import unknown_name
from flexlib.support.method import Method

# A sweep's key that starts with this names an entry of `transmit`.
OF_TRANSMIT = "transmit."
# The other bounds and metrics would take each transmit port for a user.
_TWO_ENDED_BOUNDS = ("crb-known-symbols",)
_TWO_ENDED_METRICS = ("capacity",)


def check_ends(scenario: Scenario, method: Method, metrics: Iterable[str]) -> None:
    """Refuse a `method` or any of the `metrics` that is for one end, if the scenario has two."""
    if scenario.transmit is None:
        return
    if not _takes_two_ends(method):
        if names_a_file(method.name):
            raise ValueError(
                "the scenario has transmit, so your method must be of the kind channel, and take "
                "the keyword `transmit_array`. It returns (ports, transmit ports)."
            )
        able_methods = sorted(name for name, other in METHODS.items() if _takes_two_ends(other))
        raise ValueError(
            f"{method.name} is for antennas that move at one end, and the scenario has transmit. "
            f"Use {', '.join(able_methods)}, or your own method."
        )
    for metric in metrics:
        if not names_a_file(metric) and metric not in _TWO_ENDED_METRICS:
            raise ValueError(
                f"the metric {metric} is for users with one antenna, and the scenario has "
                f"transmit. Use {', '.join(_TWO_ENDED_METRICS)}, or your own metric."
            )


def _takes_two_ends(method: Method) -> bool:
    return method.takes_two_ends or method.name in _TWO_ENDED_BOUNDS


def check_transmit_sweep(key: str, parameters: dict[str, Any]) -> None:
    """Refuse a sweep's `key` that is no entry of `transmit`, or is set in the `parameters` too."""
    name = key.removeprefix(OF_TRANSMIT)
    if name not in TRANSMIT_KEYS:
        raise ValueError(unknown_name("key of transmit", name, TRANSMIT_KEYS))
    entries = parameters.get("transmit")
    if isinstance(entries, dict) and name in entries:
        raise ValueError(f"{key} is both set and swept. Drop one of the two.")


def with_swept_transmit(parameters: dict[str, Any], swept: dict[str, Any]) -> dict[str, Any]:
    """Return a scenario's `parameters`, with the `swept` entries of `transmit` put into it."""
    swept_entries = {
        key.removeprefix(OF_TRANSMIT): value
        for key, value in swept.items()
        if key.startswith(OF_TRANSMIT)
    }
    entries = parameters.get("transmit") or {}
    if not swept_entries or not isinstance(entries, dict):  # The scenario refuses the latter.
        return parameters
    return parameters | {"transmit": entries | swept_entries}


def transmit_columns(scenario: Scenario) -> dict[str, Any]:
    """Return the records' columns on the transmitter, if there is one."""
    transmitter = scenario.transmit
    if transmitter is None:
        return {}
    aperture = transmitter["aperture"] or transmitter.array.aperture
    values = {**transmitter, "spacing": transmitter.pitch, "aperture": aperture}
    return {column: values[key] for column, key in TRANSMIT_COLUMNS.items()}


def nmse_at_visited_pairs(
    estimated: np.ndarray, true: np.ndarray, blocks: list[Block]
) -> np.ndarray:
    """Return the NMSE (B,) of channels (B, N, Q) over the pairs of ports that the `blocks` join."""
    num_trials, _, num_transmit_ports = true.shape
    # These are (B or 1, blocks, chains).
    ports = np.stack([np.atleast_2d(block.ports) for block in blocks], axis=1)
    transmit_ports = np.stack([np.atleast_2d(block.transmit_ports) for block in blocks], axis=1)
    pairs = ports[..., None] * num_transmit_ports + transmit_ports[..., None, :]
    errors = np.empty(num_trials)
    for trial, trial_pairs in enumerate(np.broadcast_to(pairs, (num_trials, *pairs.shape[1:]))):
        visited = np.divmod(np.unique(trial_pairs)[:, None], num_transmit_ports)
        errors[trial] = nmse(estimated[trial][visited], true[trial][visited])
    return errors

"""One algorithm on a batch of simulated trials, scored against the truth."""

import time
from pathlib import Path

import numpy as np

from flexlib.channel.blocks import ChannelEstimate
from flexlib.channel.estimate import estimate_channel
from flexlib.doa.methods import DOA_METHODS
from flexlib.doa.search import MAX_ITERATIONS
from flexlib.metrics.errors import angle_metrics, nmse
from flexlib.simulation.scenario import IMPAIRMENTS, Scenario
from flexlib.simulation.trials import Simulation
from flexlib.study.plan import BOUNDS, Algorithm
from flexlib.study.user_methods import UserMethod
from flexlib.theory import cramer_rao, operation_counts

Columns = dict[str, np.ndarray]


def run_trials(
    algorithm: Algorithm, scenario: Scenario, simulation: Simulation, store_root: Path
) -> Columns:
    """The measured columns of the records."""
    if algorithm.kind == "bound":
        return _bound_columns(algorithm, scenario, simulation)
    num_trials = len(simulation.channel)
    options = dict(algorithm.options)
    if algorithm.kind == "doa":
        options.setdefault("num_sources", scenario.num_paths)
    if algorithm.method == "data-aided":
        options.setdefault("modulation", scenario.modulation)
    own = UserMethod(algorithm, store_root) if algorithm.files else None
    start = time.process_time()
    if own is None:
        estimate = estimate_channel(
            simulation.blocks, simulation.array, algorithm.method, **options
        )
    else:
        estimate = own(simulation.blocks, simulation.array, scenario.num_paths)
    seconds = {**estimate.seconds, "total": time.process_time() - start}

    active = np.unique(scenario.port_plan)
    columns = {
        "true_angles_deg": simulation.angles_deg,
        "nmse": nmse(estimate.channel, simulation.channel),
        "nmse_active": nmse(estimate.channel[:, active], simulation.channel[:, active]),
        **{f"time_{stage}_s": spent / num_trials for stage, spent in seconds.items()},
        **_angle_columns(estimate, simulation.angles_deg, algorithm, scenario),
        **_operation_columns(estimate, algorithm, scenario),
    }
    return {
        name: np.full(num_trials, value) if np.ndim(value) == 0 else np.asarray(value)
        for name, value in columns.items()
    }


def _bound_columns(algorithm: Algorithm, scenario: Scenario, truth: Simulation) -> Columns:
    if scenario.path_table is not None:
        raise ValueError("bounds need resolvable paths, which a path table does not promise.")
    if impaired := [name for name in IMPAIRMENTS if getattr(scenario, name)]:
        raise ValueError(f"bounds hold for the ideal model only, and {impaired[0]} is set.")
    bound = cramer_rao(
        BOUNDS[algorithm.method],
        truth.array,
        truth.angles_deg,
        truth.gains,
        truth.noise_variance,
        num_snapshots=scenario.num_snapshots,
        num_pilots=scenario.num_pilots,
        ports=scenario.port_plan,
        users=truth.users,
    )
    return {
        "true_angles_deg": truth.angles_deg,
        "squared_error_deg2": (bound.angles_deg**2).mean(axis=1),
        "nmse": bound.nmse,
        "nmse_active": bound.nmse_active,
    }


def _angle_columns(
    estimate: ChannelEstimate, true: np.ndarray, algorithm: Algorithm, scenario: Scenario
) -> Columns:
    angles = estimate.angles_deg
    if algorithm.kind != "doa" and angles.shape[1] == 0:
        return {}
    columns = {"num_estimated": (~np.isnan(angles)).sum(axis=1)}
    if scenario.path_table is not None:
        return columns  # A table's weak and merged paths make an error in angle meaningless.
    # Of surplus paths the strongest are scored: to pick the nearest would use the truth.
    strength = np.where(np.isnan(angles), -1, np.abs(estimate.gains))
    strongest = np.argsort(-strength, axis=1, kind="stable")[:, : true.shape[1]]
    return columns | angle_metrics(np.take_along_axis(angles, strongest, axis=1), true)


def _operation_columns(
    estimate: ChannelEstimate, algorithm: Algorithm, scenario: Scenario
) -> Columns:
    if estimate.doa is None:
        return {}
    method = DOA_METHODS[algorithm.method]
    limit = 0
    if "max_iterations" in method.options:
        limit = algorithm.options.get("max_iterations", MAX_ITERATIONS)
    columns = {"newton_iterations": estimate.doa.iterations}
    if method.in_paper:
        size = (method.order, scenario.num_chains, scenario.num_snapshots, estimate.doa.grid_points)
        columns |= {f"ops_{stage}": n for stage, n in operation_counts(*size, limit).items()}
        used = operation_counts(*size, estimate.doa.iterations)
        columns["ops_extraction_used"] = used["extraction"]
    return columns

"""One algorithm on a batch of simulated trials, scored against the truth."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.channel.blocks import at_visited
from flexlib.channel.methods import run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.metrics.errors import angle_metrics, nmse
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import Simulation
from flexlib.study.entries import method_of, metric_of
from flexlib.study.needs import side_information
from flexlib.study.plan import Series
from flexlib.support.batching import abs2
from flexlib.support.doubts import caught_doubts, list_doubts
from flexlib.support.method import Workload

Columns = dict[str, np.ndarray]


def workload(scenario: Scenario) -> Workload:
    return Workload(
        num_ports=scenario.num_ports,
        num_visited=min(scenario.num_port_sets * scenario.num_chains, scenario.num_ports),
        num_chains=scenario.num_chains,
        num_snapshots=scenario.num_snapshots,
        num_users=scenario.num_users,
        num_paths=scenario.num_paths,
        modulation=scenario.modulation,
    )


class Scorer:
    def __init__(self, series: Series, scenario: Scenario, store_root: Path) -> None:
        self.scenario, self.algorithm = scenario, series.algorithm
        self.method = method_of(series.algorithm, store_root)
        self.metrics = {name: metric_of(ref, store_root) for name, ref in series.metrics.items()}

    def columns(self, truth: Simulation) -> Columns:
        """The measured columns of the records."""
        columns: dict[str, Any] = {"channel_power": abs2(truth.channel).mean(axis=(1, 2))}
        if self.scenario.model.angles != "hidden":
            columns["true_angles_deg"] = truth.angles_deg
        if self.method.kind == "bound":
            columns |= self.method.function(truth, self.scenario, **self.algorithm.options)
        else:
            columns |= self._estimate(truth)
        return {
            name: np.full(len(truth.channel), value) if np.ndim(value) == 0 else np.asarray(value)
            for name, value in columns.items()
        }

    def _estimate(self, truth: Simulation) -> dict[str, Any]:
        method, options = self.method, self.algorithm.options
        needs = [need for need in method.needs if need not in options]
        told = side_information(needs, self.scenario, truth)
        start = time.process_time()
        with caught_doubts() as issued:
            estimate = run_method(method, truth.blocks, truth.array, told | options)
        seconds = {**estimate.seconds, "total": time.process_time() - start}

        columns = {
            "nmse": nmse(estimate.channel, truth.channel),
            "nmse_active": nmse(*(at_visited(x.channel, truth.blocks) for x in (estimate, truth))),
            **{f"time_{stage}_s": spent / len(truth.channel) for stage, spent in seconds.items()},
            **self._angle_columns(estimate, truth),
        }
        doubts = list_doubts(len(truth.channel), dict.fromkeys(issued, True))
        doubts = doubts if estimate.warnings is None else doubts + estimate.warnings
        columns["warning"] = np.array([text.rstrip() for text in doubts], dtype=object)
        if estimate.expected_nmse is not None:
            columns["expected_nmse"] = estimate.expected_nmse
        if method.counts is not None:
            columns |= method.counts(estimate, workload(self.scenario), options)
        for name, metric in self.metrics.items():
            columns[name] = metric.function(estimate, truth)
            if metric.perfect:
                columns[f"{name}_perfect"] = metric.function(truth, truth)
        return columns

    def _angle_columns(self, estimate: ChannelEstimate, truth: Simulation) -> Columns:
        angles, true = estimate.angles_deg, truth.angles_deg
        if self.method.kind != "doa" and angles.shape[1] == 0:
            return {}
        columns = {"num_estimated": (~np.isnan(angles)).sum(axis=1)}
        if self.scenario.model.angles != "scored":
            return columns
        # Of surplus paths the strongest are scored: to pick the nearest would use the truth.
        strength = np.where(np.isnan(angles), -1, np.abs(estimate.gains))
        strongest = np.argsort(-strength, axis=1, kind="stable")[:, : true.shape[1]]
        return columns | angle_metrics(np.take_along_axis(angles, strongest, axis=1), true)

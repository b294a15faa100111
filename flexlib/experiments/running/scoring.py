"""One algorithm on a batch of simulated trials, scored against the truth."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.spatial import SpatialArray
from flexlib.channel.methods import run_directly, run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.experiments.store.columns import Nullable
from flexlib.experiments.study.copies import method_time
from flexlib.experiments.study.entries import method_of, metric_of
from flexlib.experiments.study.needs import SideInformation
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Series
from flexlib.frame.blocks import as_batch
from flexlib.metrics.band import channel_power, on_visited, over_band
from flexlib.metrics.errors import angle_metrics, direction_metrics, nmse
from flexlib.metrics.measures import PERFECT
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import SEEDS_UNDER_TEST, Probe, Simulation, TrialBatch
from flexlib.support.batching import blaming_trial
from flexlib.support.coded_warnings import caught_warnings, list_warnings
from flexlib.support.method import Workload
from flexlib.support.sharing import cpu_time, shared

Columns = dict[str, np.ndarray]


def count_subcarriers(scenario: Scenario) -> int:
    return 1 if scenario.frequencies is None else len(scenario.frequencies)


def workload(scenario: Scenario) -> Workload:
    """Each subcarrier of an OFDM symbol is a snapshot."""
    return Workload(
        num_ports=scenario.num_ports,
        num_visited=min(scenario.num_port_sets * scenario.num_chains, scenario.num_ports),
        num_chains=scenario.num_chains,
        num_snapshots=scenario.num_snapshots * count_subcarriers(scenario),
        num_users=scenario.num_users,
        num_paths=scenario.num_paths,
        modulation=scenario.modulation,
    )


class _Trained(NamedTuple):
    keywords: dict[str, Any]
    columns: dict[str, float]
    doubts: list[str]


class Scorer:
    """`seeds` are the study's, which a method is warned not to train on."""

    def __init__(
        self, series: Series, scenario: Scenario, code: OwnCode, seeds: Sequence[int] = ()
    ) -> None:
        self.scenario, self.algorithm, self.seeds = scenario, series.algorithm, seeds
        with self._watching() as self._on_loading:
            self.method = method_of(series.algorithm, code, scenario.frequencies)
        self.metrics = {
            name: metric_of(reference, series.metric_options.get(name, {}), code)
            for name, reference in series.metrics.items()
        }
        needs = [need for need in self.algorithm.needs if need not in self.algorithm.options]
        self.told = SideInformation(needs, scenario, self.algorithm.training_draws)
        self._trained: dict[float, _Trained] = {}

    def columns(self, batch: TrialBatch, snr_db: float) -> Columns:
        """Return the measured columns of the records, with a row for each trial of the batch."""
        self._train(snr_db)  # Before the clock starts, as the fit has a column of its own.
        start = cpu_time()
        columns = self._score(batch, snr_db)
        seconds = batch.draw_seconds + cpu_time() - start
        columns["time_trial_s"] = np.full(len(batch.trials), seconds / len(batch.trials))
        return columns

    def _score(self, batch: TrialBatch, snr_db: float) -> Columns:
        if self.method.kind != "adaptive":
            return self._columns(shared(batch, snr_db, lambda: batch.observe(snr_db)), snr_db)
        parts = []
        for trial, alone in enumerate(batch.each_alone()):
            with blaming_trial(trial):
                parts.append(self._columns(alone.observe(snr_db), snr_db, Probe(alone, snr_db)))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def estimate(self, truth: Simulation, snr_db: float) -> ChannelEstimate:
        """What a method with fixed ports finds, unscored."""
        with self._watching():
            return run_method(self.method, truth.blocks, truth.array, self._keywords(truth, snr_db))

    def _keywords(self, truth: Simulation, snr_db: float) -> dict[str, Any]:
        told = self.told.at(snr_db, truth.noise_variance)
        return told | self.algorithm.options | self._train(snr_db).keywords

    def _columns(self, truth: Simulation, snr_db: float, probe: Probe | None = None) -> Columns:
        columns: dict[str, Any] = {"channel_power": channel_power(truth)}
        if self.scenario.model.angles != "hidden":
            columns["true_angles_deg"] = truth.angles_deg
            if truth.elevations_deg is not None:
                columns["true_elevations_deg"] = truth.elevations_deg
        if self.method.kind == "bound":
            columns |= self.method.function(truth, self.scenario, **self.algorithm.options)
        else:
            columns |= self._estimate(truth, snr_db, probe)
        return {
            name: np.asanyarray(value) if np.ndim(value) else np.full(len(truth.channel), value)
            for name, value in columns.items()
        }

    @contextmanager
    def _watching(self) -> Iterator[list[str]]:
        token = SEEDS_UNDER_TEST.set(self.seeds)
        try:
            with caught_warnings() as issued:
                yield issued
        finally:
            SEEDS_UNDER_TEST.reset(token)

    def _train(self, snr_db: float) -> _Trained:
        if snr_db not in self._trained and self.method.train is not None:
            keywords = self.told.at(snr_db) | self.algorithm.options
            start = method_time()
            with self._watching() as issued:
                model = self.method.train(self.scenario.array, **keywords)
            seconds = {"time_training_s": method_time() - start}
            self._trained[snr_db] = _Trained({"model": model}, seconds, issued)
        return self._trained.get(snr_db, _Trained({}, {}, []))

    def _estimate(self, truth: Simulation, snr_db: float, probe: Probe | None) -> dict[str, Any]:
        method, options, trained = self.method, self.algorithm.options, self._train(snr_db)
        keywords = self._keywords(truth, snr_db)
        start = method_time()
        with self._watching() as issued:
            if probe is None:
                estimate = run_method(method, truth.blocks, truth.array, keywords)
            else:
                estimate = run_directly(method, probe, truth.array, **keywords)
        issued += self._on_loading + trained.doubts
        if probe is not None:
            if not probe.blocks:
                raise ValueError("it never called probe(ports), so it has seen nothing.")
            start += probe.seconds
            truth = replace(truth, blocks=as_batch(probe.blocks, truth.array)[0])
        seconds = {**estimate.seconds, "total": method_time() - start}

        channels = [over_band(link, truth) for link in (estimate, truth)]
        columns = {
            "nmse": nmse(*channels, wideband=True),
            "nmse_active": nmse(*(on_visited(x, truth.blocks) for x in channels), wideband=True),
            **{f"time_{stage}_s": spent / len(truth.channel) for stage, spent in seconds.items()},
            **self._angle_columns(estimate, truth),
            **trained.columns,
        }
        doubts = list_warnings(len(truth.channel), dict.fromkeys(issued, True))
        doubts = doubts if estimate.warnings is None else doubts + estimate.warnings
        columns["warning"] = np.array([text.rstrip() for text in doubts], dtype=object)
        if estimate.expected_nmse is not None:
            columns["expected_nmse"] = estimate.expected_nmse.view(Nullable)
        if method.counts is not None:
            columns |= method.counts(estimate, workload(self.scenario), options)
        for name, metric in self.metrics.items():
            columns[name] = metric.function(estimate, truth)
            if metric.perfect:
                of_truth = partial(metric.function, truth, truth)
                columns[name + PERFECT] = shared(truth, name, of_truth)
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
        if estimate.elevations_deg is None or truth.elevations_deg is None:
            return columns | angle_metrics(np.take_along_axis(angles, strongest, axis=1), true)
        pairs = np.take_along_axis(
            np.dstack([angles, estimate.elevations_deg]), strongest[..., None], axis=1
        )
        wanted = np.dstack([true, truth.elevations_deg])
        if isinstance(truth.array, SpatialArray):  # A mirror image that no port can tell is right.
            pairs, wanted = map(truth.array.as_reported, (pairs, wanted))
        return columns | direction_metrics(pairs, wanted)

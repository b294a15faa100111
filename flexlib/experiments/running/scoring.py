"""One algorithm on a batch of simulated trials, scored against the truth.

A method that reuses its results first runs on the earlier frames, of which nothing is recorded.
A slow method is scored in pieces of its batch, so that a job can save its progress between them.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flexlib.arrays.spatial import SpatialArray
from flexlib.channel.methods import run_directly, run_method
from flexlib.channel.result import ChannelEstimate
from flexlib.experiments.running.both_ends import nmse_at_visited_pairs
from flexlib.experiments.running.costs import method_seconds, workload
from flexlib.experiments.store.columns import Nullable
from flexlib.experiments.study.copies import method_time
from flexlib.experiments.study.entries import method_of, metric_of
from flexlib.experiments.study.needs import PRIOR, SideInformation
from flexlib.experiments.study.own_code import OwnCode
from flexlib.experiments.study.plan import Series
from flexlib.experiments.study.user_methods import CALL_LOG, TRANSMIT_ARRAY, CallLog
from flexlib.frame.blocks import as_batch
from flexlib.metrics.band import channel_power, on_visited, over_band
from flexlib.metrics.errors import angle_metrics, direction_metrics, nmse
from flexlib.metrics.measures import PERFECT
from flexlib.simulation.scenario import Scenario
from flexlib.simulation.trials import SEEDS_UNDER_TEST, Probe, Simulation, TrialBatch, one_trial
from flexlib.support.batching import blaming_trial
from flexlib.support.coded_warnings import caught_warnings, list_warnings
from flexlib.support.sharing import cpu_time, shared, sharing

# Measured columns of the records by name, each with a row for each trial.
Columns = dict[str, np.ndarray]

# The longest piece of a batch: by the clock, and by planned costs, which are rounded far up.
_MEASURED_PIECE_SECONDS = 30.0
_PLANNED_PIECE_SECONDS = 120.0
_CLOCK_RESOLUTION = 1e-9
# A single trial is summed in another order than several, so its records would round differently.
_MIN_PIECE = 2


class TrainedModel(NamedTuple):
    """What a method's step to train returned, with its CPU seconds and its warnings."""

    model: Any
    seconds: float
    warnings: list[str]


class Scorer:
    """Runs the algorithm of a series on batches of trials, and makes their records' columns.

    `seeds` are the study's, which a method is warned not to train on. `trained_models` holds the
    model of each SNR, from the first trials at that SNR on.
    """

    def __init__(
        self, series: Series, scenario: Scenario, code: OwnCode, seeds: Sequence[int] = ()
    ) -> None:
        self.scenario = scenario
        self.algorithm = series.algorithm
        self.seeds = seeds
        with self._catching_warnings() as self._import_warnings:
            self.method = method_of(series.algorithm, code, scenario.frequencies)
        self.metrics = {
            name: metric_of(reference, series.metric_options.get(name, {}), code)
            for name, reference in series.metrics.items()
        }
        needs = [need for need in self.algorithm.needs if need not in self.algorithm.options]
        self.side_information = SideInformation(needs, scenario, self.algorithm.training_draws)
        transmitter = scenario.transmit
        self._transmit_keywords = {} if transmitter is None else {TRANSMIT_ARRAY: transmitter.array}
        self.trained_models: dict[float, TrainedModel] = {}

    def columns(self, batch: TrialBatch, snr_db: float) -> Columns:
        """Return the measured columns of all trials of the `batch`."""
        return _concatenate(list(self.score_in_pieces(batch, snr_db)))

    def score_in_pieces(
        self, batch: TrialBatch, snr_db: float, first_row: int = 0
    ) -> Iterator[Columns]:
        """Yield the measured columns of the `batch` from `first_row` on, a piece at a time."""
        self._train(snr_db)  # Before any clock starts, as the fit has a column of its own.
        num_rows = len(batch.trials)
        start = cpu_time()
        truth = None
        if self.method.kind != "adaptive":
            truth = shared(batch, snr_db, lambda: batch.observe(snr_db))
        draw_seconds_per_trial = (batch.draw_seconds + cpu_time() - start) / num_rows

        wall_seconds_per_trial = None
        while first_row < num_rows:
            size = self._piece_size(num_rows - first_row, wall_seconds_per_trial)
            rows = range(first_row, first_row + size)
            wall_start = time.monotonic()
            if truth is None:
                columns = self._score_adaptive(batch, rows, snr_db)
            else:
                prior = self._run_earlier_frames(batch, rows, snr_db)
                columns = self._score_rows(truth, rows, snr_db, prior)
            wall_seconds_per_trial = (time.monotonic() - wall_start) / size
            columns["time_trial_s"] += draw_seconds_per_trial
            yield columns
            first_row += size

    def estimate(self, batch: TrialBatch, snr_db: float) -> ChannelEstimate:
        """Return the estimate of a method with fixed ports, without scoring it."""
        self._train(snr_db)
        prior = self._run_earlier_frames(batch, range(len(batch.trials)), snr_db)
        truth = batch.observe(snr_db)
        with self._catching_warnings():
            return self._run(truth, self._keywords(truth, snr_db, prior))

    def _piece_size(self, num_left: int, wall_seconds_per_trial: float | None) -> int:
        """Return how many of a batch's remaining trials to score next.

        A built-in method may round differently in another batch, so its pieces follow from its
        planned cost, which is the same in every run. A user's function of one trial cannot tell
        how the trials are grouped, so its pieces follow from the time of the last piece. A user's
        batched function may depend on its batch in any way, and gets it whole.
        """
        if not self.algorithm.files:
            num_frames = self.scenario.num_frames if self.algorithm.reuses else 1
            seconds_per_trial = num_frames * method_seconds(self.scenario, self.method)
            limit = _PLANNED_PIECE_SECONDS / seconds_per_trial
        elif self.algorithm.batched:
            limit = num_left
        elif wall_seconds_per_trial is None:
            limit = _MIN_PIECE
        else:
            limit = _MEASURED_PIECE_SECONDS / max(wall_seconds_per_trial, _CLOCK_RESOLUTION)
        size = max(int(limit), _MIN_PIECE)
        return size if num_left - size >= _MIN_PIECE else num_left

    def _run_earlier_frames(self, batch: TrialBatch, rows: range, snr_db: float) -> Any:
        """Return the prior for the last frame of some `rows`, or None if the method gets none.

        It is a built-in method's estimate for the frame before, or what a user's calls returned.
        """
        if not self.algorithm.reuses:
            return None
        prior: Any = None
        for frame in batch.earlier_frames(slice(rows.start, rows.stop)):
            truth = frame.observe(snr_db)
            probe = Probe(frame, snr_db) if self.method.kind == "adaptive" else None
            keywords = self._keywords(truth, snr_db, prior)
            # Work that is shared keeps its samples, so each frame's ends with that frame.
            with _counting_from(rows.start), self._catching_warnings(), sharing():
                estimate = self._run(truth, keywords, probe)
            prior = keywords[CALL_LOG].returned if self.algorithm.files else estimate
        return prior

    def _score_rows(self, truth: Simulation, rows: range, snr_db: float, prior: Any) -> Columns:
        """Return the columns of some `rows` of a batch, with the CPU time of scoring each."""
        start = cpu_time()
        if len(rows) < len(truth.channel):  # A whole batch keeps its identity, for `shared`.
            truth = one_trial(truth, slice(rows.start, rows.stop))
        with _counting_from(rows.start):
            columns = self._score(truth, snr_db, prior)
        columns["time_trial_s"] = np.full(len(rows), (cpu_time() - start) / len(rows))
        return columns

    def _score_adaptive(self, batch: TrialBatch, rows: range, snr_db: float) -> Columns:
        """Return the columns of some `rows`, for a method that probes one trial at a time."""
        parts = []
        for row in rows:
            with blaming_trial(row):
                trial = batch.alone(row)
                prior = self._run_earlier_frames(trial, range(1), snr_db)
                start = cpu_time()
                columns = self._score(trial.observe(snr_db), snr_db, prior, Probe(trial, snr_db))
            columns["time_trial_s"] = np.array([trial.draw_seconds + cpu_time() - start])
            parts.append(columns)
        return _concatenate(parts)

    def _score(
        self, truth: Simulation, snr_db: float, prior: Any, probe: Probe | None = None
    ) -> Columns:
        """Return the columns on the truth, and those of the bound or of the method's estimate."""
        columns: dict[str, Any] = {"channel_power": channel_power(truth)}
        if self.scenario.model.angles != "hidden":
            columns["true_angles_deg"] = truth.angles_deg
            if truth.elevations_deg is not None:
                columns["true_elevations_deg"] = truth.elevations_deg
        if self.method.kind == "bound":
            columns |= self.method.function(truth, self.scenario, **self.algorithm.options)
        else:
            columns |= self._run_and_score(truth, snr_db, prior, probe)
        num_trials = len(truth.channel)
        return {
            name: np.asanyarray(value) if np.ndim(value) else np.full(num_trials, value)
            for name, value in columns.items()
        }

    @contextmanager
    def _catching_warnings(self) -> Iterator[list[str]]:
        """Collect the body's warnings, among them that of a draw from the study's own seeds."""
        token = SEEDS_UNDER_TEST.set(self.seeds)
        try:
            with caught_warnings() as issued:
                yield issued
        finally:
            SEEDS_UNDER_TEST.reset(token)

    def _train(self, snr_db: float) -> None:
        """Fit the method's model for this SNR, if it needs one and has none yet."""
        if self.method.train is None or snr_db in self.trained_models:
            return
        keywords = self.side_information.at(snr_db) | self.algorithm.options
        start = method_time()
        with self._catching_warnings() as issued:
            model = self.method.train(self.scenario.array, **keywords | self._transmit_keywords)
        self.trained_models[snr_db] = TrainedModel(model, method_time() - start, issued)

    def _keywords(self, truth: Simulation, snr_db: float, prior: Any) -> dict[str, Any]:
        """Return the method's keywords: its needs, its options, its trained model and its prior."""
        keywords = self.side_information.at(snr_db, truth.noise_variance) | self.algorithm.options
        if snr_db in self.trained_models:
            keywords["model"] = self.trained_models[snr_db].model
        if self.algorithm.files:  # A user's option of this name is no estimate, and goes directly.
            keywords.pop(PRIOR, None)
        if self.algorithm.reuses:
            keywords |= {CALL_LOG: CallLog(prior)} if self.algorithm.files else {PRIOR: prior}
        return keywords

    def _run(
        self, truth: Simulation, keywords: dict[str, Any], probe: Probe | None = None
    ) -> ChannelEstimate:
        """Run the method on one frame: on its blocks, or else on the `probe`."""
        if probe is None:
            return run_method(
                self.method, truth.blocks, truth.array, keywords | self._transmit_keywords
            )
        return run_directly(self.method, probe, truth.array, **keywords)

    def _run_and_score(
        self, truth: Simulation, snr_db: float, prior: Any, probe: Probe | None
    ) -> dict[str, Any]:
        """Run the method, and return the columns on its estimate, its time and its warnings."""
        keywords = self._keywords(truth, snr_db, prior)
        start = method_time()
        with self._catching_warnings() as issued:
            estimate = self._run(truth, keywords, probe)
        total_seconds = method_time() - start
        if probe is not None:
            if not probe.blocks:
                raise ValueError("it never called probe(ports), so it has seen nothing.")
            total_seconds -= probe.seconds
            truth = replace(truth, blocks=as_batch(probe.blocks, truth.array)[0])

        columns: dict[str, Any] = _channel_columns(estimate, truth)
        columns |= self._angle_columns(estimate, truth)
        columns |= self._metric_columns(estimate, truth)
        for stage, seconds in {**estimate.seconds, "total": total_seconds}.items():
            columns[f"time_{stage}_s"] = seconds / len(truth.channel)
        batch_warnings = issued + self._import_warnings
        if snr_db in self.trained_models:
            columns["time_training_s"] = self.trained_models[snr_db].seconds
            batch_warnings += self.trained_models[snr_db].warnings
        columns["warning"] = _warning_column(estimate, batch_warnings)
        if self.method.counts is not None:
            columns |= self.method.counts(estimate, workload(self.scenario), self.algorithm.options)
        return columns

    def _metric_columns(self, estimate: ChannelEstimate, truth: Simulation) -> Columns:
        """Return the study's metrics, and for some also their value with perfect knowledge."""
        columns = {}
        for name, metric in self.metrics.items():
            columns[name] = metric.function(estimate, truth)
            if metric.perfect:
                score_truth = partial(metric.function, truth, truth)
                columns[name + PERFECT] = shared(truth, name, score_truth)
        return columns

    def _angle_columns(self, estimate: ChannelEstimate, truth: Simulation) -> Columns:
        """Return the number of estimated paths and, where the true ones count, their errors."""
        angles = estimate.angles_deg
        if self.method.kind != "doa" and angles.shape[1] == 0:
            return {}
        columns = {"num_estimated": (~np.isnan(angles)).sum(axis=1)}
        if self.scenario.model.angles == "scored":
            columns |= _angle_errors(estimate, truth)
        return columns


@contextmanager
def _counting_from(first_row: int) -> Iterator[None]:
    """Make an error of the body name its trial in the batch, and not in a piece of that."""
    try:
        yield
    except BaseException as error:
        if hasattr(error, "flexlib_trial"):
            error.flexlib_trial += first_row
        raise


def _concatenate(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _channel_columns(estimate: ChannelEstimate, truth: Simulation) -> Columns:
    """Return the NMSE at all ports and at the visited ones, and the method's forecast of it."""
    estimated = over_band(estimate, truth)
    true = over_band(truth, truth)
    if truth.transmit_array is None:
        at_visited = [on_visited(channel, truth.blocks) for channel in (estimated, true)]
        nmse_active = nmse(*at_visited, wideband=True)
    else:
        nmse_active = nmse_at_visited_pairs(estimate.channel, truth.channel, truth.blocks)
    columns = {"nmse": nmse(estimated, true, wideband=True), "nmse_active": nmse_active}
    if estimate.expected_nmse is not None:
        columns["expected_nmse"] = estimate.expected_nmse.view(Nullable)
    return columns


def _warning_column(estimate: ChannelEstimate, batch_warnings: list[str]) -> np.ndarray:
    """Return each trial's warnings as one text: those on the whole batch, and then its own."""
    texts = list_warnings(len(estimate.channel), dict.fromkeys(batch_warnings, True))
    if estimate.warnings is not None:
        texts = texts + estimate.warnings
    return np.array([text.rstrip() for text in texts], dtype=object)


def _angle_errors(estimate: ChannelEstimate, truth: Simulation) -> Columns:
    """Return the columns on the errors of the estimated angles, or directions off a line."""
    angles = estimate.angles_deg
    num_true = truth.angles_deg.shape[1]
    # Of surplus paths the strongest are scored: to pick the nearest would use the truth.
    strength = np.where(np.isnan(angles), -1, np.abs(estimate.gains))
    strongest = np.argsort(-strength, axis=1, kind="stable")[:, :num_true]
    if estimate.elevations_deg is None or truth.elevations_deg is None:
        return angle_metrics(np.take_along_axis(angles, strongest, axis=1), truth.angles_deg)

    all_directions = np.dstack([angles, estimate.elevations_deg])
    directions = np.take_along_axis(all_directions, strongest[..., None], axis=1)
    true_directions = np.dstack([truth.angles_deg, truth.elevations_deg])
    if isinstance(truth.array, SpatialArray):  # A mirror image that no port can tell is right.
        directions = truth.array.as_reported(directions)
        true_directions = truth.array.as_reported(true_directions)
    return direction_metrics(directions, true_directions)

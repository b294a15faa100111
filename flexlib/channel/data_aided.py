"""Pilots and unknown data symbols together, by expectation maximisation.

The E step detects the symbols softly, which makes them extra pilots. The M step solves least
squares on the visited ports, and fits each user's paths to the result.
"""

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, changed
from flexlib.channel.detection import Detector
from flexlib.channel.least_squares import PortSums
from flexlib.channel.path_model import MAX_PATHS, NOISE_FLOOR, Fit, PathModel, normalised
from flexlib.channel.result import ChannelEstimate
from flexlib.doa.moments import checked_peak
from flexlib.fitting.sector import FULL_RANGE
from flexlib.support.batching import Stopwatch, abs2, slices
from flexlib.support.checks import check_count, check_flag
from flexlib.support.method import Method, Workload
from flexlib.support.modulation import alphabet

_MAX_SEARCHES = 3
# For each user, in units of the error that known symbols would leave in one complex number.
_CONVERGED = 0.02
_SAMPLES_PER_PASS = 2**21


def data_aided(
    blocks: list[Block],
    array: LinearArray,
    *,
    modulation: str = "qpsk",
    search_deg: tuple[float, float] = FULL_RANGE,
    max_paths: int = MAX_PATHS,
    max_iterations: int = 30,
    use_data: bool = True,
) -> ChannelEstimate:
    detector = Detector(alphabet(modulation), len(blocks[0].pilots))
    max_iterations = check_count("max_iterations", max_iterations)
    model, watch = PathModel(array, blocks, search_deg, max_paths, fall_back=True), Stopwatch()
    with watch.stage("calibration"):
        blocks, scale = normalised(blocks)
        pilot_sums = PortSums.of_pilots(blocks)
    with watch.stage("extraction"):
        fit, noise = model.fit_pilots(blocks, pilot_sums)
    samples = sum(block.data[0].size for block in blocks if block.data is not None)
    if check_flag("use_data", use_data) and samples:
        for part in slices(len(scale), _SAMPLES_PER_PASS // samples):
            with watch.stage("statistic"):
                own = [_trials_of(block, part, scale) for block in blocks]
            view = fit.view(part)
            _Iteration(own, model, detector, watch, view, noise[part]).run(max_iterations)
    return model.estimate(fit, scale, watch)


def _trials_of(block: Block, part: slice, scale: np.ndarray) -> Block:
    if block.data is None:
        return block[part]
    with np.errstate(all="ignore"):
        data = np.multiply(block.data[part], 1 / scale[part, None, None], dtype=complex)
        flat = data.reshape(len(data), -1)
        energy = np.vecdot(flat, flat).real
    for trial in np.flatnonzero(~(np.isfinite(energy) & (energy > 0))):
        checked_peak(block.data, part.start + trial)
        raise ValueError("data and received_pilots differ vastly in size: give both on one scale.")
    return changed(block[part], data=data)


class _Iteration:
    """Improves `fit` and `noise` in place. Each trial stops by itself."""

    def __init__(
        self,
        blocks: list[Block],
        model: PathModel,
        detector: Detector,
        watch: Stopwatch,
        fit: Fit,
        noise: np.ndarray,
    ) -> None:
        self.blocks, self.model, self.detector, self.watch = blocks, model, detector, watch
        self.fit, self.noise = fit, noise
        self.pilot_sums = pilots = PortSums.of_pilots(blocks)
        self.pilot_energy = np.sum(
            [abs2(v.received_pilots).sum(axis=(1, 2)) for v in blocks], axis=0
        )
        self.pilot_samples = sum(block.received_pilots[0].size for block in blocks)
        self.freedom = sum(block.data[0].size for block in blocks if block.data is not None)
        self.sums = PortSums(pilots.ports, pilots.cross.copy(), pilots.gram.repeat(len(noise), 0))

    def run(self, max_iterations: int) -> None:
        searching = np.arange(len(self.noise))
        for _ in range(_MAX_SEARCHES):
            self._converge(searching, max_iterations)
            # The data may show paths, or a better lobe, that the pilots could not.
            searching = searching[self._maximise(searching, search=True) > 1]
            if not searching.size:
                break

    def _converge(self, trials: np.ndarray, max_iterations: int) -> None:
        """Plain EM crawls where symbols are uncertain, so the steps gather Nesterov momentum."""
        ahead, streak = self.fit.visited[trials], np.zeros(len(trials))
        for _ in range(max_iterations):
            with self.watch.stage("statistic"):
                self._expect(trials, ahead)
            before = self.fit.visited[trials]
            moving = self._maximise(trials, search=False) > _CONVERGED
            after = self.fit.visited[trials]
            onward = ((after - ahead).conj() * (after - before)).real.sum(axis=(1, 2)) > 0
            streak = np.where(onward, streak + 1, 0)
            momentum = np.maximum(streak - 1, 0) / (streak + 2)
            ahead = after + momentum[:, None, None] * (after - before)
            trials, ahead, streak = trials[moving], ahead[moving], streak[moving]
            if not trials.size:
                break

    def _expect(self, trials: np.ndarray, channel: np.ndarray) -> None:
        pilots = self.pilot_sums
        cross, gram = pilots.cross[trials], pilots.gram.repeat(len(trials), axis=0)
        energy, samples = self.pilot_energy[trials], np.full(len(trials), float(self.pilot_samples))
        for block in self.blocks:
            if block.data is not None:
                rows = np.searchsorted(pilots.ports, block.ports)
                sums = self.detector.sums(block.data, trials, channel[:, rows], self.noise[trials])
                cross[:, rows] += sums.cross
                gram[:, rows] += sums.gram[:, None]
                energy += sums.energy
                samples += sums.count * len(rows)
        self.sums.cross[trials], self.sums.gram[trials] = cross, gram
        explained = (PortSums(pilots.ports, cross, gram).solve()[0] * cross.conj()).real.sum((1, 2))
        freedom = np.maximum(samples - cross[0].size, 1)
        self.noise[trials] = np.maximum((energy - explained) / freedom, NOISE_FLOOR)

    def _maximise(self, trials: np.ndarray, search: bool) -> np.ndarray:
        """Refit the paths, and return how far each trial's channel moved."""
        with self.watch.stage("extraction"):
            sums = PortSums(self.sums.ports, self.sums.cross[trials], self.sums.gram[trials])
            start = None if search else self.fit.sines[trials]
            new = self.model.fit(sums, self.noise[trials], self.freedom, start)
            weights = np.einsum("bnuu->bnu", sums.gram).real / self.noise[trials, None, None]
            moved = (
                (weights * abs2(new.visited - self.fit.visited[trials])).sum(axis=1).mean(axis=1)
            )
            self.fit.put(trials, new)
        return moved


def _cost(work: Workload) -> float:
    """At low SNR, where it iterates longest."""
    detector = Detector(alphabet(work.modulation), work.num_users)
    levels = work.num_users if detector.vectors is None else 1
    return 3e-3 * work.num_paths + 2.5e-7 * work.num_snapshots * detector.depth * levels


METHOD = Method(
    name="data-aided",
    summary="pilots and detected data together",
    kind="channel",
    function=data_aided,
    requires="pilots, data and its modulation",
    needs=("modulation",),
    cost=_cost,
)

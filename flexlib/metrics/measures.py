"""What a metric declares, how a column of trials becomes one number, and the usual measures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flexlib.support.method import Workload

# The suffix of the column that scores the true channel in place of the estimate.
PERFECT = "_perfect"


@dataclass(frozen=True)
class Measure:
    """A `statistic` of analysis/summary.py over a `column` of the records.

    `scale` is how it is drawn: "linear", "log", "db", or "probability", which is log up to 1.
    """

    label: str
    column: str
    statistic: str = "mean"
    scale: str = "linear"

    def as_probability(self) -> "Measure":
        """Return the measure of the same column, summarised and drawn as a probability."""
        return Measure(self.label, self.column, "probability", "probability")


@dataclass(frozen=True, kw_only=True)
class Metric:
    """A score that a study may ask for. ``function(estimate, truth)`` gives one for each trial.

    The function's keyword-only parameters are the options. `band.over_band` gives it both channels
    on all subcarriers. With `perfect`, a second column NAME_perfect scores the truth in place of
    the estimate. `qualifiers` has, by option, the words that its value adds to the label. `cost`
    gives the CPU seconds of one trial and subcarrier, by default a few passes over the channel.
    """

    label: str
    function: Callable[..., Any]
    statistic: str = "mean"
    scale: str = "linear"
    higher_is_better: bool = False
    perfect: bool = False
    qualifiers: Mapping[str, str] = field(default_factory=dict)
    cost: Callable[[Workload], float] = lambda work: 4e-8 * work.num_ports * work.num_users

    def label_with(self, options: Mapping[str, Any]) -> str:
        """Return the label that states these `options`, or their defaults, except any of None."""
        values = {**(self.function.__kwdefaults__ or {}), **options}
        phrases = [
            phrase.format(values[option])
            for option, phrase in self.qualifiers.items()
            if values[option] is not None
        ]
        return self.label + "".join(phrases).replace("-", "\N{MINUS SIGN}")

    def measures(self, name: str, label: str | None = None) -> dict[str, Measure]:
        """Return the measure of each column that this metric fills, if a study calls it `name`.

        A `label` replaces the metric's own.
        """
        label = label or self.label
        if self.scale == "db" and "dB" not in label:
            label += " (dB)"
        labels = {name: label}
        if self.perfect:
            labels[name + PERFECT] = f"{label}, perfect knowledge"
        return {
            column: Measure(text, column, self.statistic, self.scale)
            for column, text in labels.items()
        }


STANDARD_MEASURES = {
    "doa_error_deg": Measure("Mean DOA error ‖e‖/K (°)", "doa_error_deg", "positive_mean", "log"),
    "doa_median_deg": Measure("Median DOA error ‖e‖/K (°)", "doa_error_deg", "median", "log"),
    "doa_rmse_deg": Measure("DOA RMSE (°)", "squared_error_deg2", "root_mean", "log"),
    "miss_rate": Measure("Share of trials with a miss", "missed", "share", "probability"),
    "nmse": Measure("NMSE, all ports (dB)", "nmse", "positive_mean", "db"),
    "nmse_mean_db": Measure("NMSE, mean of the trials' dB", "nmse", "mean_db"),
    "nmse_active": Measure("NMSE, active ports (dB)", "nmse_active", "positive_mean", "db"),
    "expected_nmse": Measure("Expected NMSE (dB)", "expected_nmse", "positive_mean", "db"),
    "warning_rate": Measure("Share of trials with a warning", "warning", "share", "probability"),
}

"""The time of a whole trial with `channel: correlated`, against the rays of `channel: jakes`.

A trial is the draw, the frame, nearest-port, the metric outage and the records. Two users send to
4 chains, which visit every port. The ports are half a wavelength apart, so the rank is about full.
"""

from functools import partial
from typing import Any, NamedTuple

from benchmarks.measuring import side_by_side
from flexlib import evaluate

# So many trials take about a second, beside which the planning of a run is small.
NUM_CORRELATED_TRIALS = 4096


class Row(NamedTuple):
    """A scenario's keys, the trials of jakes, and the target for how many times slower they are."""

    keys: dict[str, Any]
    num_jakes_trials: int
    target: int


ROWS = {
    "64 ports": Row({"num_ports": 64}, 2048, 2),
    # Each of the 64 blocks needs a pilot for each user.
    "16 × 16 ports": Row({"grid": [16, 16], "num_pilots": 128}, 128, 50),
}


def run(channel: str, keys: dict[str, Any], num_trials: int) -> None:
    scenario = {"channel": channel, **keys}
    evaluate("nearest-port", scenario, 10, num_trials=num_trials, metrics="outage", progress=False)


def main() -> None:
    print("| Array | jakes, µs a trial | correlated | Ratio | Target |")
    print("|---|---|---|---|---|")
    for title, row in ROWS.items():
        counts = {"jakes": row.num_jakes_trials, "correlated": NUM_CORRELATED_TRIALS}
        tasks = {name: partial(run, name, row.keys, count) for name, count in counts.items()}
        seconds = side_by_side(dict(tasks), rounds=5)
        jakes, correlated = (1e6 * seconds[name] / count for name, count in counts.items())
        ratio = jakes / correlated
        print(f"| {title} | {jakes:.0f} | {correlated:.0f} | {ratio:.1f} | {row.target} |")

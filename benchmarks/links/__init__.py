"""A channel estimator on a few hundred random links, and against another commit link by link."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack

import pandas as pd

from benchmarks.links import worker
from benchmarks.links.drawing import draw_link
from benchmarks.links.running import Estimator, estimator_at, run_links
from benchmarks.links.summary import WORSE_DB, figures, losses

_HERE = "this checkout"


def main(words: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks links", description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also run this commit's flexlib")
    parser.add_argument("--method", default="data-aided")
    parser.add_argument("--links", type=int, default=300)
    parser.add_argument("--trials", type=int, default=8, help="for each link")
    parser.add_argument("--seed", type=int, default=0, help="choose constants on another than 0")
    parser.add_argument("--block-share", type=float, default=0.2, help="of links with block gains")
    arguments = parser.parse_args(words)
    links = [
        draw_link(arguments.seed, index, arguments.block_share) for index in range(arguments.links)
    ]
    with ExitStack() as stack:
        estimators: dict[str, Estimator] = {_HERE: worker.answer}
        if arguments.against:
            estimators[arguments.against] = stack.enter_context(estimator_at(arguments.against))
        trials = run_links(links, arguments.trials, arguments.method, estimators)
    versions = dict(list(trials.groupby("version", sort=False)))
    print(pd.DataFrame({name: figures(own) for name, own in versions.items()}).round(2))
    if arguments.against:
        change = losses(versions[_HERE], versions[arguments.against])
        worse, better = change[change > WORSE_DB], change[change < -WORSE_DB]
        print(
            f"\nThe median link changed by {change.median():+.2f} dB. Of {len(change)} links, "
            f"{len(better)} are over {WORSE_DB} dB better, and {len(worse)} that much worse."
        )
        for index, loss in worse.items():
            print(f"{loss:+5.1f} dB, link {index}: {links[index]}")

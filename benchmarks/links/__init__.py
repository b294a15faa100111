"""A channel estimator on a few hundred random links, and against another version link by link."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from benchmarks.links import worker
from benchmarks.links.drawing import KINDS, Link, draw_link
from benchmarks.links.running import Estimator, estimator_at, run_links
from benchmarks.links.saved import SUFFIX, load_trials
from benchmarks.links.summary import WORSE_DB, figures, losses, worse_than_least_squares

_HERE = "this checkout"


def main(words: Sequence[str] = ()) -> None:
    """Run the benchmark with these command-line `words`, and print its figures."""
    parser = _parser()
    arguments = parser.parse_args(words)
    if arguments.save and (arguments.save.suffix != SUFFIX or not arguments.save.parent.is_dir()):
        parser.error(f"--save takes a {SUFFIX} file in a folder that exists, not {arguments.save}.")
    shares = (arguments.block_share, arguments.port_share, arguments.ofdm_share)
    drawn = (draw_link(arguments.seed, index, *shares) for index in range(arguments.links))
    links = {link.index: link for link in drawn if link.kind in arguments.kind}
    if not links:
        parser.error(f"none of the {arguments.links} links is of that kind. Raise --links.")
    names = [name for name in (arguments.version, arguments.against) if name]
    try:
        versions = _trials_of(names, list(links.values()), arguments.trials, arguments.method)
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    trials = versions[arguments.version]
    if arguments.save:
        trials.to_parquet(arguments.save)
    _print_figures(versions, links)
    if arguments.against:
        _print_changes(losses(trials, versions[arguments.against]), links)
    if arguments.list_worse:
        print("\nLinks with trials that are worse than least squares:")
        for index, count in worse_than_least_squares(trials).items():
            total = links[index].num_trials(arguments.trials)
            print(f"{count} of {total} trials, link {index}: {links[index]}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks links", description=__doc__)
    add = parser.add_argument
    source = f"COMMIT|FILE{SUFFIX}"
    add("--version", metavar=source, default=_HERE, help="judge this, and not the checkout")
    add("--against", metavar=source, help="compare with this commit, or these saved trials")
    add("--save", metavar=f"FILE{SUFFIX}", type=Path, help="write the judged version's trials")
    add("--kind", nargs="+", choices=KINDS, default=KINDS, help="run only these of the links")
    add("--list-worse", action="store_true", help="list the links that least squares beats")
    add("--method", default="data-aided")
    add("--links", type=int, default=300, help="how many are drawn, of all kinds")
    add("--trials", type=int, default=8, help="for each link; a quarter as many for OFDM")
    add("--seed", type=int, default=0, help="choose constants on another than 0")
    add("--block-share", type=float, default=0.2, help="of links with block gains")
    add("--port-share", type=float, default=0.25, help="of links with port errors")
    add("--ofdm-share", type=float, default=0.15, help="of links with OFDM")
    return parser


def _trials_of(
    names: list[str], links: list[Link], num_trials: int, method: str
) -> dict[str, pd.DataFrame]:
    """Read or run the trials of each version. Files come first, so that a wrong one fails early."""
    files = [name for name in names if name.endswith(SUFFIX)]
    versions = {name: load_trials(Path(name), links, num_trials, method) for name in files}
    with ExitStack() as stack:
        estimators: dict[str, Estimator] = {
            name: worker.answer if name == _HERE else stack.enter_context(estimator_at(name))
            for name in names
            if name not in files
        }
        if estimators:
            trials = run_links(links, num_trials, method, estimators)
            versions |= {name: trials[trials.version == name] for name in estimators}
    return {name: versions[name] for name in names}


def _print_figures(versions: dict[str, pd.DataFrame], links: dict[int, Link]) -> None:
    """Print a table for each version, with a column for all links and one for each kind."""
    for name, trials in versions.items():
        columns = {"all": figures(trials)}
        for kind in KINDS:
            if (trials.kind == kind).any():
                columns[kind] = figures(trials[trials.kind == kind])
        print(f"\n{name}\n{pd.DataFrame(columns).round(2).to_string()}")
        if missing := sorted(links.keys() - set(trials.link)):
            print(f"It refused or did not run {len(missing)} of the links: {missing}")


def _print_changes(change: pd.Series, links: dict[int, Link]) -> None:
    """Print how each kind of link changed, and list the links that became worse."""
    kinds = change.index.map(lambda index: links[index].kind)
    print()
    for kind, own in [("all", change), *((kind, change[kinds == kind]) for kind in KINDS)]:
        if len(own):
            print(
                f"{kind}: the median link changed by {own.median():+.2f} dB, and the mean by "
                f"{own.mean():+.2f} dB. Of {len(own)} links, {(own < -WORSE_DB).sum()} are over "
                f"{WORSE_DB} dB better, and {(own > WORSE_DB).sum()} that much worse."
            )
    for index, loss in change[change > WORSE_DB].items():
        print(f"{loss:+5.1f} dB, link {index}: {links[index]}")

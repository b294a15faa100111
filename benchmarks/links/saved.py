"""Trials of an earlier run, so that a version need not run again for each comparison."""

from argparse import ArgumentTypeError
from pathlib import Path

import pandas as pd

from benchmarks.links.drawing import Link

SUFFIX = ".parquet"


def describe(link: Link, num_trials: int, method: str) -> str:
    """Say what two runs must share for their trials of a link to be comparable."""
    return f"{method}, {link.num_trials(num_trials)} trials of seed {link.seed}, {link}"


def load_trials(path: Path, links: list[Link], num_trials: int, method: str) -> pd.DataFrame:
    """Read the saved trials of these `links`, and refuse those of other links or settings."""
    if not path.is_file():
        raise ArgumentTypeError(f"{path} does not exist. Write it with --save.")
    wanted = {link.index: describe(link, num_trials, method) for link in links}
    trials = pd.read_parquet(path)
    if "description" not in trials:
        raise ArgumentTypeError(f"{path} holds no trials of random links. Write it with --save.")
    trials = trials[trials.link.isin(list(wanted))]
    if trials.empty:
        raise ArgumentTypeError(f"{path} has none of these links. Save it with the same --kind.")
    for index, saved in trials.groupby("link").description.first().items():
        if saved != wanted[index]:
            raise ArgumentTypeError(
                f"link {index} of {path} is\n  {saved}\nand this run's is\n  {wanted[index]}\n"
                "Give the --seed, --trials, --method and shares that the file was saved with."
            )
    return trials

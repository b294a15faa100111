"""What an estimator doubts about each trial, and the warnings that follow from it."""

import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np

from flexlib.support.checks import ModelWarning


def list_doubts(count: int, doubts: Mapping[str, np.ndarray | bool]) -> np.ndarray:
    """For each trial, the messages that apply to it, one a line."""
    texts = np.full(count, "", dtype=object)
    for message, applies in doubts.items():
        if np.any(applies):
            texts[np.broadcast_to(applies, count)] += message + "\n"
    return texts


def warn_of(doubts: np.ndarray | None) -> None:
    """One warning for each message, however many trials share it. It points at the API's caller."""
    if doubts is None or not any(texts := doubts.ravel().tolist()):
        return
    for message, count in Counter(line for text in texts for line in text.splitlines()).items():
        where = f"in {count} of {len(texts)} trials: " if len(texts) > 1 else ""
        warnings.warn(where + message, ModelWarning, stacklevel=3)

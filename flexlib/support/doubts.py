"""What an estimator doubts about each trial, and the warnings that follow from it."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from flexlib.support.checks import ModelWarning


def list_doubts(count: int, doubts: Mapping[str, Any]) -> np.ndarray:
    """For each trial, the messages that apply to it, one a line."""
    texts = np.array([""] * count, dtype=object)
    add_doubts(texts, slice(None), doubts)
    return texts


def add_doubts(texts: np.ndarray, rows: Any, doubts: Mapping[str, Any]) -> None:
    """To the `rows` of `texts`, which the masks of `doubts` are about."""
    for message, applies in doubts.items():
        if np.count_nonzero(applies):
            texts[np.arange(len(texts))[rows][applies if np.ndim(applies) else slice(None)]] += (
                message + "\n"
            )


def warn_of(doubts: np.ndarray | None) -> None:
    """One warning for each message, however many trials share it. It points at the API's caller."""
    if doubts is None or not any(texts := doubts.ravel().tolist()):
        return
    for message, count in Counter(line for text in texts for line in text.splitlines()).items():
        where = f"in {count} of {len(texts)} trials: " if len(texts) > 1 else ""
        warnings.warn(where + message, ModelWarning, stacklevel=3)


@contextmanager
def caught_doubts() -> Iterator[list[str]]:
    """Gathers the messages of the body's ModelWarnings. Other warnings go their usual way."""
    messages: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ModelWarning):
            messages.append(" ".join(re.sub(r"^in \d+ of \d+ trials: ", "", str(message)).split()))
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings(action="always", category=ModelWarning):
        warnings.showwarning = keep
        yield messages

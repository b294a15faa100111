"""Warnings that carry a stable code, and the lists of them that estimates keep for each trial.

A message ends with its code in brackets, as in "... [dead-chain]". So the code goes wherever the
text goes: into a result, a stored record or a log. `flexlib.WARNING_CODES` says what each means.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

_CODE = re.compile(r" \[([a-z0-9-]+)\]$")
_TRIAL_COUNT = re.compile(r"^in \d+ of \d+ trials: ")


class FlexlibWarning(UserWarning):
    """The base of flexlib's warnings.

    Examples
    --------
    >>> FlexlibWarning("a chain delivers only zeros. [dead-chain]").code
    'dead-chain'
    """

    @property
    def code(self) -> str | None:
        """Return the stable name of this kind of warning, which is a key of `WARNING_CODES`."""
        match = _CODE.search(str(self))
        return match[1] if match else None


class ModelWarning(FlexlibWarning):
    """The data do not look like what the method assumes."""


def coded(code: str, message: str) -> str:
    """Return the `message` with its `code` at the end."""
    return f"{message} [{code}]"


def warn(message: str, category: type[FlexlibWarning] = FlexlibWarning) -> None:
    """Issue a `coded` message, and point it at the line that called flexlib."""
    caller = sys._getframe()
    stacklevel = 1
    while caller.f_back and (caller.f_globals.get("__name__") or "").startswith("flexlib."):
        caller = caller.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def list_warnings(num_trials: int, flags: Mapping[str, Any]) -> np.ndarray:
    """Return each trial's messages, one a line.

    `flags` maps a message to the trials (B,) that it applies to, or to one truth value for all.
    """
    texts = np.array([""] * num_trials, dtype=object)
    add_warnings(texts, slice(None), flags)
    return texts


def add_warnings(texts: np.ndarray, rows: Any, flags: Mapping[str, Any]) -> None:
    """Append the messages of `flags` to those `rows` of `texts` that the flags are about."""
    for message, applies in flags.items():
        if np.count_nonzero(applies):
            trials = np.arange(len(texts))[rows]
            flagged = trials[applies] if np.ndim(applies) else trials
            texts[flagged] += message + "\n"


def issue_warnings(texts: np.ndarray | None) -> None:
    """Issue one `ModelWarning` for each message in `texts`, however many trials share it."""
    by_trial = [] if texts is None else texts.ravel().tolist()
    if not any(by_trial):
        return
    counts = Counter(line for text in by_trial for line in text.splitlines())
    for message, count in counts.items():
        where = f"in {count} of {len(by_trial)} trials: " if len(by_trial) > 1 else ""
        warn(where + message, ModelWarning)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Gather the messages of the body's `ModelWarning`s. Other warnings go their usual way."""
    messages: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ModelWarning):
            text = _TRIAL_COUNT.sub("", str(message))
            messages.append(" ".join(text.split()))
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings(action="always", category=ModelWarning):
        warnings.showwarning = keep
        yield messages

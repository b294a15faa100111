"""The keys of a figure in a config."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from flexlib.experiments.study.sections import Section


def _check_limits(value: Any) -> Any:
    """Return `value` if it is [low, high], in which each end is a finite number or None."""
    if not (isinstance(value, list) and len(value) == 2):
        raise ValueError(f"expected [low, high], in which an end may be null; not {value!r}.")
    ends = [end for end in value if end is not None]
    if not all(type(end) in (int, float) and math.isfinite(end) for end in ends):
        raise ValueError(f"each end must be a finite number, or null to leave it open: {value!r}.")
    if len(ends) == 2 and ends[0] >= ends[1]:
        raise ValueError(f"{ends[0]:g} is not below {ends[1]:g}. Give the lower end first.")
    return value


def _check_title(value: Any) -> Any:
    """Return a title with single spaces between its words, or None for the default one."""
    if not isinstance(value, str | None):
        raise ValueError(f'expected text, or "" for no title; not {value!r}. Put it in quotes.')
    if value is None:
        return None
    return " ".join(value.split())


Limits = Annotated[list[float | None], BeforeValidator(_check_limits)]
_Kind = Literal[
    "curves", "cdf", "forecasts", "angle_delay", "placement", "arrays", "coarrays", "spectrum"
]


class FigureEntry(Section):
    """One entry of a config's `figures`. docs/studies.md explains each key."""

    kind: _Kind = "curves"
    scenario: str | None = None
    metric: str = "nmse"
    x: str | None = None
    at: dict[str, Any] = {}
    hide: list[str] = []
    baseline: str | None = None
    theory: bool = False
    caption: str = ""
    title: Annotated[str | None, BeforeValidator(_check_title)] = None
    xlim: Limits = [None, None]
    ylim: Limits = [None, None]
    yscale: Literal["linear", "log"] | None = None
    math: bool = False

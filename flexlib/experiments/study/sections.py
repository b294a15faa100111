"""What the sections of a config share: known keys, names, lists and ranges.

The types here are for pydantic. A `BeforeValidator` turns a short form into the full one before
the type is checked, and an `AfterValidator` checks the typed value.
"""

import unicodedata
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from flexlib.simulation.trials import MAX_SNR_DB
from flexlib.support.checks import check_name, check_number, whole

_Item = TypeVar("_Item")
_RANGE_KEYS = ["from", "to", "step"]
# A longer range is most likely a slip in its step.
_MAX_RANGE_STEPS = 10_000
# A range keeps its last value if rounding leaves it short by this share of a step, as in 0.3 / 0.1.
_STEP_TOLERANCE = 1e-9
# Unicode's category of spaces, such as the no-break one that word processors insert.
_SPACE_CATEGORY = "Zs"


def as_list(value: Any) -> Any:
    """Return a list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def _check_distinct(values: list[Any]) -> list[Any]:
    """Return the `values`, unless one is listed twice."""
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value!r} is listed twice.")
    return values


def _check_one_line(name: str) -> str:
    """Return the `name`, unless it is blank or has a line break or another control character."""
    is_printable = all(
        character.isprintable() or unicodedata.category(character) == _SPACE_CATEGORY
        for character in name
    )
    if not name.strip() or not is_printable:
        raise ValueError(f"a name must be one line of visible text, not {name!r}.")
    return name


def _list_values(value: Any) -> Any:
    """Return the list that one value, a list or a range stands for."""
    is_range = isinstance(value, dict) and any(key in value for key in _RANGE_KEYS)
    return _expand_range(value) if is_range else as_list(value)


def _expand_range(limits: dict[str, Any]) -> list[Any]:
    """Return the values of a range such as {from: 0, to: 30, step: 5}, with both of its ends."""
    for key in limits:
        check_name("key of a range", key, _RANGE_KEYS)
    first = check_number("from", limits.get("from"))
    last = check_number("to", limits.get("to"))
    step = check_number("step", limits.get("step", 1))
    if step == 0 or not 0 <= (last - first) / step <= _MAX_RANGE_STEPS:
        raise ValueError(
            f"a step of {step:g} must lead from {first:g} to {last:g}, in at most "
            f"{_MAX_RANGE_STEPS:,} steps."
        )
    num_steps = int((last - first) / step + _STEP_TOLERANCE)
    values = [_drop_rounding_error(first + index * step) for index in range(num_steps + 1)]
    if first.is_integer() and step.is_integer():
        return [whole(value) for value in values]
    return values


def _drop_rounding_error(value: float) -> float:
    """Return `value` as a user would type it: 0.3 for 0.30000000000000004, and 0 for 5.6e-17."""
    without_residue = round(value, 15)
    return float(f"{without_residue:.12g}")


Name = Annotated[str, AfterValidator(_check_one_line)]
Names = Annotated[list[str], BeforeValidator(as_list), AfterValidator(_check_distinct)]
Snr = Annotated[float, Field(ge=-MAX_SNR_DB, le=MAX_SNR_DB)]
Count = Annotated[int, Field(ge=1), BeforeValidator(whole)]
# One or more distinct values, written as one value, a list or a range.
Values = Annotated[
    list[_Item], Field(min_length=1), BeforeValidator(_list_values), AfterValidator(_check_distinct)
]


class Section(BaseModel):
    """A mapping in a config, which refuses an unknown key and suggests the nearest known one."""

    # Extra keys pass pydantic, so that `known_keys` alone decides which are allowed.
    model_config = ConfigDict(strict=True, extra="allow")

    @classmethod
    def known_keys(cls) -> list[str]:
        """Return the keys that this section may have."""
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        """Return the section's `value`, unless it is no mapping or has an unknown key."""
        if not isinstance(value, dict):
            raise ValueError(f"expected keys with values, not {value!r}.")
        for key in value:
            check_name("key", key, cls.known_keys())
        return value

"""Which axis of a file's array is which. Every reader of files settles that in the same steps.

1. The reader declares the names that its axes may have, as `AxisNames`.
2. The user states their order, which `AxisNames.parse` reads. Or else the reader lists the orders
   that are usual, `those_that_fit` tries each on the file, and `only_choice` refuses to guess
   between several. If none fits, the error is a `misfit`.
3. `AxisNames.locate` finds each name's axis in the array's shape.
4. `arrange` or `arrange_lazily` puts the axes in the order that the reader wants.

Examples
--------
>>> known = AxisNames(("packets", "antennas", "subcarriers"))
>>> order = known.parse("subcarrier x rx")
>>> positions = known.locate("csi.npy", (64, 1, 3), order)
>>> positions
{'subcarriers': 0, 'antennas': 2}
>>> arrange(np.zeros((64, 1, 3)), positions, known.names).shape
(1, 3, 64)
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from flexlib.io.containers import Variable
from flexlib.support.checks import check_name

# The names of an array's axes from the first to the last, each with its length if that is known.
AxisOrder = dict[str, int | None]
# The number of each named axis in an array. Any other axis of that array has the length 1.
AxisPositions = dict[str, int]
Candidate = TypeVar("Candidate")

_SYNONYMS = {
    "chains": "antennas",
    "rx": "antennas",
    "tx": "users",
    "frequencies": "subcarriers",
    "snapshot": "samples",
    "snapshots": "samples",
    "time": "samples",
    "times": "samples",
}
_NAME_WITH_LENGTH = re.compile(r"(\w+)\s*=\s*(\d+)")


@dataclass(frozen=True)
class AxisNames:
    """The names that the axes of one kind of file may have.

    Attributes
    ----------
    names : tuple of str
        All of them, in the order that the reader wants.
    required : tuple of str
        Those that every order must hold.
    droppable : tuple of str
        Those that an array may lack if they come last, as MATLAB drops a last axis of length 1.
    takes_lengths : bool
        Whether the user may state a length, as in "samples=256".
    keyword : str
        What states the order, as messages write it.
    """

    names: tuple[str, ...]
    required: tuple[str, ...] = ()
    droppable: tuple[str, ...] = ()
    takes_lengths: bool = False
    keyword: str = "`axes`"

    def parse(self, stated: str | Sequence[str]) -> AxisOrder:
        """Read an order such as "packets x subcarriers" or "chirps,antennas,samples=256".

        A name may be singular, in capitals, or a synonym.
        """
        text = stated if isinstance(stated, str) else " ".join(stated)
        text = text.lower()
        lengths = []
        if self.takes_lengths:
            lengths = _NAME_WITH_LENGTH.findall(text)
            text = _NAME_WITH_LENGTH.sub(r"\1", text)
        words = [word for word in re.findall(r"\w+", text) if word != "x"]
        names = [self._standard_name(word) for word in words]
        self.check(names)

        order: AxisOrder = dict.fromkeys(names)
        for word, digits in lengths:
            name = self._standard_name(word)
            check_name(f"name in {self.keyword}", name, self.names)
            if int(digits) == 0:
                raise ValueError(f"{self.keyword} takes lengths above 0, not {word}={digits}.")
            order[name] = int(digits)
        return order

    def _standard_name(self, word: str) -> str:
        """Return the name that a singular or a synonym stands for, or else the `word` itself."""
        if f"{word}s" in self.names:
            return f"{word}s"
        if _SYNONYMS.get(word) in self.names:
            return _SYNONYMS[word]
        return word

    def check(self, names: Sequence[str]) -> None:
        """Refuse an order whose `names` are unknown or repeated, or lack a required one."""
        if not names:
            raise ValueError(f"{self.keyword} is empty. It takes: {', '.join(self.names)}.")
        for name in names:
            check_name(f"name in {self.keyword}", name, self.names)
        if len(set(names)) < len(names):
            raise ValueError(
                f"{self.keyword} names an axis twice in {', '.join(names)!r}. Give each its own "
                "name."
            )
        for name in self.required:
            if name not in names:
                raise ValueError(f"{self.keyword} must name the {name}.")

    def locate(
        self,
        source: object,
        shape: tuple[int, ...],
        order: Collection[str],
        lengths: Mapping[str, int | None] | None = None,
    ) -> AxisPositions:
        """Find the axis of `shape` that each name in `order` stands for.

        The names cover either all axes, or all that are longer than 1. It is an error if they do
        neither, or if an axis contradicts the known `lengths`. `source` names the array there.
        """
        names = list(order)
        lacks_last_axis = (
            len(shape) == len(names) - 1
            and len(shape) >= 2  # MATLAB keeps the first two axes.
            and names[-1] in self.droppable
        )
        if len(names) == len(shape):
            positions = {name: axis for axis, name in enumerate(names)}
        elif len(names) == len(long_axes(shape)):
            positions = dict(zip(names, long_axes(shape), strict=True))
        elif lacks_last_axis:
            positions = {name: axis for axis, name in enumerate(names[:-1])}
        else:
            raise misfit(
                describe_shape(source, shape),
                f"{self.keyword}, as that names {len(names)} axes",
                "Name all its axes, or all that are longer than 1.",
            )

        for name, axis in positions.items():
            length = (lengths or {}).get(name)
            if length is not None and length != shape[axis]:
                raise misfit(
                    describe_shape(source, shape),
                    f"{name}={length} on axis {axis}",
                    f"Check {self.keyword}.",
                )
        return positions


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the axes that need a name, which are those whose length is not 1."""
    return [axis for axis, length in enumerate(shape) if length != 1]


def those_that_fit(
    candidates: Iterable[Candidate], attempt: Callable[[Candidate], object]
) -> list[Candidate]:
    """Return the `candidates` by which `attempt` can read a file without a ValueError."""
    fitting = []
    for candidate in candidates:
        try:
            attempt(candidate)
        except ValueError:
            continue
        fitting.append(candidate)
    return fitting


def only_choice(subject: str, choices: Mapping[str, Candidate]) -> Candidate:
    """Return the one way to read a file. If there are several, ask the user to state one.

    `subject` describes the file's shapes. Each key of `choices` is what would state that choice.
    """
    if len(choices) > 1:
        raise ValueError(
            f"{subject}, which can be read in several ways. Say which: {' or '.join(choices)}."
        )
    return next(iter(choices.values()))


def misfit(subject: str, expectation: str, advice: str) -> ValueError:
    """Return the error for shapes, described by `subject`, that contradict an `expectation`."""
    return ValueError(f"{subject}, which does not fit {expectation}. {advice}")


def describe_shape(source: object, shape: tuple[int, ...]) -> str:
    """Return the subject of an error about one array."""
    return f"{source} has the shape {shape}"


def describe_shapes(arrays: Mapping[str, np.ndarray]) -> str:
    """Return the subject of an error about several arrays that must agree."""
    shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
    return f"the shapes are {shapes}"


def axes_keyword(order: Iterable[str]) -> str:
    """Return the keyword that states this `order`, as messages write it."""
    return f'`axes="{",".join(order)}"`'


def arrange(values: np.ndarray, positions: AxisPositions, wanted: Sequence[str]) -> np.ndarray:
    """Return a view of `values` that has exactly the `wanted` axes, in that order.

    A wanted axis that `positions` lacks gets the length 1.
    """
    named_axes = [positions[name] for name in wanted if name in positions]
    unnamed_axes = [axis for axis in range(values.ndim) if axis not in named_axes]
    shape = [values.shape[positions[name]] if name in positions else 1 for name in wanted]
    return values.transpose([*named_axes, *unnamed_axes]).reshape(shape)


def arrange_lazily(variable: Variable, positions: AxisPositions, wanted: Sequence[str]) -> Variable:
    """Arrange a `variable` that stays on disk. It must have all the `wanted` axes."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        stored_index = [slice(None)] * len(variable.shape)
        for name, selection in zip(wanted, index, strict=True):
            stored_index[positions[name]] = selection
        return arrange(variable.read(tuple(stored_index)), positions, wanted)

    return Variable(tuple(variable.shape[positions[name]] for name in wanted), read)

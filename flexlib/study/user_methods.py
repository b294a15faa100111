"""A user's own method: one function in one file."""

import copy
import inspect
import sys
import types
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

import numpy as np

from flexlib.arrays.linear import LinearArray
from flexlib.channel.blocks import Block, ChannelEstimate, as_visits
from flexlib.channel.calibration import calibrate
from flexlib.channel.sensing import sensing_data
from flexlib.study.plan import Algorithm, digest, locate
from flexlib.support.checks import as_numbers, check_count, check_name

_ARGUMENTS = {"doa": ("y", "array", "num_sources"), "channel": ("blocks", "array")}


def local_imports(file: Path) -> list[Path]:
    """The modules beside `file` that it imports, directly or not. They shape its results too."""
    finder = ModuleFinder(path=[str(file.parent)])
    try:
        finder.run_script(str(file))
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"{file} cannot be imported: {error}") from None
    except AttributeError:  # The finder trips on a folder without __init__.py.
        raise ValueError(
            f"{file} imports from a folder without __init__.py, whose edits could not be tracked. "
            "Add an empty __init__.py there."
        ) from None
    found = (getattr(module, "__file__", None) for module in finder.modules.values())
    return sorted({Path(name) for name in found if name} - {file})


@lru_cache
def _import(file: Path, source: bytes) -> types.ModuleType:
    # From the source itself: cached bytecode can miss an edit made within the same second.
    module = types.ModuleType(f"flexlib_method_{digest(str(file))}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    try:
        exec(compile(source, file, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} cannot be imported: {type(error).__name__}: {error}") from error
    return module


class UserMethod:
    """Calls the function as its config entry says, and checks what comes back."""

    def __init__(self, algorithm: Algorithm, store_root: Path) -> None:
        file, name = locate(store_root, algorithm.files[0]), algorithm.method.rpartition(":")[2]
        members = vars(_import(file, file.read_bytes()))
        check_name(f"function in {file.name}", name, (k for k, v in members.items() if callable(v)))
        self.algorithm, self.function = algorithm, members[name]
        self.options = {
            k: v
            for k, v in algorithm.options.items()
            if (algorithm.kind, k) != ("doa", "num_sources")
        }
        try:
            inspect.signature(self.function).bind(*_ARGUMENTS[algorithm.kind], **self.options)
        except TypeError as error:
            raise ValueError(
                f"{name} cannot be called with these options ({error}). A {algorithm.kind} method "
                f"takes ({', '.join(_ARGUMENTS[algorithm.kind])}), then its options as keywords."
            ) from None

    def __call__(
        self, blocks: list[Block], array: LinearArray, num_sources: int
    ) -> ChannelEstimate:
        visits, (count,) = as_visits(blocks, array)
        if self.algorithm.kind == "channel":
            shape = (array.num_ports, len(blocks[0].pilots))
            channel = self._gather(
                count, lambda at: ([block[at] for block in blocks], array), shape
            )
            if not np.isfinite(channel).all():
                raise ValueError(
                    "it returned NaN or infinity. Return 0 where the channel is unknown."
                )
            return ChannelEstimate.without_paths(channel.astype(complex), seconds={})

        sought = check_count("num_sources", self.algorithm.options.get("num_sources", num_sources))
        y, active = sensing_data(visits, array)
        angles = self._gather(count, lambda at: (y[at], active, sought), (sought,))
        if angles.dtype.kind == "c" or (np.abs(angles) > 90).any():
            raise ValueError("it must return real degrees from broadside, between -90 and 90.")
        estimate = calibrate(visits, array, np.sort(angles.astype(float), axis=1))
        return replace(estimate, seconds={"calibration": estimate.seconds["calibration"]})

    def _gather(
        self, count: int, arguments: Callable[[Any], tuple[Any, ...]], shape: tuple[int, ...]
    ) -> np.ndarray:
        if self.algorithm.batched:
            return self._call(arguments(slice(None)), (count, *shape))
        results = []
        for trial in range(count):
            try:
                results.append(self._call(arguments(trial), shape))
            except Exception as error:
                error.flexlib_trial = trial  # type: ignore[attr-defined]
                raise
        return np.stack(results)

    def _call(self, arguments: tuple[Any, ...], shape: tuple[int, ...]) -> np.ndarray:
        returned = self.function(*arguments, **copy.deepcopy(self.options))
        # flexlib's own result objects are unwrapped, so a method may just pass one on.
        field = "angles_deg" if self.algorithm.kind == "doa" else "channel"
        result = np.array(as_numbers("its result", getattr(returned, field, returned)))
        if (
            self.algorithm.kind == "doa"
            and result.ndim == len(shape)
            and result.shape[-1] < shape[-1]
        ):
            misses = np.full((*result.shape[:-1], shape[-1] - result.shape[-1]), np.nan)
            result = np.concatenate([result, misses], axis=-1)
        if result.shape != shape:
            raise ValueError(
                f"it returned the shape {result.shape}, and {shape} is expected of a "
                f"{self.algorithm.kind} method with batched: {str(self.algorithm.batched).lower()}."
            )
        return result

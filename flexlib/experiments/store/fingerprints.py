"""Digests of the code that a series' records depend on: the user's, and flexlib's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexlib.channel.methods import KINDS
from flexlib.experiments.store.imports import PACKAGE, library_files, outline_of, user_files
from flexlib.experiments.store.loaded import LoadedFiles
from flexlib.experiments.study.entries import file_keys, given_parameters
from flexlib.experiments.study.methods import REFERENCES
from flexlib.experiments.study.plan import Series, locate, relative
from flexlib.io.digests import digest, file_digest, text_digest
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics import METRICS
from flexlib.simulation.channel_models import CHANNEL_MODELS
from flexlib.simulation.random_streams import trial_generator
from flexlib.simulation.scenario import model_name

_JOB = "flexlib.experiments.running.job"
_REPORT = "flexlib.experiments.report.stages"


class Code(NamedTuple):
    """The digests of each of the user's `files`, or "" if absent, and of the `library`."""

    files: dict[str, str]
    library: str


def code_of(series: Series, store_root: Path) -> Code:
    """Digest the code that a `series` depends on, as its files are now."""
    digests: dict[Path, list[str]] = {}
    for name, function in _user_code(series):
        file = locate(store_root, name)
        if not file.is_file():
            found = {file: ""}
        elif function is None and file.suffix != ".py":
            found = {file: file_digest(file)}
        else:
            found = user_files(file, function)
        for path, value in found.items():
            digests.setdefault(path, []).append(value)
    files = {relative(store_root, path): "".join(values) for path, values in digests.items()}
    return Code(files, _library_digest(tuple(entries_of(series))))


def with_fingerprint(series: Series, loaded: LoadedFiles, stored: set[str]) -> Series:
    """Return the `series` with the digests of its inputs and its code, and its fingerprint.

    Files count by their content and not their place, so a study can be moved. `stored` are the
    fingerprints of the store's cells. That of a user's code counts only if `loaded` confirms it.
    """
    code = code_of(series, loaded.root)
    algorithm = series.algorithm
    given = given_parameters(series.parameters)
    if "channel" in given:
        given["channel"] = Path(given["channel"]).name
    # A copy's folder stands for flexlib's converter, which is part of the code and no input.
    given |= {key: f"inputs/{Path(given[key]).name}" for key in file_keys(series.parameters)}
    # Files of one name are told apart by their order.
    names = sorted(code.files, key=lambda name: (Path(name).name, locate(loaded.root, name)))
    inputs = digest(
        [
            [series.scenario, series.setting, series.ports, algorithm.label],
            [algorithm.method, algorithm.options, algorithm.given],
            [given, series.num_trials, _metrics_of(series)],
            [[Path(name).name, code.files[name]] for name in names],
        ]
    )
    if code.files:
        inputs = loaded.revision(inputs, lambda key: digest([key, code.library]) in stored)
    fingerprint = digest([inputs, code.library])
    if code.files:
        fingerprint = loaded.revision(fingerprint, stored.__contains__)
    return replace(
        series, files=code.files, inputs=inputs, code=code.library, fingerprint=fingerprint
    )


def _metrics_of(series: Series) -> list[Any]:
    """List each metric's column, with function and options unless its name says all."""
    found: list[Any] = []
    for name, reference in sorted(series.metrics.items()):
        function = reference.rpartition(":")[2]
        options = series.metric_options.get(name)
        is_plain = function == name and not options
        found.append(name if is_plain else [name, Path(reference).name, options])
    return found


def function_code(function: Callable[..., object]) -> str:
    """Digest the module of one of flexlib's functions, and all that it imports."""
    return digest(_digests(library_files([function.__module__])))


def entries_of(series: Series) -> list[str]:
    """List where the series' code starts in flexlib: the job, and its line of each table."""
    lines = [
        REFERENCES.get(series.algorithm.method),
        KINDS.references.get(series.algorithm.kind),
        CHANNEL_MODELS.references.get(model_name(series.parameters)),
        *map(METRICS.references.get, sorted(series.metrics.values())),
    ]
    return [_JOB, *(line.replace(":", ".") for line in lines if line)]


def _user_code(series: Series) -> Iterator[tuple[str, str | None]]:
    """Yield each of the user's files, with the one function of it that is called."""
    algorithm = series.algorithm
    for index, file in enumerate(algorithm.files):
        yield file, None if index else split_reference(algorithm.method)[1]
    if algorithm.train:
        yield algorithm.files[0], algorithm.train
    others = [*series.metrics.values(), series.parameters.get("channel", "")]
    yield from map(split_reference, filter(names_a_file, others))


@cache
def _library_digest(entries: tuple[str, ...]) -> str:
    return digest([entries, _digests(library_files(entries)), _random_stream()])


def _name(file: Path) -> str:
    return file.relative_to(PACKAGE).as_posix()


def _digests(files: set[Path]) -> dict[str, str]:
    return {_name(file): outline_of(file).digest for file in files}


def _random_stream() -> list[object]:
    """Sample NumPy's random streams, which may change between its versions."""
    generator = trial_generator(0, 0)
    return [
        generator.random(),
        generator.integers(64, size=8, dtype=np.uint8).tolist(),
        generator.standard_normal(4).round(9).tolist(),
    ]


def report_code() -> str:
    """Digest the code and the templates that make the tables, the figures and the page."""
    templates = {
        _name(file): text_digest(file) for file in (PACKAGE / "experiments/report").glob("*.jinja")
    }
    return digest([_digests(library_files([_REPORT], any_entry=True)), templates])

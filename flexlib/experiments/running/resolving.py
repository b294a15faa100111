"""From the entries of a config to the algorithms, metrics and files of a plan."""

from pathlib import Path
from typing import Any

from flexlib.experiments.store.columns import CORE_COLUMNS
from flexlib.experiments.store.fingerprints import function_code
from flexlib.experiments.store.imports import user_files
from flexlib.experiments.study.config import SCENARIO_KEYS, AlgorithmEntry
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.needs import NEEDS
from flexlib.experiments.study.plan import Algorithm, as_stored, locate, relative, slug
from flexlib.experiments.study.user_methods import takes
from flexlib.metrics import METRICS
from flexlib.metrics.standard import STANDARD_MEASURES
from flexlib.simulation.scenario import Scenario
from flexlib.support.checks import check_name
from flexlib.support.digests import digest, file_digest
from flexlib.support.user_code import load_function, names_a_file, split_reference

_KEYS_OF_OWN_METHODS = {"kind", "batched", "depends_on", "train", "like", "uses_data"}


class Resolver:
    """Gathers the `sources` and `copies` of a plan on the way."""

    def __init__(self, config_path: Path, files_dir: str, store_root: Path) -> None:
        self.folder, self.root = config_path.parent / Path(files_dir).expanduser(), store_root
        self.sources = {relative(store_root, config_path): file_digest(config_path)}
        self.copies: dict[str, str] = {}

    def find(self, name: str) -> Path:
        """A file that the config names, relative to the config."""
        file = self.folder / Path(name).expanduser()
        if not file.is_file():
            raise ValueError(f"there is no file {file}. Paths are relative to the config's folder.")
        return file

    def with_files(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """A scenario's keys, with the files that they name found."""
        found = {
            k: self.find(parameters[k])
            for k in file_keys(parameters)
            if isinstance(parameters[k], str)
        }
        if names_a_file(channel := str(parameters.get("channel", ""))):
            file, function = split_reference(channel)
            return {**parameters, "channel": f"{self.find(file)}:{function}"}
        return parameters | found

    def as_in_store(self, scenario: Scenario) -> dict[str, Any]:
        """Its keywords, with its ports spelled out and its files as the store knows them."""
        ports = scenario.ports if scenario.ports_vary else scenario.port_plan
        parameters = as_stored({**scenario.keywords(), "ports": ports})
        for key in file_keys(parameters):
            parameters[key] = self._copy_of(Path(parameters[key]), scenario)
        if names_a_file(scenario.channel):
            file, function = split_reference(scenario.channel)
            self._copy_code(Path(file).resolve(), function)
            parameters["channel"] = f"{relative(self.root, Path(file))}:{function}"
        return parameters

    def _copy_of(self, file: Path, scenario: Scenario) -> str:
        """Where the store keeps a data file. The name follows from what the copy will hold."""
        source = relative(self.root, file)
        if source not in self.sources:
            self.sources[source] = file_digest(file)
        name = f"inputs/{self.sources[source]}.{slug(file.suffix[1:].lower() or 'txt')}"
        if scenario.model.convert:
            words = sorted(
                v
                for k, v in scenario.model_keys
                if isinstance(v, str) and k not in scenario.model.files
            )
            converter = function_code(scenario.model.convert)
            name = f"inputs/{converter}/{digest([self.sources[source], words])}.npy"
        self.copies[name] = source
        return name

    def _copy_code(self, file: Path, function: str) -> None:
        """Jobs run it where it is. The copy lets a moved store rebuild its trials."""
        files = sorted(one for one in user_files(file, function) if one.is_relative_to(file.parent))
        folder = digest([file_digest(one) for one in files])
        for one in files:
            self.copies[f"inputs/{folder}/{one.relative_to(file.parent).as_posix()}"] = relative(
                self.root, one
            )

    def takes_option(self, algorithm: Algorithm, name: str) -> bool:
        if not algorithm.files:
            return name in (*METHODS[algorithm.method].options, *algorithm.needs)
        file, names = (
            locate(self.root, algorithm.files[0]),
            (split_reference(algorithm.method)[1], algorithm.train),
        )
        return any(takes(load_function(file, function), name) for function in names if function)

    def algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        for need in entry.needs:
            check_name("need", need, NEEDS)
            if need in entry.options:
                raise ValueError(f"{need} is both an option and a need. Drop one of the two.")
        if entry.training_draws and not {"training", "covariance"} & set(entry.needs):
            raise ValueError(
                "training_draws has no effect without the need training or covariance."
            )
        if names_a_file(entry.method):
            return self._own_algorithm(entry)
        if only_own := _KEYS_OF_OWN_METHODS & entry.model_fields_set:
            raise ValueError(f"{min(only_own)} is for your own methods, named as FILE.py:FUNCTION.")
        check_name("method", entry.method, METHODS)
        method = METHODS[entry.method]
        method.check_options(entry.options, also=method.needs)
        for need in entry.needs:
            check_name(
                f"need of {method.name}",
                need,
                [n for n in NEEDS if n in (*method.options, *method.needs)],
            )
        return Algorithm(
            label=entry.label or method.name,
            method=method.name,
            kind=method.kind,
            options=as_stored(entry.options),
            needs=list(dict.fromkeys([*method.needs, *entry.needs])),
            training_draws=entry.training_draws,
            uses_data=method.uses_data,
            forecasts=method.forecasts,
            shares=method.shares,
        )

    def _own_algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        name, function = split_reference(entry.method)
        if entry.kind is None:
            raise ValueError("add `kind: doa` if the function returns angles, or `kind: channel`.")
        if entry.kind == "adaptive" and (entry.batched or entry.ports is not None):
            raise ValueError(
                "an adaptive method picks its own ports, one trial at a time. Drop ports and "
                "batched."
            )
        train = entry.train and entry.train.removeprefix(f"{name}:")
        if train is not None and not train.isidentifier():
            raise ValueError(f"train must name a function in {name}, not {entry.train!r}.")
        files = [self.find(one) for one in [name, *entry.depends_on]]
        return Algorithm(
            label=entry.label or function,
            method=f"{files[0].name}:{function}",
            kind=entry.kind,
            options=as_stored(entry.options),
            files=[relative(self.root, file) for file in files],
            batched=entry.batched,
            needs=list(dict.fromkeys([*["num_sources"] * (entry.kind == "doa"), *entry.needs])),
            uses_data=_uses_data(entry),
            train=train,
            training_draws=entry.training_draws,
        )

    def metrics(self, listed: list[str]) -> dict[str, str]:
        """Each metric's column, with its built-in name or FILE:FUNCTION."""
        found: dict[str, str] = {}
        for reference in listed:
            name = reference
            if reference in STANDARD_MEASURES:  # Every study has these.
                continue
            if names_a_file(reference):
                file, name = split_reference(reference)
                reference = f"{relative(self.root, self.find(file))}:{name}"
            else:
                check_name("metric", reference, METRICS)
            taken = (
                found,
                CORE_COLUMNS,
                STANDARD_MEASURES,
                SCENARIO_KEYS,
                ["num_trials", "retired"],
            )
            if (
                any(name in names for names in taken)
                or name.endswith(("_low", "_high", "_perfect"))
                or name.startswith("option_")
            ):
                raise ValueError(
                    f"the name {name} is taken by a column of the results. Rename the function."
                )
            found[name] = reference
        return found


def _uses_data(entry: AlgorithmEntry) -> bool:
    """Whether an own method gets the long frame. `uses_data` overrides `like`."""
    uses_data, cause = True, "uses_data: false"
    if entry.like is not None:
        check_name("built-in method for like", entry.like, METHODS)
        uses_data = METHODS[entry.like].uses_data
    if entry.uses_data is not None:
        uses_data = entry.uses_data
    else:
        cause = f"like: {entry.like}"
    if entry.kind == "doa" and not uses_data:
        raise ValueError(
            f"a doa method finds its angles in the data, and `{cause}` gives it a frame without "
            "any. Drop that key, or set `uses_data: true`."
        )
    return uses_data

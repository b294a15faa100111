"""The files that a config names, and the copies that the store keeps of them."""

from pathlib import Path
from typing import Any

from flexlib.experiments.store.fingerprints import function_code
from flexlib.experiments.store.imports import user_files
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.plan import relative, slug
from flexlib.io.digests import digest, file_digest
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.simulation.scenario import Scenario


class Inputs:
    """Gathers the `sources` and `copies` of a plan."""

    def __init__(self, config_path: Path, store_root: Path) -> None:
        self.root = store_root
        self.sources = {relative(store_root, config_path): file_digest(config_path)}
        self.copies: dict[str, str] = {}

    def as_in_store(self, parameters: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
        """The `parameters` of `scenario`, with its files as the store knows them."""
        files = {k: self._copy_of(Path(parameters[k]), scenario) for k in file_keys(parameters)}
        if names_a_file(scenario.channel):
            file, function = split_reference(scenario.channel)
            self._copy_code(Path(file).resolve(), function)
            files["channel"] = f"{relative(self.root, Path(file))}:{function}"
        return parameters | files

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

"""From the entries of a config to the algorithms, metrics and files of a plan."""

from pathlib import Path

from flexlib.metrics import METRICS
from flexlib.metrics.standard import STANDARD_MEASURES
from flexlib.store.columns import CORE_COLUMNS
from flexlib.study.config import SCENARIO_KEYS, AlgorithmEntry
from flexlib.study.methods import METHODS
from flexlib.study.plan import Algorithm, as_stored, relative, slug
from flexlib.study.user_code import names_a_file, split_reference
from flexlib.support.checks import check_name
from flexlib.support.digests import file_digest


class Resolver:
    """Gathers the `sources` and `copies` of a plan on the way."""

    def __init__(self, config_path: Path, store_root: Path) -> None:
        self.folder, self.root = config_path.parent, store_root
        self.sources = {relative(store_root, config_path): file_digest(config_path)}
        self.copies: dict[str, str] = {}

    def find(self, name: str) -> Path:
        """A file that the config names, relative to the config."""
        file = self.folder / Path(name).expanduser()
        if not file.is_file():
            raise ValueError(f"there is no file {file}. Paths are relative to the config's folder.")
        return file

    def copy_of(self, file: Path) -> str:
        """Where the store keeps a data file. The name follows from its content alone."""
        source = relative(self.root, file)
        if source not in self.sources:
            self.sources[source] = file_digest(file)
        name = f"inputs/{self.sources[source]}.{slug(file.suffix[1:].lower() or 'txt')}"
        self.copies[name] = source
        return name

    def algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        if names_a_file(entry.method):
            return self._own_algorithm(entry)
        if only_own := {"kind", "batched", "depends_on"} & entry.model_fields_set:
            raise ValueError(f"{min(only_own)} is for your own methods, named as FILE.py:FUNCTION.")
        check_name("method", entry.method, METHODS)
        method = METHODS[entry.method]
        method.check_options(entry.options, also=method.needs)
        return Algorithm(
            label=entry.label or method.name,
            method=method.name,
            kind=method.kind,
            options=as_stored(entry.options),
            needs=list(method.needs),
            uses_data=method.uses_data,
            forecasts=method.forecasts,
        )

    def _own_algorithm(self, entry: AlgorithmEntry) -> Algorithm:
        name, function = split_reference(entry.method)
        if entry.kind is None:
            raise ValueError("add `kind: doa` if the function returns angles, or `kind: channel`.")
        files = [self.find(one) for one in [name, *entry.depends_on]]
        return Algorithm(
            label=entry.label or function,
            method=f"{files[0].name}:{function}",
            kind=entry.kind,
            options=as_stored(entry.options),
            files=[relative(self.root, file) for file in files],
            batched=entry.batched,
            needs=["num_sources"] if entry.kind == "doa" else [],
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
            if any(name in names for names in taken) or name.endswith(("_low", "_high")):
                raise ValueError(
                    f"the name {name} is taken by a column of the results. Rename the function."
                )
            found[name] = reference
        return found

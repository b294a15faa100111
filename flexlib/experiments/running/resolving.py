"""From the entries of a config to the algorithms, metrics and files of a plan."""

from pathlib import Path
from typing import Any

from flexlib.experiments.store.columns import CORE_COLUMNS
from flexlib.experiments.study.config import SCENARIO_KEYS, AlgorithmEntry, MetricEntry
from flexlib.experiments.study.entries import file_keys
from flexlib.experiments.study.methods import METHODS
from flexlib.experiments.study.needs import NEEDS
from flexlib.experiments.study.own_code import IN_MEMORY, OwnCode
from flexlib.experiments.study.plan import Algorithm, relative
from flexlib.experiments.study.user_methods import takes
from flexlib.io.user_code import names_a_file, split_reference
from flexlib.metrics import METRICS
from flexlib.metrics.measures import PERFECT, STANDARD_MEASURES
from flexlib.support.checks import check_name

_KEYS_OF_OWN_METHODS = {"kind", "batched", "depends_on", "train", "like", "uses_data"}


class Resolver:
    """Files are looked for in `folder`."""

    def __init__(self, folder: Path, code: OwnCode) -> None:
        self.folder, self.code = folder, code

    def find(self, name: str) -> Path:
        """A file that the config names, relative to the config."""
        file = self.folder / Path(name).expanduser()
        if not file.is_file():
            raise ValueError(f"there is no file {file}. Paths are relative to the config's folder.")
        return file

    def _in_plan(self, file: str) -> str:
        if file == IN_MEMORY and self.code.in_memory:
            return file
        return relative(self.code.root, self.find(file))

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

    def takes_option(self, algorithm: Algorithm, name: str) -> bool:
        if not algorithm.files:
            return name in (*METHODS[algorithm.method].options, *algorithm.needs)
        names = filter(None, (split_reference(algorithm.method)[1], algorithm.train))
        return any(takes(self.code.function(algorithm.files[0], one), name) for one in names)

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
            options=entry.options,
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
        return Algorithm(
            label=entry.label or function,
            method=f"{Path(name).name}:{function}",
            kind=entry.kind,
            options=entry.options,
            files=[self._in_plan(file) for file in [name, *entry.depends_on]],
            batched=entry.batched,
            needs=list(dict.fromkeys([*["num_sources"] * (entry.kind == "doa"), *entry.needs])),
            uses_data=_uses_data(entry),
            train=train,
            training_draws=entry.training_draws,
        )

    def metrics(self, entries: list[MetricEntry]) -> dict[str, MetricEntry]:
        """By their columns, and with their files as a plan names them."""
        found: dict[str, MetricEntry] = {}
        # NAME_perfect comes with NAME, which it brings along unless another entry has.
        for entry in sorted(entries, key=lambda entry: entry.metric.endswith(PERFECT)):
            reference = name = entry.metric
            if is_own := names_a_file(reference):
                file, name = split_reference(reference)
                reference = f"{self._in_plan(file)}:{name}"
            elif name in STANDARD_MEASURES:
                if entry.model_fields_set != {"metric"}:
                    raise ValueError(f"every study has {name} as it is. List it without keys.")
                continue
            elif name.endswith(PERFECT):
                reference = name = _partner(entry, found)
                if name in found and entry.options in ({}, found[name].options):
                    _check_direction(entry, found[name].metric)
                    continue
            if not is_own:
                check_name("metric", reference, METRICS)
                _check_direction(entry, reference)
                if "probability" in entry.model_fields_set:
                    raise ValueError("probability is for your own metrics. Drop it.")
            _check_column(entry.label or name, reference, found)
            found[entry.label or name] = entry.model_copy(update={"metric": reference})
        return found


def _partner(entry: MetricEntry, listed: dict[str, MetricEntry]) -> str:
    """The metric or label that NAME_perfect belongs to."""
    name = entry.metric.removesuffix(PERFECT)
    known = {**{one: one for one in METRICS}, **{k: v.metric for k, v in listed.items()}}
    perfect = [k + PERFECT for k, v in known.items() if v in METRICS and METRICS[v].perfect]
    check_name("metric", entry.metric, [*METRICS, *perfect])
    if entry.label:
        raise ValueError(f"{entry.metric} is named after {name}. Give the label to that.")
    return name


def _check_direction(entry: MetricEntry, name: str) -> None:
    """Refuse an `entry` whose direction contradicts that of the built-in metric `name`."""
    higher_is_better = METRICS[name].higher_is_better
    if entry.higher_is_better not in (None, higher_is_better):
        direction = "higher" if higher_is_better else "lower"
        raise ValueError(
            f"the built-in metric {name} is better when {direction}. Drop higher_is_better."
        )


def _check_column(name: str, reference: str, listed: dict[str, MetricEntry]) -> None:
    if name in listed:
        raise ValueError(f"{name!r} is listed twice. Give each a label of its own.")
    taken = [
        *CORE_COLUMNS,
        *STANDARD_MEASURES,
        *SCENARIO_KEYS,
        "num_trials",
        "kept_trials",
        "retired",
    ]
    if (
        name in taken
        or name.endswith(("_low", "_high", PERFECT))
        or name.startswith("option_")
        or (name in METRICS and reference in METRICS and name != reference)
    ):
        raise ValueError(
            f"the name {name} is taken by a column of the results. Give the metric another label."
        )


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

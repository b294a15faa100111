"""Reading a study's YAML file, and checking its structure.

Each class is one section of the file, and its fields are that section's keys. docs/studies.md and
docs/own-method.md say what they mean. Whether the named methods, files and scenarios can run is
checked later, in `running/expansion.py`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)
from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from flexlib.experiments.study.figure_entry import FigureEntry
from flexlib.experiments.study.sections import Count, Name, Names, Section, Snr, Values, as_list
from flexlib.io.text_files import read_text
from flexlib.simulation.scenario import scenario_keys
from flexlib.support.checks import whole

SCENARIO_KEYS = scenario_keys()
# Overrides of these keys are text, even if they look like numbers.
_TEXT_KEYS = ("name", "title", "results_dir")
# The records hold a seed as a signed 64-bit integer.
_SEED_LIMIT = 2**63


class ConfigError(ValueError):
    """A study's config is wrong. The message names the file and the key."""


def _check_no_braces(folder: str) -> str:
    """Return the `folder`, unless Snakemake would misread its name."""
    if "{" in folder or "}" in folder:
        raise ValueError("Snakemake reads braces in a path as wildcards. Rename the folder.")
    return folder


class AlgorithmEntry(Section):
    """An item of `algorithms`: a built-in method or a user's FILE.py:FUNCTION, and its use."""

    method: str
    label: Name | None = None
    options: dict[str, Any] = {}
    ports: Any = None
    kind: Literal["doa", "channel", "adaptive"] | None = None
    like: str | None = None
    uses_data: bool | None = None
    needs: Names = []
    reuse: bool = False
    train: str | None = None
    training_draws: Count | None = None
    sweep: dict[str, Values[Any]] = {}
    batched: bool = False
    depends_on: Annotated[list[str], BeforeValidator(as_list)] = []
    seconds_per_trial: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None


class MetricEntry(Section):
    """An item of `metrics`: a built-in metric or a user's FILE.py:FUNCTION, and its options."""

    metric: str
    label: Name | None = None
    options: dict[str, Any] = {}
    probability: bool = False
    higher_is_better: bool | None = None


def _as_metric_entry(value: Any) -> Any:
    """Return the entry that a metric's bare name stands for, and any other value as it is."""
    return {"metric": value} if isinstance(value, str) else value


def _as_algorithm_entry(value: Any) -> Any:
    """Return the entry that a method's bare name stands for, and any other value as it is."""
    return {"method": value} if isinstance(value, str) else value


Algorithms = list[Annotated[AlgorithmEntry, BeforeValidator(_as_algorithm_entry)]]
Metrics = list[Annotated[MetricEntry, BeforeValidator(_as_metric_entry)]]
Seed = Annotated[int, Field(ge=0, lt=_SEED_LIMIT), BeforeValidator(whole)]


class Parameters(Section):
    """A section that takes the keys of a `Scenario`, which itself checks their values."""

    @classmethod
    def known_keys(cls) -> list[str]:
        """Return the keys of a scenario, and those that the section adds."""
        return [*SCENARIO_KEYS, *cls.model_fields]

    @property
    def parameters(self) -> dict[str, Any]:
        """Return the keys of a `Scenario` that the section sets, with their values."""
        return self.model_extra or {}


class ScenarioEntry(Parameters):
    """An item of `scenarios`: its parameters and sweep, and what it changes of the whole study."""

    algorithms: Algorithms = []
    sweep: dict[str, Values[Any]] = {}
    snr_db: Values[Snr] | None = None
    trials_per_seed: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _move_snr_out_of_sweep(cls, value: Any) -> Any:
        """Move an `snr_db` under `sweep` to the entry itself, since the SNR is always swept."""
        sweep = value.get("sweep") if isinstance(value, dict) else None
        if not isinstance(sweep, dict) or "snr_db" not in sweep:
            return value
        if "snr_db" in value:
            raise ValueError("snr_db is both set and swept. Drop one of the two.")
        other_axes = {key: values for key, values in sweep.items() if key != "snr_db"}
        return {**value, "snr_db": sweep["snr_db"], "sweep": other_axes}


class StudyConfig(Section):
    """The top level of a config."""

    name: Name | None = None
    title: Name | None = None
    results_dir: Annotated[Name, AfterValidator(_check_no_braces)] = "results"
    files_dir: str = "."
    snr_db: Values[Snr] | None = None
    seeds: Values[Seed] = [0]
    trials_per_seed: Count = 1000
    job_per_cell: bool = False
    metrics: Annotated[Metrics, BeforeValidator(as_list)] = []
    defaults: Parameters = Parameters()
    algorithms: Algorithms = []
    scenarios: Annotated[dict[Name, ScenarioEntry], Field(min_length=1)]
    claims: bool = False
    math: bool = False
    figures: dict[Name, FigureEntry] = {}
    _remarks: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="wrap")
    @classmethod
    def _remark_on_seeds(cls, value: Any, handler: Any) -> Any:
        """Validate the config, and add a remark if its one seed looks like a number of seeds."""
        config = handler(value)
        seed = value.get("seeds")
        if isinstance(seed, int | float) and seed > 1:
            config._remarks.append(
                f"seeds: {seed} means the one seed {seed}. For that many, write "
                f"seeds: {{from: 0, to: {int(seed) - 1}}}; to keep it and silence this, seeds: "
                f"[{seed}]."
            )
        return config

    @property
    def remarks(self) -> list[str]:
        """Return warnings about keys that are valid, but may not mean what the user thinks."""
        return self._remarks


def read_config(path: Path, overrides: dict[str, Any]) -> tuple[StudyConfig, str]:
    """Return the config with its top-level keys replaced by `overrides`, and the file's text.

    Raises
    ------
    ConfigError
        If the file cannot be read, is no YAML, or has wrong keys or values.
    """
    try:
        text = read_text(path)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    try:
        content = _parse_yaml(text)
    except (YAMLError, ValueError) as error:
        raise ConfigError(_describe_yaml_error(path, error)) from None
    if isinstance(content, dict):
        content = content | _parse_overrides(overrides)

    def describe_key(key: str) -> str:
        return f"{path}: {key}" if key else str(path)

    return checked_config(content, describe_key), text


def checked_config(content: Any, place: Callable[[str], str]) -> StudyConfig:
    """Return `content` as a config, or raise a `ConfigError` with one line for each problem.

    `place` turns a dotted key, such as ``algorithms.0.label``, into the words that start its line.
    """
    try:
        return StudyConfig.model_validate(content)
    except ValidationError as error:
        lines = []
        for problem in error.errors():
            key = ".".join(map(str, problem["loc"]))
            lines.append(f"{place(key)}: {_describe_problem(problem)}")
        raise ConfigError("\n".join(lines)) from None


def _parse_yaml(text: str) -> Any:
    """Parse `text` as YAML 1.2, in which 1e-3 is a number, 010 is ten, and "no" is a word."""
    return YAML(typ="safe", pure=True).load(text)


def _parse_overrides(value: Any) -> Any:
    """Return `value` with each text in it parsed as YAML, at any depth.

    Snakemake's --config leaves the numbers inside a list as text.
    """
    if isinstance(value, dict):
        return {
            key: str(item) if key in _TEXT_KEYS else _parse_overrides(item)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_parse_overrides(item) for item in value]
    if not isinstance(value, str):
        return value
    try:
        return _parse_yaml(value)
    except YAMLError:
        return value


def _describe_yaml_error(path: Path, error: Exception) -> str:
    """Return the message for a file that does not parse, with the line if the parser gives one."""
    if not isinstance(error, MarkedYAMLError) or error.problem_mark is None:
        return f"{path}: not valid YAML: {error}"
    where = f"{path}, line {error.problem_mark.line + 1}"
    if isinstance(error, DuplicateKeyError):
        # The parser goes on to quote both values, which may be whole sections.
        duplicate = error.problem.split(" with value")[0]
        return f"{where}: {duplicate}. Keep only one of the two."
    return f"{where}: not valid YAML: {error.problem}. Check the indentation, colons and brackets."


def _describe_problem(problem: Any) -> str:
    """Return the message for one of the errors that pydantic lists."""
    if problem["type"] == "missing":
        return "this key is required."
    if problem["type"] == "value_error":  # One of flexlib's checks raised it.
        return str(problem["ctx"]["error"])
    return f"{problem['msg']}; found {problem['input']!r}."

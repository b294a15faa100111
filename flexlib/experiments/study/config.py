"""Reading a study's YAML file, and checking its structure."""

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


class ConfigError(ValueError):
    """A study's config is wrong. The message names the file and the key."""


def _without_braces(folder: str) -> str:
    if set(folder) & set("{}"):
        raise ValueError("Snakemake reads braces in a path as wildcards. Rename the folder.")
    return folder


class AlgorithmEntry(Section):
    method: str
    label: Name | None = None
    options: dict[str, Any] = {}
    ports: Any = None
    kind: Literal["doa", "channel", "adaptive"] | None = None
    like: str | None = None
    uses_data: bool | None = None
    needs: Names = []
    train: str | None = None
    training_draws: Count | None = None
    sweep: dict[str, Values[Any]] = {}
    batched: bool = False
    depends_on: Annotated[list[str], BeforeValidator(as_list)] = []
    seconds_per_trial: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None


class MetricEntry(Section):
    metric: str
    label: Name | None = None
    options: dict[str, Any] = {}
    probability: bool = False
    higher_is_better: bool | None = None


def _named_metric(value: Any) -> Any:
    return {"metric": value} if isinstance(value, str) else value


def _named_method(value: Any) -> Any:
    return {"method": value} if isinstance(value, str) else value


Algorithms = list[Annotated[AlgorithmEntry, BeforeValidator(_named_method)]]
Metrics = list[Annotated[MetricEntry, BeforeValidator(_named_metric)]]


class Parameters(Section):
    """Scenario keys, which `Scenario` itself checks."""

    @classmethod
    def known_keys(cls) -> list[str]:
        return [*SCENARIO_KEYS, *cls.model_fields]

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_extra or {}


class ScenarioEntry(Parameters):
    algorithms: Algorithms = []
    sweep: dict[str, Values[Any]] = {}
    snr_db: Values[Snr] | None = None
    trials_per_seed: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _take_swept_snr(cls, value: Any) -> Any:
        """The SNR is always swept, so it may stand under `sweep` too."""
        if not (
            isinstance(value, dict)
            and isinstance(value.get("sweep"), dict)
            and "snr_db" in value["sweep"]
        ):
            return value
        if "snr_db" in value:
            raise ValueError("snr_db is both set and swept. Drop one of the two.")
        sweep = dict(value["sweep"])
        return {**value, "snr_db": sweep.pop("snr_db"), "sweep": sweep}


class StudyConfig(Section):
    name: Name | None = None
    results_dir: Annotated[Name, AfterValidator(_without_braces)] = "results"
    files_dir: str = "."
    snr_db: Values[Snr] | None = None
    seeds: Values[Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(whole)]] = [0]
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
        config = handler(value)
        if isinstance(seed := value.get("seeds"), int | float) and seed > 1:
            config._remarks.append(
                f"seeds: {seed} means the one seed {seed}. For that many, write "
                f"seeds: {{from: 0, to: {int(seed) - 1}}}; to keep it and silence this, seeds: "
                f"[{seed}]."
            )
        return config

    @property
    def remarks(self) -> list[str]:
        return self._remarks


def read_config(path: Path, overrides: dict[str, Any]) -> tuple[StudyConfig, str]:
    """The config with its top-level keys replaced by `overrides`, and the file's text."""
    try:
        text = read_text(path)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    try:
        # YAML 1.2: 1e-3 is a number, 010 is ten, and "no" is a word.
        content = YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError) as error:
        raise ConfigError(f"{path}{_yaml_problem(error)}") from None
    merged = {**content, **_typed(overrides)} if isinstance(content, dict) else content
    return checked_config(merged, lambda key: f"{path}: {key}" if key else str(path)), text


def checked_config(content: Any, place: Callable[[str], str]) -> StudyConfig:
    """`place` tells the user where a key stands."""
    try:
        return StudyConfig.model_validate(content)
    except ValidationError as error:
        problems = (
            f"{place('.'.join(map(str, one['loc'])))}: {_key_problem(one)}"
            for one in error.errors()
        )
        raise ConfigError("\n".join(problems)) from None


def _typed(value: Any) -> Any:
    """Snakemake's --config leaves the numbers inside a list as text."""
    if isinstance(value, dict):
        return {k: str(v) if k in ("name", "results_dir") else _typed(v) for k, v in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    try:
        return YAML(typ="safe", pure=True).load(value) if isinstance(value, str) else value
    except YAMLError:
        return value


def _yaml_problem(error: Exception) -> str:
    if not isinstance(error, MarkedYAMLError) or error.problem_mark is None:
        return f": not valid YAML: {error}"
    where = f", line {error.problem_mark.line + 1}"
    if isinstance(error, DuplicateKeyError):
        return f"{where}: {error.problem.split(' with value')[0]}. Keep only one of the two."
    return f"{where}: not valid YAML: {error.problem}. Check the indentation, colons and brackets."


def _key_problem(problem: Any) -> str:
    if problem["type"] == "missing":
        return "this key is required."
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    return f"{problem['msg']}; found {problem['input']!r}."

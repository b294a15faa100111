"""Reading a study's YAML file, and checking its structure."""

from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from flexlib.simulation.scenario import scenario_keys
from flexlib.simulation.trials import MAX_SNR_DB
from flexlib.support.checks import check_name
from flexlib.support.text_files import read_text

SCENARIO_KEYS = scenario_keys()
_Item = TypeVar("_Item")


class ConfigError(ValueError):
    """A study's config is wrong. The message names the file and the key."""


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value!r} is listed twice.")
    return values


def _one_line(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"a name must be one line of visible text, not {name!r}.")
    return name


def _without_braces(folder: str) -> str:
    if set(folder) & set("{}"):
        raise ValueError("Snakemake reads braces in a path as wildcards. Rename the folder.")
    return folder


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Name = Annotated[str, AfterValidator(_one_line)]
Values = Annotated[
    list[_Item], Field(min_length=1), BeforeValidator(_listed), AfterValidator(_distinct)
]
Snr = Annotated[float, Field(ge=-MAX_SNR_DB, le=MAX_SNR_DB)]
Count = Annotated[int, Field(ge=1)]


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="allow")

    @classmethod
    def known_keys(cls) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError(f"expected keys with values, not {value!r}.")
        for key in value:
            check_name("key", key, cls.known_keys())
        return value


class AlgorithmEntry(_Section):
    method: str
    label: Name | None = None
    options: dict[str, Any] = {}
    ports: Any = None
    kind: Literal["doa", "channel"] | None = None
    batched: bool = False
    depends_on: Annotated[list[str], BeforeValidator(_listed)] = []
    seconds_per_trial: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None


def _named_method(value: Any) -> Any:
    return {"method": value} if isinstance(value, str) else value


Algorithms = list[Annotated[AlgorithmEntry, BeforeValidator(_named_method)]]


class Parameters(_Section):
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


class FigureEntry(_Section):
    kind: Literal["curves", "forecasts", "arrays", "coarrays", "spectrum"] = "curves"
    scenario: str | None = None
    metric: str = "nmse"
    x: str | None = None
    hide: list[str] = []
    theory: bool = False
    caption: str = ""


class StudyConfig(_Section):
    name: Name | None = None
    results_dir: Annotated[Name, AfterValidator(_without_braces)] = "results"
    snr_db: Values[Snr] | None = None
    seeds: Values[Annotated[int, Field(ge=0, lt=2**63)]] = [0]
    trials_per_seed: Count = 1000
    job_per_cell: bool = False
    metrics: Annotated[list[str], BeforeValidator(_listed), AfterValidator(_distinct)] = []
    defaults: Parameters = Parameters()
    algorithms: Algorithms = []
    scenarios: Annotated[dict[Name, ScenarioEntry], Field(min_length=1)]
    claims: bool = False
    figures: dict[Name, FigureEntry] = {}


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
    try:
        merged = {**content, **_typed(overrides)} if isinstance(content, dict) else content
        return StudyConfig.model_validate(merged), text
    except ValidationError as error:
        problems = (f"{path}: {_key_problem(problem)}" for problem in error.errors())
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
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "missing":
        return f"{key}: this key is required."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    else:
        message = f"{problem['msg']}; found {problem['input']!r}."
    return f"{key}: {message}" if key else message

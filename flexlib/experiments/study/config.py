"""Reading a study's YAML file, and checking its structure."""

import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)
from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from flexlib.simulation.scenario import scenario_keys
from flexlib.simulation.trials import MAX_SNR_DB
from flexlib.support.checks import check_name, check_number, whole
from flexlib.support.text_files import read_text

SCENARIO_KEYS = scenario_keys()
_Item = TypeVar("_Item")
_MAX_RANGE = 10_000


class ConfigError(ValueError):
    """A study's config is wrong. The message names the file and the key."""


def _distinct(values: list[Any]) -> list[Any]:
    for index, value in enumerate(values):
        if value in values[:index]:
            raise ValueError(f"{value!r} is listed twice.")
    return values


def _one_line(name: str) -> str:
    # Any kind of space will do, such as the no-break one that word processors insert.
    if not name.strip() or not all(
        c.isprintable() or unicodedata.category(c) == "Zs" for c in name
    ):
        raise ValueError(f"a name must be one line of visible text, not {name!r}.")
    return name


def _without_braces(folder: str) -> str:
    if set(folder) & set("{}"):
        raise ValueError("Snakemake reads braces in a path as wildcards. Rename the folder.")
    return folder


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _spelled_out(value: Any) -> Any:
    """One value, a list, or a range such as {from: 0, to: 30, step: 5}, with both of its ends."""
    if not (isinstance(value, dict) and value.keys() & {"from", "to", "step"}):
        return _listed(value)
    for key in value:
        check_name("key of a range", key, ["from", "to", "step"])
    first, last, step = (
        check_number(k, {"step": 1, **value}.get(k)) for k in ("from", "to", "step")
    )
    if not step or not 0 <= (last - first) / step <= _MAX_RANGE:
        raise ValueError(
            f"a step of {step:g} must lead from {first:g} to {last:g}, in at most {_MAX_RANGE:,} "
            "steps."
        )
    values = (
        float(f"{round(first + k * step, 15):.12g}")
        for k in range(int((last - first) / step + 1e-9) + 1)
    )
    return [whole(x) if first.is_integer() and step.is_integer() else x for x in values]


Name = Annotated[str, AfterValidator(_one_line)]
Values = Annotated[
    list[_Item], Field(min_length=1), BeforeValidator(_spelled_out), AfterValidator(_distinct)
]
Snr = Annotated[float, Field(ge=-MAX_SNR_DB, le=MAX_SNR_DB)]
Count = Annotated[int, Field(ge=1), BeforeValidator(whole)]
Names = Annotated[list[str], BeforeValidator(_listed), AfterValidator(_distinct)]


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
    kind: Literal["doa", "channel", "adaptive"] | None = None
    like: str | None = None
    uses_data: bool | None = None
    needs: Names = []
    train: str | None = None
    training_draws: Count | None = None
    sweep: dict[str, Values[Any]] = {}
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


class FigureEntry(_Section):
    kind: Literal["curves", "forecasts", "angle_delay", "arrays", "coarrays", "spectrum"] = "curves"
    scenario: str | None = None
    metric: str = "nmse"
    x: str | None = None
    hide: list[str] = []
    theory: bool = False
    caption: str = ""


class StudyConfig(_Section):
    name: Name | None = None
    results_dir: Annotated[Name, AfterValidator(_without_braces)] = "results"
    files_dir: str = "."
    snr_db: Values[Snr] | None = None
    seeds: Values[Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(whole)]] = [0]
    trials_per_seed: Count = 1000
    job_per_cell: bool = False
    metrics: Names = []
    defaults: Parameters = Parameters()
    algorithms: Algorithms = []
    scenarios: Annotated[dict[Name, ScenarioEntry], Field(min_length=1)]
    claims: bool = False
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

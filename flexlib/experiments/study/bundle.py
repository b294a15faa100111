"""Where the workflow and the shipped configs are, in a wheel or in a checkout."""

from pathlib import Path

from flexlib.support.checks import unknown_name

_PACKAGE = Path(__file__).parents[2]
_WHEEL_BUNDLE = _PACKAGE / "_bundle"
# The folder that holds the Snakefile, workflow/ and config/.
ROOT = _WHEEL_BUNDLE if _WHEEL_BUNDLE.is_dir() else _PACKAGE.parent
# The config of each study that comes with flexlib, by the study's name.
SHIPPED = {path.stem: path for path in sorted((ROOT / "config").glob("*.yaml"))}
STUDY_HELP = f"a config's path, or one of {', '.join(SHIPPED)}"


def find_config(study: str) -> Path:
    """Return the config that `study` stands for: a file's path, or else a shipped study's name."""
    if Path(study).is_file():
        return Path(study)
    if study in SHIPPED:
        return SHIPPED[study]
    raise ValueError(f"no such file, and {unknown_name('study', study, SHIPPED)}")

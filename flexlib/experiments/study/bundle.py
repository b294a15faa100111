"""Where the workflow and the shipped configs are, in a wheel or in a checkout."""

from pathlib import Path

from flexlib.support.checks import unknown_name

_PACKAGE = Path(__file__).parents[2]
ROOT = _PACKAGE / "_bundle" if (_PACKAGE / "_bundle").is_dir() else _PACKAGE.parent
SHIPPED = {path.stem: path for path in sorted((ROOT / "config").glob("*.yaml"))}
STUDY_HELP = f"a config's path, or one of {', '.join(SHIPPED)}"


def find_config(study: str) -> Path:
    """A config's path, or the shipped config of that name."""
    if Path(study).is_file():
        return Path(study)
    if study in SHIPPED:
        return SHIPPED[study]
    raise ValueError(f"no such file, and {unknown_name('study', study, SHIPPED)}")

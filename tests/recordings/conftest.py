import json

import pytest

from flexlib.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def call(command, ok=True):
        assert (main(command.split()) == 0) == ok, capsys.readouterr()
        return capsys.readouterr()

    return call


@pytest.fixture
def found(run):
    """Return the angles that the command prints, and its remarks."""

    def call(arguments, sources=2):
        output = run(f"doa {arguments} --sources {sources} --json")
        return json.loads(output.out)["angles_deg"], output.err

    return call

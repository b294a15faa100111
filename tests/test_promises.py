"""What was written against a release, or stored with it, still works."""

import json
import subprocess
import sys

import pytest
from studies import ROOT

RELEASE = ROOT / "tests" / "data" / "release_1"


def test_a_program_of_release_1_prints_what_it_did():
    printed = json.loads(subprocess.check_output([sys.executable, RELEASE / "program.py"]))
    for name, values in json.loads((RELEASE / "expected.json").read_text()).items():
        assert printed[name] == pytest.approx(values, rel=1e-6, abs=1e-9), name

import subprocess
import sys

import scipy


def test_scipys_version_is_recorded_without_importing_it():
    code = "import sys; from flexlib.experiments.store.machine import machine"
    code += "; print(machine()['scipy'], 'scipy' in sys.modules)"
    answer = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert answer.split() == [scipy.__version__, "False"]

"""What holds for all of the library: coded warnings, no flags, and names that mean one thing."""

import ast
import re
import warnings
from collections import Counter

import numpy as np
import pytest
from signals import FULL, make_block
from studies import ROOT

import flexlib
from flexlib.cli import main

SOURCES = {
    file.relative_to(ROOT / "flexlib").as_posix(): ast.parse(file.read_text())
    for file in ROOT.glob("flexlib/**/*.py")
}


def nodes_of(kind, skipped=()):
    for name, tree in SOURCES.items():
        if not name.startswith(skipped):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, kind))


def calls_of(function):
    return [(name, node) for name, node in nodes_of(ast.Call) if ast.unparse(node.func) == function]


def test_the_table_explains_exactly_the_codes_that_are_used():
    assert {call.args[0].value for _, call in calls_of("coded")} == set(flexlib.WARNING_CODES)


def test_every_warning_is_issued_through_the_one_function():
    assert [name for name, _ in calls_of("warnings.warn")] == ["support/coded_warnings.py"]


def test_only_the_command_and_the_workflow_name_flags():
    texts = nodes_of(ast.Constant, skipped=("cli/", "experiments/"))
    flagged = [(name, node.value) for name, node in texts if re.search(r"--[a-z]", str(node.value))]
    assert not flagged


def test_no_class_name_is_used_twice():
    counts = Counter(node.name for _, node in nodes_of(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.fixture
def block_with_a_dead_chain(rng):
    channel = FULL.steering([10])
    channel[2] = 0
    block = make_block(rng, channel, range(8), noise=0.01)
    block.received_pilots[2] = block.data[2] = 0
    return block


def test_a_warning_has_its_code_and_points_at_the_caller(block_with_a_dead_chain):
    with pytest.warns(flexlib.FlexlibWarning) as caught:
        estimate = flexlib.estimate_channel(block_with_a_dead_chain, FULL, "sweep-nomp")
    assert [(one.message.code, one.filename) for one in caught] == [("dead-chain", __file__)]
    assert str(estimate.warnings).endswith(" [dead-chain]\n")


def test_a_code_silences_its_kind(block_with_a_dead_chain):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", message=r".*\[dead-chain\]")
        flexlib.estimate_channel(block_with_a_dead_chain, FULL, "sweep-nomp")


@pytest.mark.parametrize("method", ["data-aided", "sbl", "lmmse", "sweep-nomp", "foc-music"])
def test_every_line_of_an_estimates_warnings_has_a_known_code(method):
    radio = {"block_phase_deg": 360, "coupling": 0.3, "adc_bits": 2, "phase_noise_deg": 3}
    frame = {"aperture": 3, "ports": "even", "num_blocks": 5, "modulation": "gaussian"}
    scenario = flexlib.Scenario(channel="jakes", **frame, **radio)
    link = flexlib.simulate(scenario, snr_db=25, num_trials=3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = flexlib.estimate_channel(link.blocks, link.array, method)
    lines = "".join(np.ravel(estimate.warnings)).splitlines()
    assert lines
    codes = [flexlib.FlexlibWarning(line).code for line in lines]
    assert {*codes, *(one.message.code for one in caught)} <= set(flexlib.WARNING_CODES)


def test_the_command_explains_a_code(capsys):
    assert main(["warnings", "[clipping]"]) == 0
    assert capsys.readouterr().out == f"clipping  {flexlib.WARNING_CODES['clipping']}\n"
    assert main(["warnings", "cliping"]) == 1
    assert "Did you mean 'clipping'?" in capsys.readouterr().err

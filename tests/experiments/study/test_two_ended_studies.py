"""Studies and `evaluate` on scenarios with `transmit`."""

import numpy as np
import pytest
from studies import run_in_process

import flexlib

LINK = {
    "num_ports": 8,
    "num_chains": 2,
    "transmit": {"grid": [3, 3]},
    "paths_per_user": 2,
    "num_blocks": 20,
}
MEASURED = """
import numpy as np

def measured(blocks, array, transmit_array):
    channel = np.zeros((len(array), len(transmit_array)), dtype=complex)
    for block in blocks:
        channel[np.ix_(block.ports, block.transmit_ports)] = block.received_pilots
    return channel
"""


def silent(blocks, array, transmit_array):
    return np.zeros(
        (len(array), len(blocks[0].pilots if transmit_array is None else transmit_array))
    )


def one_ended(blocks, array, **options):
    return np.zeros((len(array), 1))


def evaluate(methods, scenario=LINK, **keywords):
    return flexlib.evaluate(methods, scenario, 20, num_trials=3, progress=False, **keywords)


@pytest.mark.parametrize("ports", ["random", "even"])
def test_a_study_scores_an_own_method_at_all_pairs_and_at_the_visited_ones(tmp_path, ports):
    (tmp_path / "mine.py").write_text(MEASURED)
    config = {
        "snr_db": [10],
        "trials_per_seed": 3,
        "algorithms": [{"method": "mine.py:measured", "kind": "channel"}],
        "scenarios": {"link": LINK | {"ports": ports, "sweep": {"transmit.num_chains": [1, 2]}}},
    }
    store = run_in_process(tmp_path, config)
    records = flexlib.load_trials(store.root)
    assert sorted(records["transmit_num_chains"]) == [1, 1, 1, 2, 2, 2]
    assert set(records["transmit_num_ports"]) == {9}
    assert "transmit_aperture_low" not in flexlib.summarize(records)

    record = records.iloc[-1]
    trial = flexlib.rebuild_trial(store.root, record)
    namespace = {}
    exec(MEASURED, namespace)
    estimate = namespace["measured"](trial.blocks, trial.array, trial.transmit_array)
    errors, powers = abs(estimate - trial.channel) ** 2, abs(trial.channel) ** 2
    is_visited = estimate != 0
    assert not is_visited.all()
    assert record["nmse"] == pytest.approx(errors.sum() / powers.sum())
    assert record["nmse_active"] == pytest.approx(
        errors[is_visited].sum() / powers[is_visited].sum()
    )


def test_an_own_method_that_passes_an_estimate_on_can_be_read_off_the_ports():
    def passed_on(blocks, array, transmit_array):
        return flexlib.estimate_channel(blocks, array, "sweep-nomp", transmit_array=transmit_array)

    def between(estimate, truth):
        where = {"positions": [0.7, 1.1], "transmit_positions": [[0.2, 0.6]]}
        return float(flexlib.nmse(estimate.at(**where), truth.at(**where)))

    records = evaluate([passed_on, "sweep-nomp"], metrics=[between])
    mine, theirs = (rows[["nmse", "between"]] for _, rows in records.groupby("algorithm"))
    np.testing.assert_allclose(mine, theirs, rtol=1e-3)
    assert theirs["nmse"].median() < 0.02


def test_an_own_method_gets_no_transmit_array_from_one_end():
    records = evaluate(silent, {"num_snapshots": 4})
    assert (records["nmse"] == 1).all()
    assert "transmit_num_ports" not in records


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        ("ls-sweep", {}, "ls-sweep is for antennas that move at one end"),
        ("lmmse-bound", {}, "lmmse-bound is for antennas that move at one end"),
        (one_ended, {}, "the keyword `transmit_array`"),
        (silent, {"metrics": ["rate"]}, "the metric rate is for users with one antenna"),
        (silent, {"scenario": LINK | {"sweep": {"transmit.grid": [[2, 2]]}}}, "set and swept"),
        (silent, {"scenario": LINK | {"sweep": {"transmit.chains": [1]}}}, "key of transmit"),
    ],
)
def test_what_cannot_run_on_two_ends_is_refused(method, keywords, message):
    with pytest.raises(ValueError, match=message):
        evaluate(method, **keywords)

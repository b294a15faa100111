import numpy as np
import pytest
from signals import FULL, steering
from studies import file_times, run_in_process, tiny

from flexlib import Scenario, simulate
from flexlib.simulation.channels.path_table import read_path_table

CLEAN = "user,angle_deg,gain_re,gain_im\n7,10.5,1e-05,0\n7,-30,0,-2.5e-06\n2,45,3e-06,0\n"


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "paths.csv"
    path.write_text(CLEAN)
    return path


def test_users_are_distinct_and_scaled_to_their_power(table):
    truth = simulate(Scenario(path_table=table, power_range=(3, 3)), 10, num_trials=8)
    np.testing.assert_allclose(np.mean(np.abs(truth.channel) ** 2, axis=1), 3)
    np.testing.assert_allclose(truth.noise_variance, 0.3)
    shapes = np.array([steering(FULL, [10.5, -30]) @ [1, -0.25j], steering(FULL, [45])[:, 0]])
    match = (
        np.abs(shapes.conj() @ truth.channel) / np.linalg.norm(shapes, axis=1)[:, None] / 120**0.5
    )
    np.testing.assert_allclose(match.max(axis=2), 1)
    assert set(match.argmax(axis=2)[:, 0]) == {0, 1}


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        ("München, 28 GHz\n\n" + CLEAN.upper().replace("\n2", "\n,,,\n\n2")).encode("cp1252"),
        CLEAN.replace(",", " , ").replace("-30", "−30").encode(),
    ],
)
def test_as_people_save_it(table, saved):
    table.write_bytes(saved)
    read = read_path_table(table)
    np.testing.assert_array_equal(read.angles_deg, [[10.5, -30], [45, np.nan]])
    np.testing.assert_array_equal(read.gains, [[1e-5, -2.5e-6j], [3e-6, 0]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("angle_deg", "angle_rad", "needs one column 'angle_deg'"),
        ("10.5", "10,5", "line 2: 5 values for 4 columns"),
        ("45", "135", "line 4: angle_deg is 135"),
        ("3e-06", "n/a", "line 4: gain_re must be a number"),
        ("3e-06", "0", "all gains of user 2"),
        ("7,-30", ",-30", "line 3: the user is blank"),
    ],
)
def test_bad_tables(table, old, new, cause):
    table.write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        read_path_table(table)


def test_editing_the_table_reruns_its_scenario_alone(table, tmp_path):
    config = tiny(scenarios={"traced": {"path_table": "paths.csv"}, "plain": {}})
    before = file_times(run_in_process(tmp_path, config).trials)
    table.write_text(CLEAN.replace("45", "46"))
    kept = before.items() & file_times(run_in_process(tmp_path, config).trials).items()
    assert [name.split(".")[0] for name, _ in kept] == ["plain"] * 4


@pytest.mark.parametrize("other", ["ZO\u00cb", "Zoe\u0308", "\uff3ao\u00eb"])
def test_another_spelling_of_a_name_is_the_same_user(table, other):
    text = CLEAN.replace("7,10.5", "Zo\u00eb,10.5").replace("7,-30", f"{other},-30")
    table.write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match="line 3.*read as one user"):
        angles = read_path_table(table).angles_deg
    np.testing.assert_array_equal(angles, [[10.5, -30], [45, np.nan]])

"""The library's messages name keywords, and a command prints the flags that stand for them."""

import inspect
import json
import shlex
from dataclasses import replace

import numpy as np
import pytest

import flexlib
from flexlib.cli import build_parsers, directions, main, method_flags, values
from flexlib.cli.flags import MessagePrinter
from flexlib.io.recordings import blocks, snapshots
from flexlib.support.coded_warnings import coded, warn

_, COMMANDS = build_parsers()
CIRCLE = flexlib.SpatialArray.circle(5, 0.4)


def with_flags(command, message, typed_words=()):
    return MessagePrinter(COMMANDS[command], typed_words).with_flags(message)


def typed_back(keyword, value):
    """Return the options of `flexlib channel`, if a user types what a message advises."""
    words = shlex.split(with_flags("channel", f"`{keyword}={value!r}`"))
    # As `main` does, keep negative numbers from passing for flags.
    items = [f" {word}" if word.startswith("-") else word for word in words[1:]]
    return COMMANDS["channel"].parse_args(["file.npz", words[0], *items])


@pytest.mark.parametrize(
    ("command", "keyword", "flag"),
    [
        ("doa", "ports", "--ports"),
        ("doa", 'method="smoothed-music"', "--method smoothed-music"),
        ("doa", "remove_dc", "--remove-dc"),
        ("doa", "remove_dc=True", "--remove-dc"),
        ("doa", "remove_dc=False", "no --remove-dc"),
        ("doa", "tone=None", "no --tone"),
        ("doa", "num_sources='auto'", "--sources auto"),
        ("doa", "search_deg=(-60, 60)", "--search -60 60"),
        ("doa", "search_deg=((0, 90), (0, 0))", "--search 0 90 0 0"),
        ("doa", 'axes=["chirps", "antennas", "samples=256"]', "--axes chirps,antennas,samples=256"),
        ("doa", 'axes="antennas,samples"', "--axes antennas,samples"),
        ("doa", 'variable=["rx0", "rx1"]', "--variable rx0,rx1"),
        ("doa", "variable=NAME", "--variable NAME"),
        ("doa", "antennas=(1, 2)", "--antennas 1,2"),
        ("doa", "ports=[0, 1, ...]", "--ports 0 1 ..."),
        ("doa", "sample_times=[0, 0.0, 0.5, 0.5]", "--sample-times 0 0 0.5 0.5"),
        ("doa", "tone=250e3", "--tone 250kHz"),
        ("doa", "tone=0", "--tone 0"),
        ("doa", "noncircular=True", "--option noncircular=true"),
        ("doa", "loading=0.01", "--option loading=0.01"),
        ("doa", "max_iterations", "--option max_iterations"),
        ("channel", "use_data=False", "--option use_data=false"),
        ("channel", 'doppler="auto"', "--doppler auto"),
        ("channel", 'chain_gains="auto"', "--option chain_gains=auto"),
        ("channel", "noncircular=True", "--option noncircular=true"),
        ("channel", "block_gains=False", "--block-gains false"),
        ("channel", "first_port=0", "--first-port 0"),
        ("channel", "subcarrier_spacing=312.5e3", "--subcarrier-spacing 312.5kHz"),
        ("channel", "carrier=2.437e9", "--carrier 2.437GHz"),
        ("channel", 'modulation=["16qam", "256qam"]', "--modulation 16qam,256qam"),
        ("calibrate", "angle_deg=20", "--angle 20"),
        ("calibrate", "elevation_deg=0", "--elevation 0"),
        ("run", "take_over=True", "--take-over"),
    ],
)
def test_a_keyword_becomes_its_flag(command, keyword, flag):
    assert with_flags(command, f"Use `{keyword}`. [a-code]") == f"Use {flag}. [a-code]"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("doa", "`use_data=False` is an option of a channel method"),
        ("calibrate", "`noncircular=True` and `method`"),
        ("run", "give each entry the same `ports`, or add `kind: doa`"),
        ("channel", "`channel` is a guess; see `flexlib calibrate`"),
        ("channel", "`frequencies=np.fft.fftfreq(64)`"),
        ("channel", "`chain_gains=[1, 1j]` has no JSON"),
        ("doa", "`ports=[0, 1` and a lone ` stay, as do ports and remove_dc=True"),
    ],
)
def test_what_the_command_cannot_take_stays(command, message):
    assert with_flags(command, message) == message


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("doa", flexlib.open_recording),
        ("doa", flexlib.estimate_doa),
        ("channel", flexlib.read_blocks),
        ("channel", flexlib.estimate_channel),
        ("calibrate", flexlib.open_recording),
        ("calibrate", flexlib.estimate_chain_gains),
    ],
)
def test_every_argument_of_the_library_has_a_flag(command, function):
    without_flag = {"path", "y", "blocks", "array", "check", "options", "prior"}
    for keyword in inspect.signature(function).parameters.keys() - without_flag:
        assert with_flags(command, f"`{keyword}`") in COMMANDS[command].format_usage()


def test_advice_that_is_typed_back_gives_the_same_value():
    points = [[0, 0], [0.5, -0.25], [-1, 1]]
    assert (
        values.parse_positions(typed_back("positions", points).positions).values.tolist() == points
    )
    gains = [1, -1j, 0.9 - 0.1j]
    assert values.parse_block_gains(typed_back("block_gains", gains).block_gains).tolist() == gains
    bpsk, name = values.parse_modulation(typed_back("modulation", [[1, -1], "qpsk"]).modulation)
    assert (bpsk.tolist(), name) == ([1, -1], "qpsk")
    search = ((-90, 90), (0, 40))
    assert directions.parse_search(typed_back("search_deg", search).search, CIRCLE, None) == search
    options = typed_back("frequency_offsets", [0.01, -0.02])
    assert method_flags.method_options(options, CIRCLE, None) == {
        "frequency_offsets": [0.01, -0.02]
    }


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("subcarriers", [-28, -27, -26, -25, -1, 1, 3, 5, 7, 8]), ("frequencies", [-312.5e3, 0, 2e6])],
)
def test_listed_subcarriers_can_be_typed_back(name, numbers):
    assert values.parse_subcarrier_list(name, getattr(typed_back(name, numbers), name)) == numbers


@pytest.mark.parametrize("name", ["rx (1), [a].npz", "it's.npz", "a`ports`.npz", "True", r"rx\new"])
def test_a_value_keeps_the_users_text(name):
    advice = with_flags("doa", f'`positions="{name}"`', [name])
    assert shlex.split(advice) == ["--positions", name]


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    """Write one source as the snapshots y.npy, and as the block b.npz."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    channel = flexlib.LinearArray.uniform(4).steering([20])
    noise = 0.01 * rng.normal(size=(4, 100, 2)) @ [1, 1j]
    y = channel @ rng.choice([1, 1j, -1, -1j], size=(1, 100)) + noise
    np.save("y.npy", y)
    np.savez("b.npz", ports=range(4), pilots=[[1]], received_pilots=channel, data=y)


def test_a_file_that_is_named_like_a_keyword_keeps_its_name(recorded, tmp_path, capsys):
    (tmp_path / "y.npy").rename("`ports`.npy")
    assert main(["doa", "./`ports`.npy", "--sources", "1", "--plot"]) == 0
    remarks = capsys.readouterr().err
    assert "read `ports`.npy" in remarks
    assert "wrote `ports`_spectrum.png" in remarks
    assert main(["doa", "`axes`.npy", "--sources", "1"]) == 1
    assert "`axes`.npy" in capsys.readouterr().err


def test_warnings_remarks_and_json_name_flags(recorded, monkeypatch, capsys):
    def open_with_remarks(*arguments, **keywords):
        warn(coded("dc-offset", "Pass `remove_dc=True`."))
        return replace(flexlib_open(*arguments, **keywords), source="y.npy (see `axes`)")

    flexlib_open = snapshots.open_recording
    monkeypatch.setattr(snapshots, "open_recording", open_with_remarks)
    assert main(["doa", "y.npy", "--sources", "1", "--json"]) == 0
    shown = capsys.readouterr()
    assert "warning: Pass --remove-dc. [dc-offset]\n" in shown.err
    assert "read y.npy (see --axes)" in shown.err
    assert json.loads(shown.out)["source"] == "y.npy (see --axes)"


def test_errors_name_flags(recorded, monkeypatch, capsys):
    def refuse(*_):
        raise ValueError("Say `first_port=1`.")

    monkeypatch.setattr(blocks, "read_contents", refuse)
    assert main(["channel", "b.npz"]) == 1
    assert capsys.readouterr().err == "error: Say --first-port 1.\n"


def test_the_report_of_a_channel_names_flags(recorded, monkeypatch, capsys):
    read = blocks.read_contents
    monkeypatch.setattr(
        blocks, "read_contents", lambda *given: read(*given)._replace(source="b.npz (see `axes`)")
    )
    assert main(["channel", "b.npz", "--num-ports", "4"]) == 0
    assert "read b.npz (see --axes)" in capsys.readouterr().out


def test_the_commands_own_warnings_end_with_a_code(recorded, capsys):
    assert main(["doa", "y.npy", "--sources", "1", "--spacing", "0.05"]) == 0
    assert "add --carrier. [length-unit]\n" in capsys.readouterr().err

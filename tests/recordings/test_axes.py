"""The steps by which every reader settles which axis is which."""

import itertools
from functools import partial

import numpy as np
import pytest

from flexlib.io.axes import AxisNames, arrange, arrange_lazily, only_choice, those_that_fit
from flexlib.io.containers import Variable

NAMES = AxisNames(
    ("packets", "antennas", "samples"),
    required=("samples",),
    droppable=("packets",),
    takes_lengths=True,
)


def test_an_order_takes_singulars_synonyms_and_lengths():
    order = NAMES.parse(["Packet x RX = 4,", "time"])
    assert list(order.items()) == [("packets", None), ("antennas", 4), ("samples", None)]


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ("", "is empty"),
        ("antenas,samples", "mean 'antennas'"),
        ("rx,chains,samples", "twice"),
        ("antennas", "must name the samples"),
        ("samples=0", "above 0"),
        ("samples,x=4", "unknown name"),
    ],
)
def test_bad_orders_are_refused(stated, cause):
    with pytest.raises(ValueError, match=cause):
        NAMES.parse(stated)


@pytest.mark.parametrize(
    ("shape", "stated", "positions"),
    [
        ((1, 9), "antennas,samples", {"antennas": 0, "samples": 1}),
        ((1, 4, 1, 9), "antennas,samples", {"antennas": 1, "samples": 3}),
        ((4, 9), "antennas,samples,packets", {"antennas": 0, "samples": 1}),
    ],
)
def test_axes_of_length_one_need_no_name_and_may_be_dropped(shape, stated, positions):
    assert NAMES.locate("y", shape, NAMES.parse(stated)) == positions


@pytest.mark.parametrize(
    ("stated", "cause"),
    [("packets,samples,antennas", "names 3 axes"), ("antennas=9,samples", "antennas=9 on axis 0")],
)
def test_an_order_that_contradicts_the_shape_is_refused(stated, cause):
    order = NAMES.parse(stated)
    with pytest.raises(ValueError, match=rf"y has the shape \(4, 9\).*{cause}"):
        NAMES.locate("y", (4, 9), order, lengths=order)


def test_known_lengths_settle_the_order_or_the_user_must():
    def infer(shape):
        locate = partial(NAMES.locate, "y", shape, lengths={"antennas": 4})
        fitting = those_that_fit(itertools.permutations(["antennas", "samples"]), locate)
        return only_choice("y", {",".join(order): order for order in fitting})

    assert infer((9, 4)) == ("samples", "antennas")
    with pytest.raises(ValueError, match="antennas,samples or samples,antennas"):
        infer((4, 4))


def test_arrays_in_memory_and_on_disk_are_arranged_alike():
    values = np.arange(36).reshape(9, 1, 4)
    positions = {"samples": 0, "antennas": 2}
    np.testing.assert_array_equal(arrange(values, positions, NAMES.names), values[:, 0].T[None])
    lazy = arrange_lazily(Variable.of(values), positions, ["antennas", "samples"])
    assert lazy.shape == (4, 9)
    np.testing.assert_array_equal(lazy.read((slice(1, 3), slice(5))), values[:5, 0, 1:3].T)

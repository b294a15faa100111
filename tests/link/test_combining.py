"""The MMSE combiner, against closed forms that do not go through its code."""

import numpy as np
import pytest
from signals import gaussian

from flexlib.link.combining import equalise, mmse_combiner, sinr

# Chains and users, also with more users than chains.
SHAPES = [(1, 1), (4, 1), (4, 3), (2, 3)]


def matched_link(channel):
    return equalise(mmse_combiner(channel), channel)


def mmse_sinr(channel, user):
    """Return ``hᴴ·(I + G·Gᴴ)⁻¹·h``, for the user's channel h and the other users' channels G."""
    wanted = channel[:, user]
    others = np.delete(channel, user, axis=1)
    disturbance = np.eye(len(channel)) + others @ others.conj().T
    return (wanted.conj() @ np.linalg.solve(disturbance, wanted)).real


@pytest.mark.parametrize("shape", SHAPES)
def test_each_user_has_a_gain_of_one_on_the_combiners_own_channel(rng, shape):
    link = matched_link(gaussian(rng, 5, *shape))
    np.testing.assert_allclose(np.diagonal(link.gains, axis1=1, axis2=2), 1, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sinr_and_the_symbols_error_have_the_closed_form(rng, shape):
    channel = gaussian(rng, *shape)
    num_users = shape[1]
    expected = np.array([mmse_sinr(channel, user) for user in range(num_users)])
    link = matched_link(channel)
    np.testing.assert_allclose(sinr(link), expected)

    # The SINR is blind to a bias, but the mean squared error is not: it would be 1/(1 + SINR).
    squared_error = (np.abs(link.gains - np.eye(num_users)) ** 2).sum(axis=1) + link.noise
    np.testing.assert_allclose(squared_error, 1 / expected)


def test_a_user_without_a_channel_gets_nothing_and_harms_nobody():
    link = matched_link(np.array([[2, 0], [1j, 0]]))
    np.testing.assert_allclose(sinr(link), [5, 0])

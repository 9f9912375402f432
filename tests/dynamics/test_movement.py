import jax
import numpy as np

import ttosc_jax as tt


def frames(config, **settings):
    """[episodes, frames, M, J] for nine cells on a ring, of which the first two are central."""
    still = {"num_cells": 9, "users": (30, 30), "frames_per_episode": 12, "day_frames": 12}
    env = tt.make_env(config.replace(**still, persistence=1, shared=0, **settings))
    keys = jax.random.split(jax.random.key(0), 20)
    return np.asarray(jax.jit(jax.vmap(env.episode_demand))(keys)).mean(2)


def test_commuters_go_to_the_centre_and_back_with_their_tastes(tiny):
    demand = frames(tiny, mobility=1, commuters=1)
    users = demand.sum(-1)
    np.testing.assert_allclose(users.sum(-1), 270, rtol=1e-5)
    np.testing.assert_allclose(users[:, [0, 11]], 30, rtol=1e-5)
    assert not users[:, 5, 2:].any()
    # A step a frame: cell 4 then holds only some from cell 5.
    assert 0 < users[:, 1, 4].mean() <= 30
    at_home, at_work = (demand[:, frame].sum((0, 1)) / 5400 for frame in (0, 5))
    np.testing.assert_allclose(at_work, at_home, atol=0.02)
    assert abs(demand[:, 0, :2].sum((0, 1)) / 1200 - at_home).max() > 0.05


def test_wanderers_stay_evenly_spread(tiny):
    users = frames(tiny, mobility=0.5, commuters=0).sum(-1)
    assert users[:, -1].std() > 3
    np.testing.assert_allclose(users[:, -1].mean(0), 30, atol=4)

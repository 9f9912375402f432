import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from reference import coefficients, random_network

from ttosc_jax import make_policy
from ttosc_jax.core.agents import Agents
from ttosc_jax.core.gru import GRU
from ttosc_jax.core.observation import Layout
from ttosc_jax.core.q_network import QNetwork
from ttosc_jax.core.system import System
from ttosc_jax.policies import heuristics


def by_flax(params, inputs):
    """The same weights in `flax.linen.GRUCell`, one agent and one slot at a time."""

    def agent(own, rows):
        split = {name: jnp.split(own[name], 3, -1) for name in own if name != "state_bias"}
        cell = {}
        for i, gate in enumerate("rzn"):
            cell[f"i{gate}"] = {
                "kernel": split["input_kernel"][i],
                "bias": split["input_bias"][i][0],
            }
            cell[f"h{gate}"] = {"kernel": split["state_kernel"][i]}
        cell["hn"]["bias"] = own["state_bias"][0]

        def step(state, row):
            return nn.GRUCell(6).apply({"params": cell}, state, row)

        return jax.lax.scan(step, jnp.zeros((rows.shape[1], 6)), rows)[::-1]

    return jax.vmap(agent)(params["params"], inputs)


def test_the_gru_and_its_gradient_equal_flax():
    for batch in (1, 4):
        inputs = jax.random.normal(jax.random.key(1), (2, 3, batch, 5))
        params = GRU(6).init(jax.random.key(0), inputs)

        def everything(layer, params=params, inputs=inputs):
            def loss(*arguments):
                states, last = layer(*arguments)
                return jnp.sin(states).sum() + (last**2).sum()

            return jax.tree.leaves((layer(params, inputs), jax.grad(loss, (0, 1))(params, inputs)))

        both = (jax.jit(everything, static_argnums=0)(f) for f in (GRU(6).apply, by_flax))
        for ours, theirs in zip(*both, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-5)


def test_an_agent_has_its_own_weights_and_sees_only_its_cell():
    agents, frames = (
        Agents(QNetwork(6, 2, True, "gru", Layout()), Layout(), (3, 2, 5), "knapsack"),
        np.ones((4, 3, 2, 5)),
    )
    params = agents.init(jax.random.key(0))
    before = agents(params, frames)
    frames[:, :, 1] = 7
    after = agents(params, frames)
    assert (before[:, 0] != before[:, 1]).all()
    assert (before[:, 0] == after[:, 0]).all()
    assert (before[:, 1] != after[:, 1]).all()


def first_choice(name, network, frames):
    policy = make_policy(name, network)
    return policy.step(policy.init(), frames)[1]


def test_heuristics_fill_by_their_rule():
    rng = np.random.default_rng(0)
    network = dataclasses.replace(random_network(rng, 3, 9), storage_gb=[0.3, 0.7, 1.2])
    frames = 1e4 * rng.exponential(size=(4, 2, 3, 9))  # so that no tie-break decides
    cloud = np.array([coefficients(network, np.ones((3, 9)), j)[2] for j in range(9)]).T
    for name, worth in (("popularity", 1), ("greedy", cloud / network.service_gb)):
        priority, expected = frames.sum(1) * worth, np.zeros((4, 3, 9), bool)
        for e, m in np.ndindex(4, 3):
            for j in np.argsort(-priority[e, m]):
                used = expected[e, m] @ network.service_gb + network.service_gb[j]
                expected[e, m, j] = used <= network.storage_gb[m] + 1e-9
        np.testing.assert_array_equal(first_choice(name, network, frames), expected)

    drawn = first_choice("random", network, frames)
    free = network.storage_gb - drawn @ network.service_gb
    assert (free > -1e-9).all()
    assert (drawn | (network.service_gb > free[..., None])).all()
    assert (drawn[0] != drawn[1]).any()


def test_greedy_sends_each_origin_to_the_fastest_node():
    rng = np.random.default_rng(2)
    network = random_network(rng, 4, 5, slow=True)
    deployment, demand = rng.random((4, 5)) < 0.6, rng.poisson(9, (4, 5)) * 1.0
    routing = np.asarray(heuristics.greedy_routing(System(network), deployment, demand))
    for j in range(5):
        (transfer, per_task, cloud), load = coefficients(network, deployment, j), np.zeros(5)
        for m in range(4):
            edge = transfer[m] + per_task * (load[:4] + demand[m, j])
            node = np.r_[np.where(deployment[:, j], edge, np.inf), cloud[m]].argmin()
            load[node] += demand[m, j]
            assert routing[j, m].tolist() == np.eye(5)[node].tolist()

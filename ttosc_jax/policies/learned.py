"""Trained agents in use: scores, then the knapsack."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.agents import Agents
from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.policies.interface import Context, Policy, View, check_clock
from ttosc_jax.routing.scheduler import schedule

# (agents, weights, observation [B, rows, M, J]) -> [B, M, J]
Scores = Callable[[Agents, Any, Array], Array]


class LearnedPolicy(Policy):
    """The agents of a run. If they observe several frames, those are the memory."""

    config: Any  # the run's, for users

    def __init__(
        self,
        context: Context,
        agents: Agents,
        scores: Scores,
        weights: Any,
        router: Any,
        downloads: Downloads | None,
    ) -> None:
        """With `downloads`, a service's score is cut by its wait."""
        super().__init__(context)
        self._agents, self._scores, self._downloads = agents, scores, downloads
        self._params, self.router = jax.device_put((weights, router))
        self._given, layout = (
            jax.device_put((Knapsack.of(self.network), self.network)),
            agents.layout,
        )
        frames = f"{layout.frames} frames" if layout.frames > 1 else "frame"
        self.sees = f"own cell's last {frames}{' and the clock' * layout.clock}"

    def recall(self, past: Callable[[], np.ndarray]) -> Any:
        if (count := self._agents.layout.frames) == 1:
            return None
        slots, frames = count * self._agents.frame_shape[0], past()[:, -count:]
        latest = frames.reshape(len(frames), np.prod(frames.shape[1:3]), *frames.shape[3:])
        return np.pad(latest, [(0, 0), (slots, 0), (0, 0), (0, 0)])[:, -slots:].astype(np.float32)

    def remember(self, memory: Any, frames: Any) -> Any:
        if memory is None:
            return None
        return jnp.concatenate([memory, frames], 1)[:, -memory.shape[1] :]

    def decide(self, view: View) -> Any:
        counts = view.frames if view.memory is None else view.memory
        return self.deploy(counts, self._agents.layout.holdings and view.images(), view.clock)

    def deploy(self, last_frame: Any, stored: Any = None, clock: Any = None) -> Any:
        """Choose a deployment `[..., M, J]` that fits, from task counts `[..., K, M, J]`.

        Agents trained with downloads also take `stored` `[..., M, J]`: what each server holds, or
        the share of each image. Without it they choose as if every image were there. Agents that
        observe the `clock` need the share of the day that has passed. For those that observe
        several frames, give the slots of all in a row.
        """
        agents, layout = self._agents, self._agents.layout
        counts = self.network.check_frame(last_frame, "last_frame").astype(np.float32)
        shape, slots = counts[..., 0, :, :].shape, layout.frames * agents.frame_shape[0]
        if counts.shape[-3] != slots and not agents.reads_any_length:
            raise InputError(
                f"last_frame has {counts.shape[-3]} slots, but the agents' network reads {slots}."
            )
        if layout.clock and clock is None:
            raise InputError("These agents observe the time of day. Give clock=, from 0 to 1.")
        clock = check_clock(clock, shape[:-2]) if layout.clock else None
        worth = None
        if layout.holdings:
            stored = 1.0 if stored is None else self.network.check_shares(stored, shape)
            stored = jnp.broadcast_to(stored, shape)
            worth = self._downloads and self._downloads.worth(stored)
        observation = layout.joined(counts, stored, clock)
        deployment = _deployer(agents, self._scores)(self._params, *self._given, observation, worth)
        return deployment if is_traced(deployment) else np.array(deployment)

    def route(self, deployment: Any, demand: Any) -> Any:
        """Route `demand` over `deployment`, both `[..., M, J]`: `[..., J, M, M + 1]`.

        A run of ddpg uses its actor, and any other the scheduler.
        """
        network = self.network
        if self.router is None:
            return schedule(network, deployment, demand, model=self._context.system.model).routing
        both = (network.check_deployment(deployment), network.check_demand(demand))
        return self.router(network, *jnp.broadcast_arrays(*both))


@functools.cache
def _deployer(agents: Agents, scores: Scores) -> Any:
    @jax.jit
    def deploy(
        weights: Any, knapsack: Knapsack, network: Network, observation: Array, worth: Array | None
    ) -> Array:
        batch = observation.reshape(-1, *observation.shape[-3:])
        batched = dataclasses.replace(agents, network=network, in_turn=len(batch) == 1 and on_cpu())
        values = scores(batched, weights, batch).reshape(observation[..., 0, :, :].shape)
        return agents.choose(knapsack, values if worth is None else values * worth)

    return deploy

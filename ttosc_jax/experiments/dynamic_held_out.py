"""Held-out frames with downloads, outages or varying rates. Every policy meets the same ones."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ttosc_jax.dynamics.env import Conditions, DynamicEnv
from ttosc_jax.dynamics.rates import with_rates
from ttosc_jax.experiments.held_out import HeldOut
from ttosc_jax.world import World


def held_out_of(world: World, today: np.ndarray | None = None) -> HeldOut:
    """Episodes start with the images of `today`; without it, with a policy's first choice."""
    return DynamicHeldOut(world, today) if isinstance(world.env, DynamicEnv) else HeldOut(world)


class DynamicHeldOut(HeldOut):
    def __init__(self, world: World, today: np.ndarray | None) -> None:
        super().__init__(world)
        assert isinstance(world.env, DynamicEnv)
        self.env, (episodes, frames) = world.env, self.demand.shape[:2]
        keys, slots = (x[self.kept] for x in world.held_out_origins())
        self.conditions = jax.device_get(_conditions(self.env, keys, slots, np.arange(frames)))
        if world.config.dynamics.outages and self.conditions.up[:, 1:].all():
            warnings.warn(
                f"No outage of {world.config.dynamics.outages} touches a scored frame. Those lie "
                "in the log's later part, or after each episode's first frame; --eval-frames "
                "scores more.",
                stacklevel=1,
            )
        if self.env.downloads:
            self.first_deployment = self.first_deployment if today is None else today
            shape = (episodes, *self.demand.shape[-2:])
            self.first_stored = np.broadcast_to(1 if today is None else today, shape).astype(
                np.float32
            )

    def bound_s(self) -> np.ndarray:
        """What serves may change in any slot, so each is bounded alone, with all servers up."""
        frames, network, factors = self.demand[:, 1:], self.world.network, self.conditions.factors
        by_slot = (
            frames[:, :, :, None] if self.env.downloads or self.env.outages else frames[:, :, None]
        )
        if factors is None:
            return self._by_episode(self._bounds(network, by_slot))
        bounds = np.zeros(by_slot.shape[:3])
        for episode, frame in np.ndindex(frames.shape[:2]):
            own = with_rates(network, factors[episode, frame + 1])
            bounds[episode, frame] = self._bounds(own, by_slot[episode, frame])
        return self._by_episode(bounds)

    def _serve(self, deployment: np.ndarray, frame: int, stored: Any) -> tuple[Any, Any, Any]:
        up, factors = jax.tree.map(lambda x: x[:, frame], self.conditions)
        serving, stored = jax.device_get(_serve(self.env, stored, deployment, up))
        return serving, factors, stored


@jax.jit
def _conditions(env: DynamicEnv, keys: Array, slots: Array, frames: Array) -> Conditions:
    def episode(key: Array, slot: Array) -> Conditions:
        return lax.scan(
            lambda luck, _: env.next_conditions(luck), env.first_luck(key, slot), frames
        )[1]

    return jax.vmap(episode)(keys, slots)


_serve = jax.jit(jax.vmap(DynamicEnv.serve, (None, 0, 0, 0)))

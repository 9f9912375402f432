"""The agents' networks. Each maps what its agent observes to a partial value for each service.

All take [M, rows, B, J] and give [M, B, J]. Agent m has weights of its own, and sees only [m].
"""

import dataclasses
import inspect
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.env.observation import Layout
from ttosc_jax.model.network import Network
from ttosc_jax.policies.gru import GRU, uniform
from ttosc_jax.support.errors import InputError
from ttosc_jax.support.user_objects import UserObject, first_line

# The clock goes in as so many sines and cosines, which can tell twelve parts of a day apart.
HARMONICS = 6


class QNetwork(nn.Module):
    """GRU or dense layers over the counts, and a linear layer over all that the agent knows."""

    units: int
    layers: int
    log_inputs: bool
    encoder: str
    layout: Layout

    @nn.compact
    def __call__(self, rows: Array, network: Network, held: Array | None = None) -> Array:
        """With `held` [M, G x B, J], each observation stands for G that differ only in that."""
        (agents, _, batch, services) = rows.shape
        (counts, stored, clock) = self.layout.split(rows, 1)
        states = _log_of_one_more(counts) if self.log_inputs else counts.astype(np.float32)
        if self.encoder == "gru":
            for layer in range(self.layers):
                states, last = GRU(self.units, name=f"gru_{layer}")(states)
        else:
            last = states.swapaxes(1, 2).reshape(agents, batch, -1)
            for layer in range(self.layers):
                last = nn.relu(self._dense(f"dense_{layer}", last, self.units))
        if clock is not None:
            last = jnp.concatenate([last, waves(clock[..., 0])], -1)
        if stored is None:
            return self._dense("output", last, services)
        held = (stored if held is None else held).astype(np.float32)
        last = last.repeat(held.shape[1] // batch, 1)
        values = self._dense("output", jnp.concatenate([last, held], -1), services)
        # What an image in place is worth depends on the time of day.
        return values if clock is None else values + held * self._dense("held", last, services)

    @nn.nowrap
    def _dense(self, name: str, inputs: Array, width: int) -> Array:
        agents, _, features = inputs.shape
        kernel = self.param(f"{name}_kernel", uniform(features), (agents, features, width))
        return inputs @ kernel + self.param(f"{name}_bias", uniform(features), (agents, 1, width))


@dataclasses.dataclass(frozen=True)
class UserNetwork:
    """A user's Flax module for one agent, [rows, J] -> [J], with weights for each agent.

    It also gets the `network` and the number of its `cell`, if it has parameters of those names.
    """

    module: UserObject

    def init(self, key: Array, rows: Array, network: Network) -> Any:
        def one(key: Array, seen: Array, cell: Array) -> Any:
            return self.module.value.init(key, seen, **self._asked(network, cell))

        return jax.vmap(one)(jax.random.split(key, len(rows)), rows[:, :, 0], jnp.arange(len(rows)))

    def apply(self, weights: Any, rows: Array, network: Network) -> Array:
        def one(weights: Any, seen: Array, cell: Array) -> Array:
            return self.module.value.apply(weights, seen, **self._asked(network, cell))

        each = jax.vmap(jax.vmap(one, (None, 1, None)))
        return each(weights, rows.astype(np.float32), jnp.arange(len(rows)))

    def _asked(self, network: Network, cell: Array) -> dict[str, Any]:
        names = inspect.signature(self.module.value.__call__).parameters
        given = {"network": jax.tree.map(jnp.asarray, network), "cell": cell}
        return {name: value for name, value in given.items() if name in names}

    def check(self, rows: int, cells: int, services: int) -> None:
        module, name = self.module.value, f"q_network {self.module.name}"
        if not isinstance(module, nn.Module):
            hint = f" Give an instance: {module.__name__}()." if isinstance(module, type) else ""
            raise InputError(f"The {name} must be a flax.linen.Module.{hint}")
        seen, ones = jax.ShapeDtypeStruct((rows, services), np.float32), np.ones(cells)
        alike = Network(*np.ones((3, services)), ones, ones, np.outer(ones, ones), ones, 1)  # type: ignore[call-arg]
        asked = self._asked(alike, jnp.int32(0))
        try:
            weights = jax.eval_shape(module.init, jax.random.key(0), seen, **asked)
            values = jax.eval_shape(module.apply, weights, seen, **asked)
        except Exception as error:
            raise InputError(
                f"The {name} must take one array of shape {list(seen.shape)}, and need no random "
                f"numbers. {first_line(error)}"
            ) from error
        if [*weights] != ["params"]:
            raise InputError(f"The {name} must have params and nothing else, but has {[*weights]}.")
        if getattr(values, "shape", None) != (services,):
            raise InputError(
                f"The {name} must map {list(seen.shape)} to a value for each service, "
                f"[{services}], but gives {jax.tree.map(lambda x: list(x.shape), values)}."
            )


def waves(time_of_day: Array) -> Array:
    """[...] -> [..., 2 x HARMONICS]."""
    angles = 2 * np.pi * jnp.stack([n * time_of_day for n in range(1, HARMONICS + 1)], -1)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1)


def _log_of_one_more(counts: Array) -> Array:
    """On a CPU a table is far faster than `log`, and that than `log1p`."""
    if counts.dtype == np.uint8:
        return jnp.asarray(np.log1p(np.arange(256, dtype=np.float32)))[counts.astype(np.int32)]
    return jnp.log(1 + counts.astype(np.float32))


def q_value(values: Array, deployment: Array) -> Array:
    """Equation (14): the sum of the partial values over the deployed services."""
    return (values * deployment).sum(-1)

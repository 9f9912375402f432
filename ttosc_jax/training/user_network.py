"""A user's own Q-network, in the form in which the agents call ours."""

import dataclasses
import inspect
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.agents import check_batch
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.support.user_objects import UserObject, first_line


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
        def one(weights: Any, seen: Array, cell: Array, network: Network) -> Array:
            return self.module.value.apply(weights, seen, **self._asked(network, cell))

        axis, batch = None, rows.shape[2]
        if network.cpu_ghz.ndim > 1 and "network" in self._asked(network, rows):
            check_batch(network, batch, in_groups=True)
            axis, network = 0, jax.tree.map(lambda x: x.repeat(batch // len(x), 0), network)
        each = jax.vmap(jax.vmap(one, (None, 1, None, axis)), (0, 0, 0, None))
        return each(weights, rows.astype(np.float32), jnp.arange(len(rows)), network)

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

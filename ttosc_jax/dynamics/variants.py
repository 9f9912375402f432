"""A network of its own for each environment and episode: from the config's ranges, or a user's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.demand import FLOAT
from ttosc_jax.core.env import Env, Variant
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network, fields_of, unnamed
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.dynamics.draws import network_from
from ttosc_jax.support.user_objects import UserObject, first_line

# So many networks are drawn beforehand, to check them and to find the knapsack's unit.
SAMPLE = 64
# Sizes with no common unit are rounded up to this part of the largest storage.
UNITS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variants:
    """Synthetic demand gets new lasting tastes too, or agents could still memorise those."""

    source: Scenario | UserObject
    unit_gb: float
    width: int

    @classmethod
    def of(cls, source: Scenario | UserObject) -> "Variants":
        if isinstance(source, Scenario):
            sizes, rooms = np.array(source.service_gb), np.array(source.storage_gb)
        else:
            sample = sample_of(source, jax.random.split(jax.random.key(0), SAMPLE))
            sizes, rooms = (
                np.concatenate([getattr(x, name) for x in sample])
                for name in ("service_gb", "storage_gb")
            )
        return cls(source, *Knapsack.units_for(sizes, rooms.max(), UNITS))

    def __call__(self, env: Env, key: Array) -> Variant:
        for_network, for_tastes = jax.random.split(key)
        if isinstance(self.source, Scenario):
            network = network_from(self.source, _uniforms(for_network))
        else:
            network = _traced(self.source, for_network)
        changes: dict[str, Any] = {"network": network}
        if (demand := _with_new_tastes(env.demand, for_tastes)) is not None:
            changes["demand"] = demand
        if old := env.downloads:
            changes["downloads"] = Downloads.at(old.slots_a_gb, network.service_gb, old.horizon)
        return Variant(changes, Knapsack.in_units(network, self.unit_gb, self.width))


def sample_of(function: UserObject, keys: Array) -> list[Network]:
    """A user's networks for these keys, with all their values checked."""
    name = f"networks {function.name}"
    try:
        with jax.core.eval_context():
            drawn = jax.device_get(jax.jit(jax.vmap(lambda key: _traced(function, key)))(keys))
    except Exception as error:
        raise InputError(
            f"The {name} must be a pure function from a key to a Network, in jax.numpy, which "
            f"works under jit and vmap. {first_line(error)}"
        ) from error
    try:
        arrays = {field: getattr(drawn, field) for field in fields_of(drawn)}
        return [Network(**{n: x[i] for n, x in arrays.items()}) for i in range(len(keys))]
    except InputError as error:
        raise InputError(f"In one of the {name}, {error}") from None


def _traced(function: UserObject, key: Array) -> Network:
    if not isinstance(network := function.value(key), Network):
        raise TypeError(f"It gave a {type(network).__name__}.")
    return jax.tree.map(lambda x: jnp.asarray(x, float), unnamed(network))


def _uniforms(key: Array) -> Any:
    keys = iter(jax.random.split(key, 16))
    return lambda _, *shape: jax.random.uniform(next(keys), shape, FLOAT)


def _with_new_tastes(demand: Any, key: Array) -> Any:
    """None for a log and for a user's function, which stay as they are."""
    if hasattr(demand, "lasting"):
        lasting = jax.random.normal(key, demand.lasting.shape, FLOAT) * (demand.lasting != 0)
        return dataclasses.replace(demand, lasting=lasting)
    if hasattr(demand, "tastes"):
        return dataclasses.replace(demand, tastes=_with_new_tastes(demand.tastes, key))
    return None

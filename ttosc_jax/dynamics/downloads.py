"""A newly deployed service serves only once its image has arrived.

The state is `stored` [M, J], the share of each image that is on each server. A server pulls one
image at a time at its full rate: first the one with the least left, and among equals the first
listed. A service that is dropped loses its image.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.network import Network
from ttosc_jax.dynamics.draws import draw_each

# Slots by which float32 may overshoot a download that ends with a slot.
SLACK = 1e-4


class Downloads(NamedTuple):
    slots: Array  # [M, J] that a whole image takes
    horizon: Array  # slots for which a download is expected to pay back
    slots_a_gb: Array  # [M]

    @classmethod
    def of(
        cls, settings: Dynamics, scenario: Scenario, slot_seconds: float, network: Network
    ) -> "Downloads | None":
        if settings.pull_mbps is None:
            return None
        mbps = draw_each(scenario, "pull_mbps", settings.pull_mbps, network.num_cells)
        horizon = np.float32(settings.lookahead * scenario.slots_per_frame)
        exact = cls.at(8000 / (mbps * slot_seconds), network.service_gb, horizon)
        return cls(*(jnp.asarray(x.astype(np.float32)) for x in exact))

    @classmethod
    def at(cls, slots_a_gb: Any, service_gb: Any, horizon: Any) -> "Downloads":
        return cls(slots_a_gb[:, None] * service_gb[None], horizon, slots_a_gb)

    def finish(self, stored: Array, deployment: Array) -> Array:
        """[M, J] the slots of pulling after which each deployed service has arrived."""
        left = jnp.where(deployment, (1 - stored) * self.slots, 0)
        index, other, this = jnp.arange(left.shape[1]), left[:, :, None], left[:, None]
        no_later = (other < this) | ((other == this) & (index[:, None] <= index[None])[None])
        return jnp.where(no_later, other, 0).sum(1)

    def advance(self, stored: Array, deployment: Array, up: Array) -> tuple[Array, Array]:
        """Which images are there when each slot begins [K, M, J], and `stored` after the frame.

        A server pulls only in the slots in which it is `up` [K, M].
        """
        finish, pulled = self.finish(stored, deployment), jnp.cumsum(up, 0)[..., None]
        arrived = finish[None] <= pulled - up[..., None] + SLACK
        left = finish - pulled[-1]
        share = jnp.maximum(stored, 1 - left / jnp.maximum(self.slots, 1e-30))
        return arrived, jnp.where(deployment, jnp.where(left <= SLACK, 1, share), 0)

    def worth(self, stored: Array, span: Any = 1) -> Array:
        """[..., M, J] the share of its gain that a service earns after its wait.

        That gain is expected to last for `span` horizons.
        """
        wait = (1 - stored) * jnp.broadcast_to(self.slots, stored.shape)
        return self.horizon * span / (self.horizon * span + wait)

"""What a training step takes and gives, and the Adam step of all its networks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

AXIS = "envs"
ADAM = optax.scale_by_adam()


class Learning(NamedTuple):
    params: Any
    target: Any  # None when nothing bootstraps
    adam: Any  # its count is the number of updates

    @classmethod
    def start(cls, params: Any, bootstraps: bool) -> "Learning":
        zeros = jax.tree.map(np.zeros_like, params)
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # type: ignore[arg-type]
        return cls(params, params if bootstraps else None, adam)

    def descend(self, gradient: Any, steps: Any) -> "Learning":
        """`steps` is one step size, or one for each branch at the top of the weights."""
        direction, adam = ADAM.update(jax.lax.pmean(gradient, AXIS), self.adam)

        def move(step: Any, params: Any, along: Any) -> Any:
            return jax.tree.map(lambda p, d: p - step * d, params, along)

        return self._replace(params=jax.tree.map(move, steps, self.params, direction), adam=adam)


class TrainState(NamedTuple):
    """Random keys follow from the seed and `episode`."""

    learning: Any
    replay: Any
    episode: Any
    router: Any = None  # the `Learning` of a learned routing
    slots: Any = None  # and its replay

    # A user's learner has only what follows.

    @property
    def weights(self) -> Any:
        return self.learning.params

    @property
    def memory(self) -> Any:
        return self.replay

    def replace(self, *, weights: Any = None, memory: Any = None) -> "TrainState":
        """The weights must be the same on all devices."""
        learning = self.learning if weights is None else self.learning._replace(params=weights)
        return self._replace(learning=learning, replay=self.replay if memory is None else memory)

    def descend(self, loss: Callable[[Any], Array], step: Any) -> tuple["TrainState", Array]:
        """One Adam step on the devices' mean of `loss(weights)`, and the value of that loss."""
        value, gradient = jax.value_and_grad(loss)(self.weights)
        return self._replace(learning=self.learning.descend(gradient, step)), value


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What the compiled program depends on."""

    algorithm: Any
    num_envs: int
    batch_size: int
    depth: int  # transitions kept for each environment
    bootstraps: bool  # without a discount, the target needs no forward pass
    devices: int
    double_q: bool
    group: int  # environments that meet the same demand
    sampled_together: int  # members of a group that share one observation in a batch
    # A GPU would ask the host before each update, if it did not know their number.
    updates_per_frame: int
    router_updates: int

    def numbers(self) -> Array:
        """Of this device's environments. Keys follow them, so the device count changes nothing."""
        local = self.num_envs // self.devices
        return jax.lax.axis_index(AXIS) * local + jax.numpy.arange(local)


class Rates(NamedTuple):
    """What can change without compiling again."""

    seed: Any
    epsilon: Any
    temperature: Any
    learning_rate: Any
    discount: Any
    target_period: Any
    progress: Any
    reward_scale: Any
    gain_scale: Any
    set_aside: Any
    ppo_clip: Any
    gae_lambda: Any
    entropy_bonus: Any
    router_learning_rate: Any
    router_noise: Any


class Metrics(NamedTuple):
    """Of one episode, without its first frame."""

    delay_s: Any
    reward: Any
    loss: Any
    services_per_server: Any
    max_gap_s: Any
    capped_slots: Any

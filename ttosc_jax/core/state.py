"""What a training step takes and gives, and the Adam step of all its networks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ttosc_jax.core.arrays import namespace

AXIS = "ttosc_devices"
ADAM = optax.scale_by_adam()


def across_devices(combine: Callable[[Any, str], Any], tree: Any) -> Any:
    """Such as `lax.pmean`, over the devices that share a run. A pure `train` has only one."""
    try:
        lax.axis_size(AXIS)
    except NameError:
        return tree
    return combine(tree, AXIS)


class Learning(NamedTuple):
    params: Any
    target: Any  # None when nothing bootstraps
    adam: Any  # its count is the number of updates

    @classmethod
    def start(cls, params: Any, bootstraps: bool) -> "Learning":
        zeros = jax.tree.map(namespace(params).zeros_like, params)
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # type: ignore[arg-type]
        return cls(params, params if bootstraps else None, adam)

    def descend(self, gradient: Any, steps: Any) -> "Learning":
        """`steps` is one step size, or one for each branch at the top of the weights."""
        direction, adam = ADAM.update(across_devices(lax.pmean, gradient), self.adam)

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

    @classmethod
    def first(
        cls, weights: Any, router: Any, memory: tuple[Any, Any], target: bool
    ) -> "TrainState":
        learning, router = (
            Learning.start(weights, target),
            router and Learning.start(router, target),
        )
        return cls(learning, memory[0], np.zeros((), np.int32), router, memory[1])

    @property
    def weights(self) -> Any:
        return self.learning.params

    @property
    def all_weights(self) -> Any:
        """With those of any learned routing."""
        return self.weights | {"router": self.router.params} if self.router else self.weights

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

    def device(self) -> Any:
        """This one's number."""
        return lax.axis_index(AXIS) if self.devices > 1 else 0

    def numbers(self) -> Array:
        """Of this device's environments. Keys follow them, so the device count changes nothing."""
        local = self.num_envs // self.devices
        return self.device() * local + jnp.arange(local)


class Rates(NamedTuple):
    """What can change without compiling again."""

    # Settings, by their names in the config.
    learning_rate: Any
    learning_rate_decay: Any
    discount: Any
    temperature: Any
    epsilon_start: Any
    epsilon_end: Any
    anneal_episodes: Any
    target_period: Any
    set_aside: Any
    ppo_clip: Any
    gae_lambda: Any
    entropy_bonus: Any
    router_learning_rate: Any
    router_noise: Any

    seed: Any  # the two words of a key
    reward_scale: Any
    gain_scale: Any
    # Only within an episode.
    progress: Any = None
    epsilon: Any = None

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")

    def at(self, episode: Any, uses_epsilon: bool = True) -> "Rates":
        """The schedules, in episodes of each environment. They do not depend on `episodes`."""
        progress = jnp.minimum(episode / self.anneal_episodes, 1).astype(jnp.float32)
        epsilon = self.epsilon_start + (self.epsilon_end - self.epsilon_start) * progress
        decay = 1 + (self.learning_rate_decay - 1) * progress
        return self._replace(
            progress=progress,
            epsilon=epsilon if uses_epsilon else jnp.float32(0),
            learning_rate=self.learning_rate * decay,
            router_learning_rate=self.router_learning_rate * decay,
            router_noise=self.router_noise * (1 - progress * 2 / 3),
        )


TRACED = Rates._fields[: Rates._fields.index("seed")]


class Metrics(NamedTuple):
    """Of one episode, without its first frame."""

    delay_s: Any
    reward: Any
    loss: Any
    services_per_server: Any
    max_gap_s: Any
    capped_slots: Any
    epsilon: Any = None
    updates: Any = None  # so far
    own: Any = None  # the learner's, by name
    bad_demand: Any = False  # whether a user's function gave what is no count

    def columns(self) -> dict[str, Any]:
        return dict(zip(self._fields[:-2], self, strict=False)) | (self.own or {})


# Those of metrics.csv. A learner's own come after them.
COLUMNS: tuple[str, ...] = (
    "episode",
    "frames",
    "updates",
    "seconds",
    "epsilon",
    *Metrics._fields[:6],
)
COLUMNS += ("validation_delay_s",)

"""The training loop laid out over devices: environments and replay are split, weights copied."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ttosc_jax.config.learner import LearnerSettings
from ttosc_jax.core.axes import UNROLL_LIMIT
from ttosc_jax.core.device import device, on_cpu
from ttosc_jax.core.env import Env
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network, unnamed
from ttosc_jax.core.state import AXIS, TRACED, Metrics, Rates, Sizes, TrainState
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.train import Algorithm, episode
from ttosc_jax.policies.interface import Context
from ttosc_jax.policies.weights import shipped
from ttosc_jax.support.programs import Brief, compiler_options

COPIED, SPLIT = PartitionSpec(), PartitionSpec(AXIS)
RING = PartitionSpec(None, AXIS)
STATE_SPEC = TrainState(COPIED, RING, COPIED, COPIED, RING)


def group_of(learner: LearnerSettings, num_envs: int) -> int:
    """Without noise a group's members would all act alike, and learn nothing from each other."""
    most = min(learner.group_size, num_envs) if learner.temperature else 1
    return max(size for size in range(1, most + 1) if num_envs % size == 0)


class Trainer:
    def __init__(
        self,
        env: Env,
        context: Context,
        learner: LearnerSettings,
        algorithm: Algorithm,
        num_envs: int,
        seed: int,
        devices: list[Any] | None = None,
    ) -> None:
        self.env, self.context, self.learner = env, context, learner
        self.algorithm = algorithm
        self.mesh = Mesh(np.array(devices or choose_devices(num_envs, learner.batch_size)), (AXIS,))
        group = group_of(learner, num_envs) if self.algorithm.in_groups else 1
        self.sizes = Sizes(
            algorithm=self.algorithm,
            num_envs=num_envs,
            batch_size=learner.batch_size,
            depth=-(-learner.replay_size // num_envs),
            bootstraps=bool(algorithm.has_target and learner.discount),
            devices=self.mesh.size,
            double_q=learner.double_q,
            group=group,
            # With downloads, each environment also observes its own images.
            sampled_together=1 if env.downloads else math.gcd(group, learner.sampled_together),
            updates_per_frame=learner.updates_per_frame,
            router_updates=learner.router_updates,
        )
        values = {name: getattr(learner, name) for name in TRACED}
        whole = ("anneal_episodes", "target_period")
        self.rates = Rates(
            **{n: np.int32(x) if n in whole else np.float32(x) for n, x in values.items()},
            seed=np.array([0, seed], np.uint32),  # as `jax.random.key(seed)`
            **self._scales(),
        )
        algorithm.check(self.sizes, env, self.rates)
        self.many_cells = env.network.num_cells > UNROLL_LIMIT
        self.step = episode_step(self.sizes, self.mesh, self.many_cells)
        self.knapsack = Knapsack.of(env.network)

    @functools.cached_property
    def constants(self) -> Any:
        """The step's arguments before the state."""
        return self.place((self.env, self.knapsack, self.rates), COPIED)

    def started(self, drawn: Any) -> Any:
        """The weights that training starts from, given those that were `drawn` at random."""
        if self.algorithm.tunes(self.env.from_log, self.learner.pretrain):
            return shipped(self.algorithm.shipped_as)
        if self.learner.warm_start:
            return self.algorithm.warmed(drawn, self.context.fixed_plan)
        return drawn

    def initial_state(self) -> TrainState:
        """On the host, and so the same for any devices."""
        algorithm, env = self.algorithm, self.env
        first = _first_weights(self.rates, unnamed(env.network), algorithm=algorithm)
        weights, router = jax.device_get(first)
        memory = algorithm.first_memory(self.sizes, env, self.rates)
        return TrainState.first(self.started(weights), router, memory, self.sizes.bootstraps)

    def to_devices(self, state: TrainState) -> TrainState:
        return TrainState(*map(self.place, state, STATE_SPEC))

    def to_host(self, state: TrainState) -> tuple[TrainState, dict[range, TrainState]]:
        """With several processes, each keeps to its own replay, which comes by environments."""
        if jax.process_count() == 1:
            return jax.tree.map(np.array, state), {}
        rings = TrainState(None, state.replay, None, None, state.slots)

        def on(device: Any, ring: jax.Array) -> np.ndarray:
            return next(np.array(x.data) for x in ring.addressable_shards if x.device == device)

        return jax.tree.map(_local, state._replace(replay=None, slots=None)), {
            envs: jax.tree.map(functools.partial(on, device), rings)
            for device, envs in self.local_envs.items()
        }

    @property
    def all_envs(self) -> list[range]:
        """The environments of each device."""
        each = self.sizes.num_envs // self.mesh.size
        return [range(first, first + each) for first in range(0, self.sizes.num_envs, each)]

    @property
    def local_envs(self) -> dict[Any, range]:
        """Those of this process."""
        return {
            device: envs
            for device, envs in zip(self.mesh.devices, self.all_envs, strict=True)
            if device.process_index == jax.process_index()
        }

    def _scales(self) -> dict[str, np.float32]:
        """Of rewards and of gains. A server earns its share with a handful of services."""
        cloud_s, replicas = float(self.env.system.cloud_s.mean()), 4 * self.env.network.num_cells
        # In groups, a reward is only what one deployment earns over another.
        reward = self.env.demand.slots * cloud_s / (replicas if self.sizes.group > 1 else 1)
        typical = (reward, cloud_s / replicas) if self.learner.scale_rewards else (1, 1)
        return {
            "reward_scale": np.float32(1 / typical[0]),
            "gain_scale": np.float32(1 / typical[1]),
        }

    def try_out(self) -> None:
        """Trace the step, so that a fault in a user's part shows before anything is written."""
        self.step.trace(*self.constants, self.to_devices(self.initial_state()))

    def episodes(self, state: TrainState, count: int) -> Iterator[tuple[TrainState, Metrics]]:
        """The state and the metrics after each of `count` more. A state lasts until the next.

        An accelerator already plays the next episode while the caller deals with this one.
        """
        ahead = None
        for left in reversed(range(count)):
            state, metrics = ahead or self.step(*self.constants, state)
            if runs_ahead() and left:
                ahead = self.step(*self.constants, _copied(state))
            yield state, jax.device_get(jax.tree.map(lambda x: x.addressable_data(0), metrics))

    def play(self, state: TrainState) -> tuple[TrainState, Metrics]:
        """One episode of every environment. `state` is consumed."""
        return next(self.episodes(state, 1))

    def weights(self, state: TrainState) -> tuple[Any, Any]:
        """Those that deploy and any that route."""
        return jax.tree.map(_local, (state.learning.params, state.router and state.router.params))

    def policy(self, state: TrainState) -> Any:
        return self.algorithm.policy(self.context, *self.weights(state))

    def place(self, tree: Any, spec: Any) -> Any:
        return placed(self.mesh, tree, spec)


def placed(mesh: Mesh, tree: Any, spec: Any) -> Any:
    def place(value: Any) -> jax.Array:
        array = np.asarray(value)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        sharding = NamedSharding(mesh, spec)
        # Copies, because the CPU would adopt the memory, and the step overwrites it.
        return jax.make_array_from_callback(array.shape, sharding, lambda i: np.array(array[i]))

    return jax.tree.map(place, tree)


def runs_ahead() -> bool:
    """A CPU has no cores to spare for that, and several processes confer after every episode."""
    return not on_cpu() and jax.process_count() == 1


@Brief
def _first_weights(rates: Rates, network: Network, *, algorithm: Algorithm) -> tuple[Any, Any]:
    return algorithm.first_weights(rates.key, network)


@jax.jit
def _copied(state: TrainState) -> TrainState:
    return jax.tree.map(jnp.copy, state)


def choose_devices(num_envs: int, batch_size: int) -> list[Any]:
    """As many of the devices as divide both the environments and the batch."""
    devices = jax.devices(device().platform)
    common = math.gcd(num_envs, batch_size)
    count = max(n for n in range(1, len(devices) + 1) if common % n == 0)
    if count < len(devices) and jax.process_count() > 1:
        raise InputError(
            f"num_envs ({num_envs}) and batch_size ({batch_size}) must both "
            f"be multiples of the {len(devices)} devices of the {jax.process_count()} processes."
        )
    return devices[:count]


@functools.cache
def episode_step(sizes: Sizes, mesh: Mesh, many_cells: bool) -> Any:
    # With `shard_map` each device packs and solves its own problems; only gradients travel.
    sharded = jax.shard_map(
        functools.partial(episode, sizes),
        mesh=mesh,
        in_specs=(COPIED, COPIED, COPIED, STATE_SPEC),
        out_specs=(STATE_SPEC, COPIED),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=3, compiler_options=step_options(many_cells))


def step_options(many_cells: bool) -> dict[str, Any] | None:
    """Keep XLA from handing the solver's many small reductions to its YNNPACK library.

    With a device on every core, those calls hold on to memory until the episode ends: gigabytes
    for 50 cells.
    """
    return compiler_options(**{"xla_cpu_experimental_ynn_fusion_type": ""} if many_cells else {})


def _local(array: Any) -> np.ndarray:
    """A copy of an array that every device holds whole."""
    return np.array(array.addressable_data(0) if isinstance(array, jax.Array) else array)

"""The training loop laid out over devices: environments and replay are split, weights copied."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ttosc_jax.config import Config
from ttosc_jax.errors import InputError
from ttosc_jax.learning import ddpg, loop
from ttosc_jax.learning.loop import ALGORITHMS, AXIS, Learning, Metrics, Rates, Sizes, TrainState
from ttosc_jax.learning.replay import Replay, count_type, ring_rows
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.policies.networks import Agents
from ttosc_jax.policies.planning import Planners
from ttosc_jax.solvers.axes import UNROLL_LIMIT
from ttosc_jax.solvers.storage import storage_grid
from ttosc_jax.world import World

# After a warm start, plus or minus this is every partial value: about a scaled marginal gain.
WARM_VALUE = 0.2
COPIED, SPLIT = PartitionSpec(), PartitionSpec(AXIS)
RING = PartitionSpec(None, AXIS)
STATE_SPEC = TrainState(COPIED, RING, COPIED, COPIED, RING)  # type: ignore[arg-type]


class Trainer:
    def __init__(self, world: World, devices: list[Any] | None = None) -> None:
        config, learner = world.config, world.config.learner
        self.world = world
        self.mesh = Mesh(np.array(devices or choose_devices(config)), (AXIS,))
        self.sizes = Sizes(
            algorithm=config.algorithm,
            agents=Agents.of(config),
            num_envs=config.num_envs,
            batch_size=learner.batch_size,
            depth=-(-learner.replay_size // config.num_envs),
            bootstraps=ALGORITHMS[config.algorithm].BOOTSTRAPS and learner.discount > 0,
            devices=self.mesh.size,
            double_q=learner.double_q,
            router_units=learner.router_units if config.algorithm == "ddpg" else 0,
        )
        self.many_cells = world.network.num_cells > UNROLL_LIMIT
        self.step = _episode_step(self.sizes, self.mesh, self.many_cells)
        self.constants = self.place((world.env, storage_grid(world.network)), COPIED)

    def initial_state(self) -> TrainState:
        """On the host, and so the same for any devices."""
        config, env = self.world.config, self.world.env
        cells, services, slots = env.network.num_cells, env.network.num_services, env.demand.slots
        seen = slots + self.sizes.agents.holdings
        params = _initial_params(self.sizes.agents, config.seed, (cells, seen, 1, services))
        if config.learner.warm_start:
            output = params["params"]
            output["output_kernel"][:] = 0
            output["output_bias"][:, 0] = WARM_VALUE * (2 * Planners(self.world).fixed_plan - 1)
        counts = count_type(env.demand.largest_count)
        ring = (ring_rows(self.sizes.depth, env.frames), config.num_envs)
        feedback = ALGORITHMS[config.algorithm].feedback_shape(cells, services)
        replay: Any = (
            np.zeros((*ring, cells, seen, services), counts),
            np.zeros((*ring, cells, services), bool),
            np.zeros((*ring, *feedback), np.float32),
        )
        learning = Learning(*self._learner_state(params))
        state = TrainState(learning, Replay(*replay), np.zeros((), np.int32))  # type: ignore[arg-type]
        if not self.sizes.router_units:
            return state
        weights = jax.tree.map(np.array, _init_router(self.sizes.router_units, cells, config.seed))
        rows = -(-self.sizes.depth // slots)
        return state._replace(
            router=ddpg.Router(*self._learner_state(weights)),
            slots=ddpg.empty_slots(rows, config.num_envs, (slots, cells, services), counts),
        )

    def _learner_state(self, params: Any) -> tuple[Any, Any, Any]:
        zeros = jax.tree.map(np.zeros_like, params)
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # type: ignore[arg-type]
        return params, params if self.sizes.bootstraps else None, adam

    def to_devices(self, state: TrainState) -> TrainState:
        return TrainState(*map(self.place, state, STATE_SPEC))

    def to_host(self, state: TrainState) -> TrainState:
        """With several processes, all of them must call this."""
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(state, tiled=True)
        return jax.tree.map(np.array, state)

    def rates(self, episode: int) -> Rates:
        """The schedules, in episodes of each environment. They do not depend on `episodes`."""
        config, learner = self.world.config, self.world.config.learner
        progress = min(episode / learner.anneal_episodes, 1)
        algorithm = ALGORITHMS[config.algorithm]
        epsilon, temperature = algorithm.exploration(learner, progress)
        decay = 1 + (learner.learning_rate_decay - 1) * progress
        return Rates(
            seed=np.int32(config.seed),
            epsilon=np.float32(epsilon),
            temperature=np.float32(temperature),
            learning_rate=np.float32(learner.learning_rate * decay),
            discount=np.float32(learner.discount),
            target_period=np.int32(learner.target_period),
            updates_per_frame=np.int32(learner.updates_per_frame),
            feedback_scale=np.float32(1 / self._typical_feedback if learner.scale_rewards else 1),
            router_learning_rate=np.float32(learner.router_learning_rate * decay),
            router_updates=np.int32(learner.router_updates),
            router_noise=np.float32(learner.router_noise * (1 - progress * 2 / 3)),
        )

    @functools.cached_property
    def _typical_feedback(self) -> float:
        network = self.world.network
        upload_s = network.task_mbit.mean() * (1 / network.cloud_mbps).mean()
        cloud_s = upload_s + network.task_gcycles.mean() / network.cloud_ghz
        return ALGORITHMS[self.sizes.algorithm].typical_feedback(self.world.env, cloud_s)

    def play(self, state: TrainState, episode: int) -> tuple[TrainState, Metrics]:
        """One episode of every environment. `state` is consumed."""
        state, metrics = self.step(*self.constants, self.rates(episode), state)
        return state, jax.tree.map(_local, metrics)

    def updates(self, state: TrainState) -> int:
        return int(_local(state.learning.adam.count))

    def policy(self, state: TrainState) -> LearnedPolicy:
        weights = (state.learning.params, state.router and state.router.params.actor)
        return LearnedPolicy(self.world.config, self.world.network, *jax.tree.map(_local, weights))

    def place(self, tree: Any, spec: Any) -> Any:
        def place(value: Any) -> jax.Array:
            array = np.asarray(value)
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
            sharding = NamedSharding(self.mesh, spec)
            # Copies, because the CPU would adopt the memory, and the step overwrites it.
            return jax.make_array_from_callback(array.shape, sharding, lambda i: np.array(array[i]))

        return jax.tree.map(place, tree)


def check_trainable(config: Config) -> None:
    if config.algorithm == "ddpg" and config.dynamics.changes_the_model:
        raise InputError(
            "ddpg trains only in the paper's model. Train it without downloads, outages and "
            "--rate-spread, and give those to evaluate."
        )


def choose_devices(config: Config) -> list[Any]:
    """As many of the devices as divide both the environments and the batch."""
    devices = jax.devices()
    common = math.gcd(config.num_envs, config.learner.batch_size)
    count = max(n for n in range(1, len(devices) + 1) if common % n == 0)
    if count < len(devices) and jax.process_count() > 1:
        raise InputError(
            f"num_envs ({config.num_envs}) and batch_size ({config.learner.batch_size}) must both "
            f"be multiples of the {len(devices)} devices of the {jax.process_count()} processes."
        )
    return devices[:count]


@functools.cache
def _episode_step(sizes: Sizes, mesh: Mesh, many_cells: bool) -> Any:
    # With `shard_map` each device packs and solves its own problems; only gradients travel.
    sharded = jax.shard_map(
        functools.partial(loop.play_episode, sizes),
        mesh=mesh,
        in_specs=(COPIED, COPIED, COPIED, STATE_SPEC),
        out_specs=(STATE_SPEC, COPIED),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=3, compiler_options=compiler_options(many_cells))


def compiler_options(many_cells: bool) -> dict[str, Any] | None:
    """Keep XLA from handing the solver's many small reductions to its YNNPACK library.

    With a device on every core, those calls hold on to memory until the episode ends: gigabytes
    for 50 cells. The option is experimental, so a JAX without it goes without.
    """
    if not many_cells or jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(jnp.negative).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def _initial_params(agents: Agents, seed: int, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(np.array, _init(agents, seed, shape))


@functools.partial(jax.jit, static_argnums=(0, 2))
def _init(agents: Agents, seed: int, shape: tuple[int, ...]) -> Any:
    return agents.init(jax.random.fold_in(jax.random.key(seed), 0), jnp.zeros(shape))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _init_router(units: int, cells: int, seed: int) -> ddpg.Weights:
    key = jax.random.fold_in(jax.random.key(seed), loop.ROUTER_STREAM)
    return ddpg.initial_weights(units, cells, key)


def _local(array: Any) -> np.ndarray:
    """A copy of an array that every device holds whole."""
    return np.array(array.addressable_data(0) if isinstance(array, jax.Array) else array)

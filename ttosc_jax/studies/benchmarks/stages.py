"""Where a training step spends its time. Each stage is compiled alone, and sharded as it trains."""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core import loop
from ttosc_jax.core.env import Variant
from ttosc_jax.core.learner import Job
from ttosc_jax.core.state import Learning, TrainState
from ttosc_jax.core.ttosc import agent_errors
from ttosc_jax.routing.scheduler import route
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.timing import interleave, training
from ttosc_jax.support.programs import compiler_options
from ttosc_jax.training.trainer import COPIED, SPLIT, STATE_SPEC

MATMUL_SIZE = 2048
UPDATE = "update: sample, GRU gradient, Adam"
# A stage is called this often in a row, so that the cost of calling it from Python fades.
UPDATES_A_CALL = 10


def update_flops(config: Config) -> float:
    """Of the matrix products of one update of all agents, without a target's forward passes."""
    scenario, learner = config.scenario, config.learner
    units, services = learner.hidden_units, scenario.num_services
    # Forward, the weights' gradient, and for all but the first inputs their gradient as well.
    slot = 3 * units * (2 * services + 3 * units * (2 * learner.gru_layers - 1))
    sample = scenario.slots_per_frame * slot + 3 * units * services
    return 2 * sample * learner.batch_size * scenario.num_cells


def measure(config: Config, repeats: int) -> dict[str, Any]:
    trainer = trainer_of(build_world(config))
    sizes, rates, (env, knapsack, _) = trainer.sizes, trainer.rates.at(0), trainer.constants
    state = next(training(trainer))
    learning = state.learning

    def stage(function: Any, specs: Any, *arguments: Any, out: Any = SPLIT) -> Callable[[], Any]:
        layout: Any = {"mesh": trainer.mesh, "in_specs": specs, "out_specs": out}
        compiled = jax.jit(
            jax.shard_map(function, check_vma=False, **layout), compiler_options=compiler_options()
        )
        return lambda: compiled(*arguments)

    keys = jax.random.split(jax.random.key(0), config.num_envs)
    episodes = stage(jax.vmap(env.reset), SPLIT, keys)()[0]
    demand = stage(functools.partial(loop.drawn_frames, sizes, env, Variant()), SPLIT, episodes)
    frames = demand()[1]
    job = Job(sizes, env, knapsack, rates, keys[0])
    acting = functools.partial(loop.acting_scores, job)
    forward = stage(acting, (COPIED, SPLIT), learning.params, frames)
    explore = functools.partial(sizes.algorithm.learner.explore, job)
    choose = stage(lambda *x: job.choose(explore(*x)), SPLIT, forward(), keys)
    each = jax.vmap(functools.partial(route, whole=False), (None, 0, 0))
    routing = stage(each, (COPIED, SPLIT, SPLIT), env.system, choose(), frames)

    last: Any = types.SimpleNamespace(number=env.frames - 1)

    def learn(state: TrainState) -> Any:
        def once(learning: Learning, key: jax.Array) -> Any:
            batch = state.memory.sample_by_agent(job, last, key)

            def loss(weights: Any) -> jax.Array:
                return (agent_errors(job, weights, learning.target, batch) ** 2).mean()

            value, gradient = jax.value_and_grad(loss)(learning.params)
            return learning.descend(gradient, rates.learning_rate), value

        return jax.lax.scan(once, state.learning, jax.random.split(keys[0], UPDATES_A_CALL))[0]

    def episode() -> Any:
        return trainer.step(*trainer.constants, jax.tree.map(jnp.copy, state))

    square = jnp.ones((MATMUL_SIZE, MATMUL_SIZE))
    parts = {
        "demand": demand,
        "acting: GRU forward": forward,
        "acting: knapsack, exploration": choose,
        "routing": routing,
        UPDATE: stage(learn, (STATE_SPEC,), state, out=COPIED),
    }
    # Whichever way of using the cores is faster sets the mark.
    tall = jnp.ones((MATMUL_SIZE * trainer.mesh.size, MATMUL_SIZE), device=frames.sharding)
    marks = {
        "matmul": lambda: square @ square,
        "matmuls": stage(jnp.matmul, (SPLIT, COPIED), tall, np.asarray(square)),
    }
    times = interleave({**parts, **marks, "episode": episode}, repeats)
    seconds = {name: row["median_s"] for name, row in times.items()}
    update_s = seconds[UPDATE] / UPDATES_A_CALL
    seconds[UPDATE] = update_s * config.learner.updates_per_frame
    products_a_second = max(1 / seconds["matmul"], trainer.mesh.size / seconds["matmuls"])
    return {
        "frame_s": seconds["episode"] / env.frames,
        "frames_per_s": config.num_envs * env.frames / seconds["episode"],
        "stages_s": {name: seconds[name] for name in parts},
        "update_gflops": update_flops(config) / update_s / 1e9,
        "matmul_gflops": 2 * MATMUL_SIZE**3 * products_a_second / 1e9,
        "times": times,
    }

"""Makes an `Algorithm` of agents and a `Learner`: their first state, their loop, their policy."""

import dataclasses
import functools
import pkgutil
from typing import Any

import jax
import numpy as np
from jax import Array

from ttosc_jax.config.learner import LearnerSettings
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.core import loop
from ttosc_jax.core.agents import Agents
from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.env import Env
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.learner import Job, Learner, Played
from ttosc_jax.core.network import Network
from ttosc_jax.core.observation import Layout
from ttosc_jax.core.q_network import QNetwork
from ttosc_jax.core.state import Rates, Sizes
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.train import Algorithm
from ttosc_jax.policies.interface import Context
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.support.user_objects import UserObject, UserParts
from ttosc_jax.training.user_network import UserNetwork

# After a warm start, plus or minus this is every score: about a scaled marginal gain.
WARM_SCORE = 0.2


@dataclasses.dataclass(frozen=True)
class AgentTraining(Algorithm):
    held: UserObject  # the learner
    agents: Agents
    router_units: int

    in_groups = property(lambda self: self.learner.in_groups)
    has_target = property(lambda self: self.learner.has_target)
    uses_epsilon = property(lambda self: self.learner.uses_epsilon)
    name = property(lambda self: self.held.name)
    play_episode = staticmethod(loop.play_episode)  # type: ignore[assignment]

    @property
    def learner(self) -> Learner:
        return self.held.value

    def first_weights(self, key: Array, network: Network) -> tuple[Any, Any]:
        for_agents, for_router = (jax.random.fold_in(key, x) for x in (0, loop.ROUTER_STREAM))
        router = self.learner.init_router(network.num_cells, self.router_units, for_router)
        return self.learner.init(self.agents.on(network), for_agents), router

    def warmed(self, weights: Any, plan: Any) -> Any:
        params = weights["params"]
        silent = params.keys() & {"output_kernel", "held_kernel", "held_bias"}
        bias = np.asarray(WARM_SCORE * (2 * plan - 1), np.float32)[:, None]
        return weights | {
            "params": params | {x: 0 * params[x] for x in silent} | {"output_bias": bias}
        }

    def first_memory(self, sizes: Sizes, env: Env, rates: Rates) -> tuple[Any, Any]:
        job = _job(sizes, env, rates)
        memory = jax.tree.map(np.asarray, self.learner.memory(job, _nothing_played(job)))
        for leaf in jax.tree.leaves(memory):
            if leaf.shape[1:2] != (sizes.num_envs,):
                raise InputError(
                    f"{self.held.name}.memory must give arrays [rows, {sizes.num_envs} "
                    f"environments, ...], but one is {list(leaf.shape)}."
                )
        return memory, self.learner.router_memory(job)

    def policy(self, context: Context, params: Any, router: Any) -> LearnedPolicy:
        """The agents weigh waits by the context's pull rate, which may not be their training's."""
        learner = self.learner
        more = (learner.make_router(router), context.downloads if learner.weighs_waits else None)
        policy = LearnedPolicy(context, self.agents, learner.scores, params, *more)
        if type(learner).scores is not Learner.scores and self._reads_other_cells(context, params):
            policy.sees = policy.sees.replace("own cell's", "all cells'")
        return policy

    def _reads_other_cells(self, context: Context, params: Any) -> bool:
        """Whether any server's scores change when all cells but its own have other demand."""
        if is_traced(params):  # there is no telling, and no table of results either
            return True
        shape, cells = self.agents.observation_shape, self.agents.frame_shape[1]
        one, other = np.random.RandomState(0).poisson([[[[3]]], [[[9]]]], (2, *shape))
        tried = np.array([one, *np.where(np.eye(cells)[:, None, :, None], one, other)], "f")
        found = np.asarray(self._scores(params, context.system.network, tried))
        return not np.allclose(found[0], found[1:][range(cells), range(cells)], 1e-5, 1e-7, True)

    @functools.partial(jax.jit, static_argnums=0)
    def _scores(self, params: Any, network: Network, observation: Array) -> Array:
        return self.learner.scores(self.agents.on(network), params, observation)

    def check(self, sizes: Sizes, env: Env, rates: Rates) -> None:
        self.learner.check_job(_job(sizes, env, rates))


def algorithm_named(
    name: str, settings: LearnerSettings, layout: Layout, frame_shape: Any, user: UserParts
) -> Algorithm:
    """A user's learner takes the place of the named one."""
    held = user.learner or _ours(name)
    if isinstance(held.value, Algorithm):
        if user.q_network:
            raise InputError(f"{name} trains no agents, so it takes no q_network.")
        return held.value
    if not isinstance(learner := held.value, Learner):
        hint = f" Give an instance: {held.name}()." if isinstance(learner, type) else ""
        raise InputError(f"learner must be a ttosc_jax.Learner, got {learner!r}.{hint}")
    if type(learner).learn is Learner.learn:
        raise InputError(f"The learner {held.name} needs a method learn(job, state, played).")
    if settings.warm_start and (user.q_network or user.learner):
        raise InputError("warm_start sets the weights of our own network under our own learners.")
    sizes = (settings.hidden_units, settings.gru_layers, settings.log_inputs, settings.encoder)
    module: Any = UserNetwork(user.q_network) if user.q_network else QNetwork(*sizes, layout)
    if user.q_network:
        module.check(layout.rows(frame_shape[0]), *frame_shape[1:])
    agents = Agents(module, layout, frame_shape, settings.selection)
    return AgentTraining(held, agents, settings.router_units)


@functools.cache
def _ours(name: str) -> UserObject:
    """One of each, so that runs share their compiled programs."""
    return UserObject(pkgutil.resolve_name(f"ttosc_jax.{ALGORITHMS[name]}")())


def _job(sizes: Sizes, env: Env, rates: Rates) -> Job:
    return Job(
        sizes,
        env,
        Knapsack.of(env.network),
        rates._replace(progress=0.0, epsilon=0.0),
        jax.random.key(0),
    )


def _nothing_played(job: Job) -> Played:
    """Of all devices' environments. These views take no memory."""

    def zeros(*shape: int, kind: Any = np.float32) -> Any:
        return np.broadcast_to(np.zeros((), kind), (job.sizes.num_envs, *shape))

    seen, pairs = job.env.observation_shape, job.env.frame_shape[1:]
    first: Any = np.int32(0)
    return Played(
        observation=zeros(*seen),
        scores=zeros(*pairs),
        action=zeros(*pairs),
        deployment=zeros(*pairs, kind=bool),
        reward=zeros(),
        gains=zeros(*pairs) if job.sizes.algorithm.learner.needs_gains else None,
        next_observation=zeros(*seen),
        frame=first,
        number=first,
        key=job.episode_key,
    )

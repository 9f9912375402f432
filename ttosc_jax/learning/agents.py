"""Makes an `Algorithm` of agents and a `Learner`: their first state, their loop, their policy."""

import dataclasses
import functools
import pkgutil
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.learner import LearnerSettings
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.env.episode import Env
from ttosc_jax.env.observation import Layout
from ttosc_jax.learning import loop
from ttosc_jax.learning.algorithm import Algorithm
from ttosc_jax.learning.interface import Job, Learner, Played
from ttosc_jax.learning.state import Learning, Rates, Sizes, TrainState
from ttosc_jax.policies.agents import Agents
from ttosc_jax.policies.interface import Context
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.solvers.placement.storage import Knapsack
from ttosc_jax.support.errors import InputError
from ttosc_jax.support.programs import Brief
from ttosc_jax.support.user_objects import UserObject, UserParts

# After a warm start, plus or minus this is every score: about a scaled marginal gain.
WARM_SCORE = 0.2


@dataclasses.dataclass(frozen=True)
class AgentTraining(Algorithm):
    held: UserObject  # the learner
    agents: Agents
    router_units: int

    in_groups = property(lambda self: self.learner.in_groups)
    has_target = property(lambda self: self.learner._has_target)
    uses_epsilon = property(lambda self: self.learner._uses_epsilon)
    play_episode = staticmethod(loop.play_episode)  # type: ignore[assignment]

    @property
    def learner(self) -> Learner:
        return self.held.value

    def first_weights(self, seed: int) -> tuple[Any, Any]:
        key, cells = jax.random.key(seed), self.agents.frame_shape[1]
        for_agents, for_router = (jax.random.fold_in(key, x) for x in (0, loop.ROUTER_STREAM))
        router = self.learner._first_router(cells, self.router_units, for_router)
        return self.learner.init(self.agents, for_agents), router

    def first_state(self, sizes: Sizes, env: Env, rates: Rates, plan: Any) -> TrainState:
        weights, router = jax.tree.map(np.array, _first_weights(rates.seed, training=self))
        if plan is not None:
            for name in weights["params"].keys() & {"output_kernel", "held_kernel", "held_bias"}:
                weights["params"][name][:] = 0
            weights["params"]["output_bias"][:, 0] = WARM_SCORE * (2 * plan - 1)
        job = _job(sizes, env, rates)
        memory = jax.tree.map(np.asarray, self.learner.memory(job, _nothing_played(job)))
        for leaf in jax.tree.leaves(memory):
            if leaf.shape[1:2] != (sizes.num_envs,):
                raise InputError(
                    f"{self.held.name}.memory must give arrays [rows, {sizes.num_envs} "
                    f"environments, ...], but one is {list(leaf.shape)}."
                )
        return TrainState(
            Learning.start(weights, sizes.bootstraps),
            memory,
            np.zeros((), np.int32),
            router and Learning.start(router, sizes.bootstraps),
            self.learner._router_memory(job),
        )

    def policy(self, context: Context, params: Any, router: Any) -> LearnedPolicy:
        """The agents weigh waits by the context's pull rate, which may not be their training's."""
        learner = self.learner
        more = (learner._router(router), context.downloads if learner._weighs_waits else None)
        policy = LearnedPolicy(context, self.agents, learner.scores, params, *more)
        if type(learner).scores is not Learner.scores:  # it may look at any cell
            policy.sees = policy.sees.replace("own cell's", "all cells'")
        return policy

    def check(self, sizes: Sizes, env: Env, rates: Rates) -> None:
        self.learner._check(_job(sizes, env, rates))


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
    agents = Agents.of(settings, layout, frame_shape, user.q_network)
    return AgentTraining(held, agents, settings.router_units)


@functools.cache
def _ours(name: str) -> UserObject:
    """One of each, so that runs share their compiled programs."""
    return UserObject(pkgutil.resolve_name(f"ttosc_jax.learning.{ALGORITHMS[name]}")())


@Brief
def _first_weights(seed: Any, *, training: AgentTraining) -> tuple[Any, Any]:
    return training.first_weights(seed)


def _job(sizes: Sizes, env: Env, rates: Rates) -> Job:
    return Job(sizes, env, Knapsack.of(env.network), rates, jax.random.key(0))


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

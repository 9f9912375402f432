"""What every policy is: `init` gives a state, and a pure `step` turns a frame into a deployment."""

import dataclasses
import functools
import pkgutil
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.evaluation import Evaluation
from ttosc_jax.config.registry import POLICIES
from ttosc_jax.core.arrays import as_array, is_traced, namespace, require, shaped
from ttosc_jax.core.env import Router
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import System
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.model.rules import Rules
from ttosc_jax.planning.allocation import USUAL, best_shares, hedged
from ttosc_jax.planning.placement.fixed_plan import fixed_plan
from ttosc_jax.planning.placement.limits import Limits, Names
from ttosc_jax.planning.placement.planner import best_plans


@dataclasses.dataclass(frozen=True)
class Context:
    """What a policy is made from. The policies of one comparison share it."""

    system: System
    history: Callable[[int], np.ndarray]  # at most so many slots [S, M, J], spread over the past
    past: Callable[[], np.ndarray]  # the latest frames [F, K, M, J], in order
    effort: Evaluation
    dynamics: Dynamics
    downloads: Downloads | None
    seed: int
    present: np.ndarray | None = None  # [M, J] what is deployed at the start
    rules: Rules | None = None
    names: Names | None = None  # for messages, where the network has none
    _made: dict[str, Any] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def limits(self) -> Limits:
        return Limits(self.system.network, self.rules, self.names)

    @property
    def storage(self) -> Storage:
        return self.limits.storage

    @property
    def rule_kinds(self) -> tuple[str, ...]:
        """Those that can rule out a deployment which fits the storage."""
        return self.limits.kinds if self.rules or len(self.system.network.rooms) > 1 else ()

    def refuse_rules(self, who: str) -> None:
        if self.rule_kinds:
            raise InputError(
                f"{who} cannot keep these rules: {', '.join(self.rule_kinds)}. planner, "
                "pretrained, last_frame and static can. --no-rules leaves the tables' rules out."
            )

    @property
    def fixed_plan(self) -> np.ndarray:
        rounds = self.effort.planner_rounds
        return self.once(
            "fixed plan", lambda: fixed_plan(self.system, self.limits, self.history, rounds)
        )

    @functools.cached_property
    def frames_a_download(self) -> float:
        """For the median image."""
        assert self.downloads
        slots_a_frame = float(self.downloads.horizon) / self.dynamics.lookahead
        return float(np.median(np.asarray(self.downloads.slots))) / slots_a_frame

    @property
    def pays_for_pulls(self) -> bool:
        return bool(self.system.charges and self.system.charges.pulled_gb)

    def pulls(self, view: "View") -> Any:
        """[E, M, J] the share of each image that a slot pays for, if replicas last as hoped."""
        if not self.system.charges:
            return None
        return (1 - view.images()) / (view.frames.shape[1] * self.dynamics.lookahead)

    def search(
        self, view: "View", frames: Any, starts: list[Any], rounds: int, worth: Any, weights: Any
    ) -> Any:
        """`best_plans` for the decision in `view`, from each of the `starts` [E, M, J]."""
        given = (frames, namespace(starts).stack(starts, 1), view.key, rounds, worth, weights)
        return best_plans(self.system, self.limits, *given, self.pulls(view))

    def once(self, name: str, make: Callable[[], Any]) -> Any:
        """What policies have in common is made by the first that asks, in whichever thread."""
        lock, made = self._made.setdefault(name, (threading.Lock(), []))
        with lock:
            if not made:
                made.append(make())
        return made[0]


class State(NamedTuple):
    deployment: Any  # [..., M, J] the last choice; at first what is present, or nothing
    frames: Any  # seen since `init`
    memory: Any = None  # the policy's own, with the same leading axes


class View(NamedTuple):
    """What a policy decides from, for a batch of E episodes."""

    frames: Any  # [E, K, M, J] the last frame's demand; for a clairvoyant, the coming frame's
    deployment: Any  # [E, M, J] its own last choice
    seed: Any
    number: Any  # of the frame to decide, from 1
    stored: Any = None  # [E, M, J] with downloads, the share of each image on each server
    memory: Any = None  # which has taken in `frames`
    clock: Any = None  # [E] the time of day, from 0 to 1, if it is known

    @property
    def key(self) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.seed), self.number)

    def deployment_or(self, start: Any) -> Any:
        """Its last choice, and `start` where there is none."""
        xp = namespace(self.deployment, start)
        return xp.where(self.deployment.any((1, 2), keepdims=True), self.deployment, start)

    def images(self) -> Any:
        """`stored`; if that is not known, the last choice. A first choice starts in place."""
        return self.deployment_or(True).astype(np.float32) if self.stored is None else self.stored


def check_clock(clock: Any, batch: tuple[int, ...]) -> Any:
    """One time of day, or one for each entry of a batch."""
    clock = as_array("clock", clock)
    clock = shaped("clock", clock, *batch[: len(batch) * bool(clock.ndim)])
    if not is_traced(clock):
        require("clock", clock, (clock >= 0) & (clock <= 1), "a share of the day, from 0 to 1")
    return clock.astype(np.float32)


class Policy:
    """A subclass writes `decide`, and to have a memory also `recall` and `remember`."""

    sees = "nothing"  # in words, for tables
    clairvoyant = False
    finds_cycles = False  # in its history
    keeps_rules = False  # besides storage
    effort = 0  # ranks policies by their time
    thread_safe = True  # whether it may be played beside others
    # In place of the scheduler. A `jax.tree_util.Partial`, so that new weights compile nothing.
    router: Router | None = None
    _recalled: Any = None  # the memory of the context's past, for one episode

    def __init__(self, context: Context) -> None:
        self._context, self.network = context, context.system.network
        if not self.keeps_rules:
            kind = f"{type(self).__module__.partition('.policies.')[2]}:{type(self).__name__}"
            names = (f"The policy {name!r}" for name in POLICIES if POLICIES[name] == kind)
            context.refuse_rules(next(names, "This policy"))

    def decide(self, view: View) -> Any:
        """[E, M, J] bool."""
        raise NotImplementedError

    def recall(self, past: Callable[[], np.ndarray]) -> Any:
        """The memory [E, ...] of the frames that `past` gives, [E, F, K, M, J]. Empty ones pad."""

    def remember(self, memory: Any, frames: Any) -> Any:
        """The memory after `frames` [E, K, M, J]."""

    def expected(self, state: Any, frames: Any) -> tuple[Any, Any]:
        """The slots [E, S, M, J] that it expects after `frames`, and their weights [E, S, J]."""
        return frames, task_weights(frames)

    def foresight(self, state: Any) -> tuple[Any, Any, Any] | None:
        """If it follows a cycle: the slots that it planned for, their weights, and the frames [E]
        that they stand for. The last frame is then no measure of its choice.
        """

    def shares(self, state: Any, frames: Any, deployment: Any) -> Shares | None:
        """For the `deployment` [E, M, J] that `step` made of `frames`. None for equal ones."""
        if not self._context.system.split or self.router:
            return None
        shares = best_shares(self._context.system, deployment, *self.expected(state, frames), USUAL)
        return shares if self.clairvoyant else hedged(shares, deployment)

    def init(self, episodes: int | None = None, past: Any = None) -> Any:
        """Give the state after the history; with `episodes`, for a batch of so many.

        `past` `[E, F, K, M, J]`, or a function that gives it, replaces the history, for episodes
        that each have their own.
        """
        shape = (self.network.num_cells, self.network.num_services)
        present = False if self._context.present is None else self._context.present
        batch = () if episodes is None else (episodes,)

        def given_past() -> Any:
            given = past() if callable(past) else past
            return shaped("past", given, episodes or 1, "frames", "slots", *self.network.axes)

        if past is None and self._recalled is None:
            self._recalled = self.recall(lambda: self._context.past()[None])
        memory = self._recalled if past is None else self.recall(given_past)
        memory = jax.tree.map(
            lambda x: np.broadcast_to(x, (*batch, *x.shape[1:])) if batch else x[0], memory
        )
        return State(np.full((*batch, *shape), present), np.int32(0), memory)

    def ready(self) -> Self:
        """With the history taken in now, since that cannot happen under `jit`."""
        self.init()
        return self

    def step(
        self, state: Any, frame: Any, stored: Any = None, clock: Any = None
    ) -> tuple[Any, Any]:
        """Decide the next frame's deployment `[..., M, J]` from the last `frame` `[..., K, M, J]`.

        It returns the next state and that deployment. `stored` `[..., M, J]` is the share of each
        image that has arrived, where downloads take time. Without it, all of the last deployment
        counts as there. `clock` `[...]` is the share of the day that has passed, for agents that
        observe it.
        """
        if not isinstance(state, State):
            raise InputError(f"state must come from init or step, got {type(state).__name__}.")
        frame = self.network.check_frame(frame, "frame").astype(np.float32)
        shape = frame[..., 0, :, :].shape
        if state.deployment.shape not in (shape, shape[-2:]):
            raise InputError(
                f"frame is {list(frame.shape)}, but the state is {list(state.deployment.shape)}."
            )

        def batched(x: Any, leading: int) -> Any:
            trailing = x.shape[leading:]
            return namespace(x).broadcast_to(x, shape[:-2] + trailing).reshape(-1, *trailing)

        def unbatched(x: Any) -> Any:
            return (x if is_traced(x) else np.array(x)).reshape(shape[:-2] + x.shape[1:])

        if stored is not None:
            stored = batched(self.network.check_shares(stored, shape), -2)
        if clock is not None:
            clock = batched(clock := check_clock(clock, shape[:-2]), clock.ndim)
        last, memory = jax.tree.map(lambda x: batched(x, state.deployment.ndim - 2), state[::2])
        frames, number = batched(frame, -3), state.frames + 1
        memory = self.remember(memory, frames)
        deployment = unbatched(
            self.decide(View(frames, last, self._context.seed, number, stored, memory, clock))
        )
        return State(deployment.copy(), number, jax.tree.map(unbatched, memory)), deployment


def policy_class(name: str) -> type[Policy]:
    return pkgutil.resolve_name(f"ttosc_jax.policies.{POLICIES[name]}")


def named_policy(name: str, context: Context) -> Policy:
    return context.once(name, lambda: policy_class(name)(context))

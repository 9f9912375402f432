"""A plan: a deployment with its routing, and what it gains.

A back-test plays the deciding policy on the later part of the demand, which it has not seen.
"""

import contextlib
import dataclasses
import functools
import sys
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.evaluation import Evaluation
from ttosc_jax.config.registry import PLAYABLE
from ttosc_jax.config.whole import Config, operating_defaults
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError, check_choice, check_count, check_number
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.tails import Requests
from ttosc_jax.operations import outputs
from ttosc_jax.operations.advice.aims import Aims, Planner, pool_of, sampled
from ttosc_jax.operations.advice.decision import NextFrame, for_aim
from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.operations.advice.summary import advice
from ttosc_jax.operations.changes import keeping, list_changes, read_today
from ttosc_jax.operations.choice import choose_policy, is_vast
from ttosc_jax.operations.routes import named_deployment, named_routes, named_shares
from ttosc_jax.operations.rule_costs import rule_costs
from ttosc_jax.operations.scaling import scaled
from ttosc_jax.operations.trade_off import chosen_axis, traded_off
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.planner import is_batched
from ttosc_jax.policies.heuristics import Present
from ttosc_jax.policies.interface import Context, Policy, named_policy
from ttosc_jax.policies.users import as_policy
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.runs.evaluation import findings, judge
from ttosc_jax.runs.memory import check_evaluation_memory
from ttosc_jax.runs.run import Run, RunLike, agents_of, name_of
from ttosc_jax.runs.sources import open_source
from ttosc_jax.scenarios.splits import evenly
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files
from ttosc_jax.support.budget import Budget, ended_by_ctrl_c, out_of_time, share_of_time, within
from ttosc_jax.support.progress import Progress, progress_on
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.threads import in_threads, meanwhile
from ttosc_jax.support.user_objects import UserParts

FINISHING = "Finishing with the best plan so far. Ctrl-C again stops without one."
# What is kept back of a time limit, to test, bound and write a plan when the searches have ended.
FINISHING_S, FINISHING_S_A_PAIR = 4, 1e-4
# The share of the rest that the back-test may take. The next frame is searched after it.
BACK_TEST = 0.7
# Routing entries (K x M x M x J a frame) that the defaults may spend on scored frames, and on
# the rounds of one search.
FRAME_ENTRIES, ROUND_ENTRIES = 2**22, 2**27
FEWEST_FRAMES, FEWEST_ROUNDS = 3, 8
# Beside a plan that is made to be kept, the back-test shows what this policy would gain.
AS_IN_CONTROL = "pretrained"
# Sites x services. A plan has a routing rule for each pair.
MOST_PAIRS = 2_000_000


class _Wishes(NamedTuple):
    aim: str
    scale: float
    keep_replicas: int
    may_amend: bool  # the deployment, for the targets and the cloud; not if the user named a policy


@numerics()
def make_plan(
    source: Config | RunLike | None = None,
    out: files.PathLike | None = None,
    *,
    today: Any = None,
    policy: Any = None,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    time_limit: float | None = None,
    trade_off: str | bool | None = None,
    max_changes: int | None = None,
    aim: str | None = None,
    scale: float = 1,
    cloud_capacity: float | None = None,
    keep_replicas: int = 2,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Plan what to deploy and how to route, and test what that gains on unseen demand.

    Returns what `plan.json` holds. Ctrl-C ends the searches, and keeps the best plan so far.

    - `source`: a config, or a run, whose agents then decide.
    - `out`: a new folder for `plan.json`, the CSV files and the report.
    - `today`: the path of a table of the present deployment.
    - `max_changes`: the most replicas by which the plan may differ from `today`.
    - `keep_replicas`: a service that has up to so many replicas `today` keeps them. 1 lifts this.
    - `policy`: what decides, as a name or an object. By default, the best on validation demand.
    - `aim`: the demand to plan for: the `"next"` frame, the `"peak"`, or `"all"` of it, which is
      the default for sites with cores.
    - `scale`: a factor on all demand.
    - `cloud_capacity`: the requests a second that the cloud can take.
    - `time_limit`: the seconds within which the best plan so far is tested and returned.
    - `trade_off`: `"cost"` or `"energy"`, to add a plan for each of a few weights on that.
    - `model`, `q_network`, `demand`, `learner`, `quiet`: as in `evaluate_policies`.
    - `settings`: changes to the config. A plan routes by `"auto"`, unless a `routing` is named.
    """
    if time_limit is not None:
        check_number("time_limit", time_limit)
    if aim is not None:
        check_choice("aim", aim, ("next", "peak", "all"))
    check_number("scale", scale, most=1e6, positive=True)
    if cloud_capacity is not None:
        check_number("cloud_capacity", cloud_capacity)
    check_count("keep_replicas", keep_replicas, least=0)
    budget = Budget(time_limit)
    path = None if out is None else files.free_path(out, "plan")
    if isinstance(source, list | tuple):
        raise InputError("source must be a Config or one run, got a list.")
    with progress_on(None if quiet else sys.stderr) as progress, contextlib.ExitStack() as stack:
        progress.stage("Reading")
        user = UserParts.of(q_network, demand, learner)
        world, runs = open_source(source, None, model, operating_defaults(source) | settings, user)
        _check_size(world)
        check_evaluation_memory(world, [policy, *(run.config.algorithm for run in runs)])
        frames = world.config.evaluation.eval_frames or FEWEST_FRAMES
        world = _affordable(scaled(world, scale).with_cloud(cloud_capacity))
        present = None if today is None else read_today(world, today, progress.note)
        if (policy is not None or runs) and aim not in (None, "next"):
            raise InputError(f"A policy or a run decides the next frame, so aim cannot be {aim!r}.")
        is_open = policy is None and not runs
        aim = aim or ("all" if is_open and world.env.checked.has_cores else "next")
        wishes = _Wishes(aim, scale, keep_replicas, is_open)
        if max_changes is not None:
            world = world.with_rules(today=present, max_changes=max_changes)
        against = chosen_axis(world, trade_off) if trade_off else None
        progress.note(world.summary())
        budget.ends -= FINISHING_S + FINISHING_S_A_PAIR * len(world.cells) * len(world.services)
        stack.enter_context(within(budget))
        stack.enter_context(ended_by_ctrl_c(budget, lambda: progress.note(FINISHING)))
        context = context_of(world, present)
        choice = choose_policy(world, context, progress) if is_open and aim == "next" else None
        policy = AS_IN_CONTROL if is_open else policy
        if choice:
            policy = choice["policy"]
            progress.note(choice["why"])
        has_more = world.config.evaluation.eval_frames != frames
        if out_of_time(has_more, "some frames of the back-test"):
            world = world.changed(eval_frames=frames)

        def plan_for(world: World, context: Context) -> dict[str, Any]:
            found = _plan(world, context, _policies(policy, runs, context), wishes, progress)
            return found | {"choice": choice, **_ending(budget)}

        def point(weighted: World, folder: str) -> dict[str, Any]:
            planned = plan
            if weighted.config != world.config:
                progress.note(f"Planning {folder}")
                planned = plan_for(weighted, context_of(weighted, present))
            if draft:
                outputs.write(draft / folder, planned)
            return planned

        plan = plan_for(world, context)
        draft = path and stack.enter_context(files.whole_folder(path))
        if against:
            plan |= {"trade_off": traded_off(world, against, plan, point), **_ending(budget)}
        if draft:
            progress.stage("Writing")
            outputs.write(draft, plan)
    return plan


def _ending(budget: Budget) -> dict[str, Any]:
    return {"stopped": budget.stopped, "left_out": [*budget.left_out]}


def _policies(policy: Any, runs: list[Run], context: Context) -> dict[str, Policy]:
    """The one that decides comes first."""
    if policy is None:
        return {name_of(runs[0]): agents_of(runs[0], context)}
    if not isinstance(policy, str):
        return {"your policy": as_policy("your policy", policy, context)}
    check_choice("policy", policy, PLAYABLE)
    return {n: named_policy(n, context) for n in (policy, "planner", "static")}


def _plan(
    world: World, context: Context, policies: dict[str, Policy], wishes: _Wishes, progress: Progress
) -> dict[str, Any]:
    (name, policy), today = next(iter(policies.items())), context.present
    if alone := is_vast(world) or wishes.aim != "next":
        policies = {name: policy}
    if today is not None:
        policies["today"] = Present(context)
    trial = trial_of(world, context)
    planner, aims = _planner(world, context, wishes), Aims.of(world, context)
    given = (world, context, trial, policies, progress)
    back_test = functools.partial(judge, *given, plans=False, alone=alone, explain=name)
    if wishes.aim == "next":
        coming = NextFrame(world, context, trial, policy)
        # Taking in the whole log is a long search, for a core that the back-test leaves idle.
        early = bool(world.log and policy.thread_safe)
        with meanwhile(*[coming.recalled] * early), share_of_time(BACK_TEST):
            comparison = back_test()
        progress.stage("Planning the next frame")
        decision = coming.decided(name, planner if wishes.may_amend else None, aims.peak)
    else:
        progress.stage("Planning the deployment")
        jobs: Any = (functools.partial(for_aim, world, planner, aims, wishes.aim), back_test)
        with share_of_time(BACK_TEST):
            decision, comparison = in_threads(lambda job: job(), jobs)
    results, played, _ = comparison
    if today is not None:
        change = played[name].delay_s - played["today"].delay_s
        results |= {"minus_today_s": float(change.mean()), "minus_today_ci95_s": half_width(change)}

    progress.stage("Working out the routes, the delays and the loss of each site")
    scorer, certificate, found, losses = advice(world, planner, wishes.aim, aims, decision)
    deployment, frames = scorer.held, trial.demand[:, 1:].reshape(-1, *trial.demand.shape[2:])
    found["control"] = {
        "policy": name,
        "mean_s": _mean_s(played[name].routed),
        "kept_s": scorer.seen(np.concatenate(frames)).overall["mean_s"],
    }
    plan = {
        "format": outputs.PLAN_FORMAT,
        "advice": {"aim": wishes.aim, "scale": wishes.scale} | found,
        "deployment": named_deployment(world, deployment),
        **_allocated_shares(world, scorer),
        "routing": named_routes(
            world, scorer, aims.whole if world.env.split.pool else decision.routed
        ),
        "certificate": certificate,
        "changes": None if today is None else list_changes(world, today, deployment),
        "site_losses": losses,
    }
    if context.rule_kinds:
        frame = evenly(decision.aimed, world.env.demand.slots)
        plan["rules"] = rule_costs(context, deployment, frame)
    slots = len(frames[0])
    whole = aims.whole[: len(aims.whole) // slots * slots].reshape(-1, *frames.shape[1:])
    kept = scorer.routed(np.concatenate(sampled(whole, len(frames))))
    plan |= findings(world, comparison, name, policy, None if wishes.aim == "next" else [kept])
    settings = world.config.settings().items()
    return plan | {"settings": {k: list(v) if isinstance(v, tuple) else v for k, v in settings}}


def _planner(world: World, context: Context, wishes: _Wishes) -> Planner:
    targets_ms = world.inventory.p95_ms
    targets_s = np.full(len(world.services), np.nan) if targets_ms is None else targets_ms / 1000
    limits = keeping(context.limits, context.present, wishes.keep_replicas * wishes.may_amend)
    return Planner(context, limits, targets_s, pool_of(world), world.env.system.solver)


def _mean_s(batches: list[Routed]) -> float:
    """Over requests, where the back-test's own figures are over slots."""
    seen = Requests.joined([*map(Requests.of, batches)])
    return float(seen.tasks @ seen.mean_s / seen.tasks.sum())


def _allocated_shares(world: World, judge: Judge) -> dict[str, Any]:
    return {
        f"{kind}_share": named_shares(world, shares[0] > 0, shares[0])
        for kind, shares in (judge.shares._asdict().items() if judge.shares else ())
        if getattr(world.env.split, kind)
    }


def _check_size(world: World) -> None:
    cells, services = world.network.num_cells, world.network.num_services
    if cells * services > MOST_PAIRS:
        raise InputError(
            f"{cells:,} sites x {services:,} services is past the limit of {MOST_PAIRS:,} pairs. "
            f"Keep the {MOST_PAIRS // cells:,} most requested services and leave the rest to the "
            "cloud, or plan each region on its own."
        )


def _affordable(world: World) -> World:
    """Fewer frames and rounds on a large network, unless the config sets them."""
    settings, network = world.config.evaluation, world.network
    entries = world.env.demand.slots * network.num_cells**2 * network.num_services
    changes = {"eval_frames": settings.eval_frames or max(FEWEST_FRAMES, FRAME_ENTRIES // entries)}
    is_default = settings.planner_rounds == Evaluation.planner_rounds
    if is_default and is_batched(world.env.system, Limits(network)):
        affordable = max(FEWEST_ROUNDS, ROUND_ENTRIES // entries)
        changes["planner_rounds"] = min(settings.planner_rounds, affordable)
    return dataclasses.replace(world, config=world.config.replace(**changes))

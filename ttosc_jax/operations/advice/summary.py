"""`advice` in plan.json: whether to change the deployment, and how what is exported then does.

Every figure is over the whole log. Today's are under local first, and all others under the weights.
"""

from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.operations.advice.aims import Aims, Planner
from ttosc_jax.operations.advice.decision import Decision
from ttosc_jax.operations.advice.defaults import deciding_defaults
from ttosc_jax.operations.advice.headroom import headroom
from ttosc_jax.operations.advice.judge import Judge, Seen
from ttosc_jax.operations.advice.weighing import Certificate
from ttosc_jax.operations.choice import is_vast
from ttosc_jax.operations.losses import site_losses, worst_loss
from ttosc_jax.scenarios.splits import evenly
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# A smaller share of the delay is within the model's own error.
LEAST_GAIN = 0.02
# The interval of a gain is over so many stretches of the log.
STRETCHES = 20
MOST_NAMED = 20


class Advised(NamedTuple):
    """What is exported, which is today's deployment if the verdict is to keep that."""

    judge: Judge
    certificate: Certificate
    figures: dict[str, Any]
    losses: dict[str, Any]


def advice(world: World, planner: Planner, aim: str, aims: Aims, decision: Decision) -> Advised:
    context, (judge, certificate) = planner.context, planner.weighed(decision, aims)
    figures, today, before = _figures(world, judge, aims), context.present, None
    compared: dict[str, Any] = {"verdict": None}
    losses: dict[str, Any] = {}
    if today is not None:
        as_run = planner.judge(today, decision.aimed).local_first()
        before, losses["today"] = (
            _figures(world, as_run, aims),
            site_losses(world, as_run, aims.peak),
        )
        broken = context.limits.broken(today) if context.rule_kinds else []
        compared = {"verdict": "keep", "broken_today": broken, "rerouted": figures.overall}
    if today is not None and before and (changes := int((today != judge.held).sum())):
        # Better weights alone are no reason to move a replica.
        kept = planner.weighed(Decision(today, decision.aimed, decision.routed), aims)
        rerouted, unseen = _figures(world, kept[0], aims), _unseen(planner, decision, aims, today)
        verdict = _verdict(figures, before, rerouted, aim, broken, unseen)
        compared |= {"verdict": verdict, "rerouted": rerouted.overall} | unseen
        if verdict == "keep":
            gain = _gain(rerouted.whole, figures.whole, aims.whole)
            compared["rejected"], (judge, certificate), figures = (
                {"changes": changes} | gain,
                kept,
                rerouted,
            )
    losses |= site_losses(world, judge, aims.peak)
    found = _described(world, planner, aims, judge, figures, before) | compared
    found["worst_loss"] = {
        "plan": worst_loss(losses),
        "today": worst_loss(losses["today"]) if "today" in losses else None,
    }
    found |= {"headroom": None, "deciding_defaults": None}
    if not is_vast(world) and not out_of_time(what="the headroom"):
        found["headroom"] = headroom(world, judge, aims.peak, planner.targets_s)
        if context.effort.compare:
            few = evenly(decision.aimed, world.env.demand.slots)
            found["deciding_defaults"] = deciding_defaults(world, context, judge.held, few)
    return Advised(judge, certificate, found, losses)


class Figures(NamedTuple):
    """Of one deployment under one rule."""

    whole: Seen
    peak: Seen
    tasks: tuple[np.ndarray, np.ndarray]  # [S] of each
    overall: dict[str, Any]
    services: list[dict[str, float] | None]
    missed: np.ndarray  # [J] whether each misses its target


def _figures(world: World, judge: Judge, aims: Aims) -> Figures:
    whole, tasks = (
        judge.seen(aims.whole),
        [x.sum((1, 2), dtype=float) for x in (aims.whole, aims.peak)],
    )
    rows = whole.requests.by(whole.requests.service, len(world.services))
    targets_ms = np.nan if world.inventory.p95_ms is None else world.inventory.p95_ms
    missed = np.array([1000 * x["p95_s"] if x else 0 for x in rows]) > targets_ms
    return Figures(whole, judge.seen(aims.peak), (*tasks,), whole.overall, rows, missed)  # type: ignore[arg-type]


def _unseen(planner: Planner, decision: Decision, aims: Aims, today: np.ndarray) -> dict[str, Any]:
    """What a plan from the log's earlier part gains on the later part, over today's deployment."""
    if decision.blind is None:
        return {}
    earlier, later = decision.blind[1], aims.whole[len(decision.blind[1].whole) :]
    each = (Decision(x, earlier.all, earlier.peak) for x in (today, decision.blind[0]))
    before, after = (planner.weighed(x, earlier)[0].seen(later) for x in each)
    return {"unseen": _gain(before, after, later)}


def _gain(before: Seen, after: Seen, slots: np.ndarray) -> dict[str, Any]:
    return _mean_gain(before.spent_s - after.spent_s, slots.sum((1, 2), dtype=float))


def _mean_gain(saved_s: np.ndarray, tasks: np.ndarray) -> dict[str, Any]:
    """For a request. The interval is that of a ratio."""
    starts = np.unique(np.arange(STRETCHES) * len(tasks) // STRETCHES)
    saved_s, tasks = np.add.reduceat(saved_s, starts), np.add.reduceat(tasks, starts)
    gain_s = per_task(saved_s.sum(), tasks.sum())
    ci95_s = half_width(per_task(saved_s - gain_s * tasks, tasks.mean()))
    return {"gain_s": float(gain_s), "gain_ci95_s": ci95_s}


def _is_clear(gain: dict[str, Any], of_s: float) -> bool:
    width_s = gain["gain_ci95_s"]
    return width_s is not None and gain["gain_s"] > max(width_s, LEAST_GAIN * of_s)


def _verdict(
    plan: Figures, as_run: Figures, rerouted: Figures, aim: str, broken: list[str], unseen: Any
) -> str:
    """Why to change the deployment, or "keep" if nothing speaks for that."""
    if broken:
        return "rules"

    def is_faster(now: Seen, others: list[Seen], tasks: np.ndarray) -> bool:
        gains = (_mean_gain(x.spent_s - now.spent_s, tasks) for x in others)
        return all(map(_is_clear, gains, (x.spent_s.sum() / tasks.sum() for x in others)))

    holds = all(_is_clear(x, rerouted.overall["mean_s"]) for x in unseen.values())
    was_lost, is_lost = (x.overall["uncarried_share"] for x in (rerouted, plan))
    is_weighted = plan.whole.objective_s > plan.overall["mean_s"] * (1 + 1e-6)
    least_s = min(x.whole.objective_s for x in (as_run, rerouted))
    reasons = {
        "cloud" if rerouted.peak.to_cloud.sum() > plan.peak.to_cloud.sum() else "capacity": is_lost
        < was_lost / 2,
        "cheaper": is_weighted and plan.whole.objective_s < (1 - LEAST_GAIN) * least_s,
        "faster": not is_weighted
        and holds
        and is_faster(plan.whole, [as_run.whole, rerouted.whole], plan.tasks[0]),
        "peak": aim == "peak" and is_faster(plan.peak, [as_run.peak, rerouted.peak], plan.tasks[1]),
        "targets": plan.missed.sum() < rerouted.missed.sum(),
    }
    reason = next((name for name, holds in reasons.items() if holds), "keep")
    worse = is_lost > 1.1 * was_lost or (plan.missed > as_run.missed).any()
    return "mixed" if worse and reason != "keep" else reason


def _described(
    world: World, planner: Planner, aims: Aims, judge: Judge, plan: Figures, today: Figures | None
) -> dict[str, Any]:
    slot_s, count, seen = world.config.log.slot_seconds, len(world.services), plan.whole.requests
    before, at_peak = today.services if today else [None] * count, plan.peak.requests
    rows = zip(plan.services, before, at_peak.by(at_peak.service, count), strict=True)

    def of_peak(figures: Figures) -> dict[str, Any]:
        return figures.peak.overall | {"to_cloud_a_second": figures.peak.to_cloud.mean() / slot_s}

    found: dict[str, Any] = {
        "plan": plan.overall,
        "services": [
            {"name": name, "target_s": None if np.isnan(target_s) else float(target_s)}
            | dict(zip(("plan", "today", "peak"), each, strict=True))
            for name, target_s, each in zip(world.services, planner.targets_s, rows, strict=True)
        ],
        "sites": seen.by(seen.origin, len(world.cells)),
        "peak": of_peak(plan)
        | {
            "start_s": aims.peak_start_s,
            "seconds": aims.peak_slots * slot_s,
            "requests_a_second": float(plan.tasks[1].mean()) / slot_s,
            "max_utilisation": float(plan.peak.fullest[: judge.resources.cloud].max()) or None,
        },
        "cloud_capacity": judge.pool.cloud_capacity,
        "overloaded": _overloaded(world, judge, plan.whole),
    }
    if today:
        found |= {"today": today.overall, **_gain(today.whole, plan.whole, aims.whole)}
        found["peak"] |= {"today": of_peak(today), **_gain(today.peak, plan.peak, aims.peak)}
        if judge.system.charges:
            found["objective_gain"] = 1 - per_task(plan.whole.objective_s, today.whole.objective_s)
    return found


def _overloaded(world: World, judge: Judge, seen: Seen) -> list[dict[str, Any]]:
    """What is over its capacity in any slot, the fullest first."""
    found = []
    for resource in np.argsort(-seen.fullest)[: min((seen.overloaded > 0).sum(), MOST_NAMED)]:
        kind, *ends = judge.resources.named(int(resource))
        site, to = (None if x is None else world.cells[x] for x in ends)
        load, slots = float(seen.fullest[resource]), int(seen.overloaded[resource])
        found.append({"kind": kind, "site": site, "to": to, "load": load, "slots": slots})
    return found

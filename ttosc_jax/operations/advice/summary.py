"""`advice` in plan.json: what this one deployment gains, and whether to apply it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.tails import PERCENTILES, Requests
from ttosc_jax.operations.advice.aims import Aims, Planner
from ttosc_jax.operations.advice.decision import Decision
from ttosc_jax.operations.advice.defaults import deciding_defaults
from ttosc_jax.operations.advice.headroom import headroom
from ttosc_jax.operations.advice.judge import Judge, in_cloud, objective_s
from ttosc_jax.operations.choice import is_vast
from ttosc_jax.scenarios.splits import evenly
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# A smaller share of the delay is within the model's own error.
LEAST_GAIN = 0.02


def advice(
    world: World,
    planner: Planner,
    judge: Judge,
    kept: list[Routed],
    routed: Routed,
    aim: str,
    aims: Aims,
    decision: Decision,
) -> dict[str, Any]:
    """The `judge` of the `decision` has routed the back-test as `kept`, the peak as `routed`."""
    aimed, blind = decision.aimed, decision.blind
    context, slot_s, frame = planner.context, world.config.log.slot_seconds, world.env.demand.slots
    figures, (plan_s, seen), later = dict[str, Any](), _scored(kept), [x.demand for x in kept]
    rows = seen.by(seen.service, len(world.services))
    figures["plan"] = _overall(seen)
    before: list[Any] = [None] * len(rows)
    if (today := context.present) is not None:
        today_s, then = _scored(map((present := planner.judge(today, aimed)).routed, later))
        tasks = np.array([x.sum(dtype=float) for x in later])
        figures |= {"today": _overall(then), **_gain(today_s - plan_s, tasks)}
        if blind is not None:
            blind_s, _ = _scored(map(planner.judge(blind, aimed).routed, later))
            figures["unseen"] = _gain(today_s - blind_s, tasks)
        before = then.by(then.service, len(rows))
        figures["broken_today"] = context.limits.broken(today) if context.rule_kinds else []

    at_peak = Requests.of(routed)
    peaks = at_peak.by(at_peak.service, len(rows))
    figures["services"] = [
        {"name": name, "target_s": None if np.isnan(target_s) else float(target_s)}
        | dict(zip(("plan", "today", "peak"), each, strict=True))
        for name, target_s, *each in zip(
            world.services, planner.targets_s, rows, before, peaks, strict=True
        )
    ]
    figures["peak"] = _overall(at_peak) | {
        "start_s": aims.peak_start_s,
        "seconds": aims.peak_slots * slot_s,
        "requests_a_second": float(aims.peak.sum((1, 2)).mean()) / slot_s,
        "to_cloud_a_second": float(in_cloud(routed).mean()) / slot_s,
        "max_utilisation": float(at_peak.used.max(initial=0)) or None,
    }
    figures["cloud_capacity"] = None if judge.capacity is None else judge.capacity / slot_s
    if today is not None:
        then_routed = present.routed(aims.peak)
        saved_s = _slot_seconds(then_routed) - _slot_seconds(routed)
        figures["peak"] |= _gain(saved_s, aims.peak.sum((1, 2), dtype=float))
        figures["peak"]["today"] = _overall(Requests.of(then_routed))
        figures["peak"]["today"]["to_cloud_a_second"] = float(in_cloud(then_routed).mean()) / slot_s
        if judge.system.charges:
            now_s, before_s = (objective_s(x.routed(aimed)) for x in (judge, present))
            figures["objective_gain"] = float(1 - per_task(now_s, before_s))
    same = today is not None and bool((today == judge.held).all())
    figures["verdict"] = _verdict(figures, aim, same)
    figures |= {"headroom": None, "deciding_defaults": None}
    if not is_vast(world) and not out_of_time(what="the headroom"):
        figures["headroom"] = headroom(world, judge, evenly(aims.peak, frame), planner.targets_s)
        if context.effort.compare:
            few = evenly(aimed, frame)
            figures["deciding_defaults"] = deciding_defaults(world, context, judge.held, few)
    return figures


def _scored(episodes: Iterable[Routed]) -> tuple[np.ndarray, Requests]:
    """The seconds that the requests of each episode take in all, and those requests."""
    parts = [*map(Requests.of, episodes)]
    return np.array([x.tasks @ x.mean_s for x in parts]), Requests.joined(parts)


def _slot_seconds(routed: Routed) -> np.ndarray:
    flows = routed.flows
    return np.bincount(flows.slot, flows.tasks * routed.delay_s(flows), len(routed.demand))


def _overall(seen: Requests) -> dict[str, Any]:
    return seen.by(0 * seen.service, 1)[0] or dict.fromkeys(("mean_s", *PERCENTILES), 0)


def _gain(saved_s: np.ndarray, tasks: np.ndarray) -> dict[str, Any]:
    """For a request. The interval is that of a ratio, over the episodes."""
    gain_s = per_task(saved_s.sum(), tasks.sum())
    ci95_s = half_width((saved_s - gain_s * tasks) / tasks.mean())
    return {"gain_s": float(gain_s), "gain_ci95_s": ci95_s}


def _verdict(figures: dict[str, Any], aim: str, same: bool) -> str | None:
    """Why to change; "keep" if nothing speaks for that; and None without today's deployment."""
    if "today" not in figures:
        return None
    if same or figures["broken_today"]:
        return "keep" if same else "rules"

    def is_clear(found: dict[str, Any], of_s: float) -> bool:
        width_s = found["gain_ci95_s"]
        return width_s is not None and found["gain_s"] > max(width_s, LEAST_GAIN * of_s)

    peak, capacity = figures["peak"], figures["cloud_capacity"]
    timed = [x for x in figures["services"] if x["target_s"] is not None and x["plan"]]
    missed, misses = ([x[k]["p95_s"] > x["target_s"] for x in timed] for k in ("today", "plan"))
    was_full, is_full = (
        capacity is not None and x["to_cloud_a_second"] > capacity for x in (peak["today"], peak)
    )
    checks = (figures, figures.get("unseen", figures))
    is_faster = all(is_clear(x, figures["today"]["mean_s"]) for x in checks)
    reasons = {
        "cloud": was_full > is_full,
        "cheaper": figures.get("objective_gain", 0) > LEAST_GAIN,
        "faster": "objective_gain" not in figures and is_faster,
        "peak": aim == "peak" and is_clear(peak, peak["today"]["mean_s"]),
        "targets": sum(misses) < sum(missed),
    }
    reason = next((name for name, holds in reasons.items() if holds), "keep")
    worse = is_full > was_full or any(map(bool.__gt__, misses, missed))
    return "mixed" if worse and reason != "keep" else reason

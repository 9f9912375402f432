"""Play every policy on the same frames, and bound what any policy could do there."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ttosc_jax.config.evaluation import Evaluation
from ttosc_jax.core.objective import per_task
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.evaluation.trial import Played, Trial
from ttosc_jax.planning.bounds.assumptions import NoBound
from ttosc_jax.policies.heuristics import MendedPopularity
from ttosc_jax.policies.interface import Context, Policy, named_policy, policy_class
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.threads import in_threads

FORMAT = 1


class Comparison(NamedTuple):
    results: dict[str, Any]  # the content of results.json
    played: dict[str, Played]
    trial: Trial


def baselines(context: Context, names: Sequence[str], *, plans: bool = True) -> dict[str, Policy]:
    """With Popularity, `pretrained`, and the `plans` that a learned policy has to beat."""
    ruled = bool(context.rule_kinds)
    yardstick = MendedPopularity(context) if ruled else named_policy("popularity", context)
    if not context.effort.compare:
        return {"popularity": yardstick}
    always = [
        "popularity",
        "pretrained",
        *["static", "planner"] * plans,
        *["hysteresis"] * bool(context.downloads),
    ]
    able = {name: not ruled or policy_class(name).keeps_rules for name in [*names, *always]}
    if unable := [name for name in names if not able[name] and name != "popularity"]:
        warnings.warn(f"These cannot keep the rules, and are left out: {unable}.", stacklevel=1)
    return {
        name: yardstick if name == "popularity" else named_policy(name, context)
        for name in able
        if able[name] or name == "popularity"
    }


def compare(
    trial: Trial,
    policies: dict[str, Policy],
    settings: Evaluation,
    services: Sequence[str],
    announce: Callable[[str], None],
    explain: str | None = None,
) -> Comparison:
    """One of the policies must be Popularity. The routing of the one to `explain` is kept.

    Past a time limit, those that only serve as a comparison are left out.
    """

    def play(name: str | None) -> Any:
        if out_of_time(name not in (None, explain, "popularity", "today"), f"the policy {name}"):
            return None
        announce(f"Evaluating {name}" if name else "Computing the lower bound")
        if name is None:
            return _bound_s(trial, settings.bound_steps)
        return trial.play(name, policies[name], keep=name == explain)

    found: dict[Any, Any] = {n: play(n) for n, policy in policies.items() if not policy.thread_safe}
    # The slowest start first, so that the cores end together.
    rest = sorted(
        policies.keys() - found.keys(), key=lambda n: (n != explain, -policies[n].effort, n)
    )
    jobs = [*rest[:1], *[None] * settings.compare, *rest[1:]]
    found |= zip(jobs, in_threads(play, jobs, spare=1), strict=True)
    played = {name: found[name] for name in policies if found[name]}
    bound_s, rows = found.get(None), {}

    yardstick = played["popularity"].delay_s
    for name, (deployments, each, facts, _, objective_s, _) in played.items():
        changes = (deployments[:, 1:] != deployments[:, :-1]).sum(-1)
        rows[name] = {
            "delay_s": float(each.mean()),
            "ci95_s": half_width(each),
            "minus_popularity_s": float((each - yardstick).mean()),
            "minus_popularity_ci95_s": half_width(each - yardstick),
            "above_bound": float(objective_s.mean() / bound_s - 1) if bound_s else None,
            "sees": policies[name].sees,
            "clairvoyant": policies[name].clairvoyant,
            **facts,
            "changes_per_server": float(changes.mean()) if changes.size else None,
            "episode_delay_s": each.tolist(),
            "deployed_share": deployments.mean((0, 1)).round(4).tolist(),
        }
    episodes, frames = trial.demand.shape[:2]
    results = {
        "format": FORMAT,
        "split": settings.split,
        "routing": trial.env.routing,
        "lower_bound_s": bound_s,
        "episodes": episodes,
        "frames": episodes * (frames - 1),
        "cells": list(trial.cells),
        "services": list(services),
        "policies": dict(sorted(rows.items(), key=lambda row: played[row[0]].objective_s.mean())),
    }
    if meters := trial.env.meters:
        tasks = trial.demand[:, 1:].sum((3, 4))
        each = per_task(meters.joules.idle, tasks).sum((1, 2)) / (tasks > 0).sum((1, 2))
        results["idle_joules_per_task"] = float(each.mean())
        results["weights"] = {"energy": meters.seconds_a_joule, "money": meters.seconds_a_coin}
    return Comparison(results, played, trial)


def _bound_s(trial: Trial, steps: int) -> float | None:
    """A model that the bound cannot take does not cost the rest of the comparison."""
    try:
        return float(trial.bound_s(steps).mean())
    except NoBound as refusal:
        warnings.warn(str(refusal), stacklevel=1)
        return None

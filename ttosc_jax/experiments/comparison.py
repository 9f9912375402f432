"""Play every policy on the same held-out frames, and bound what any policy could do there."""

from collections.abc import Callable, Iterable
from typing import Any

from ttosc_jax.experiments.held_out import HeldOut, Played
from ttosc_jax.experiments.intervals import half_width
from ttosc_jax.policies import heuristics
from ttosc_jax.policies.interface import Policy
from ttosc_jax.policies.planning import Planners
from ttosc_jax.world import World

FORMAT = 1
# Popularity is the yardstick, and the two plans show what a learned policy has to beat.
ALWAYS = ("popularity", "static", "planner")


def baselines(world: World, names: Iterable[str]) -> dict[str, Policy]:
    planners = Planners(world)

    def make(name: str) -> Policy:
        if name == "hysteresis":
            return heuristics.hysteresis(world.network, world.config.dynamics.hysteresis)
        if hasattr(planners, name):
            return getattr(planners, name)()
        return getattr(heuristics, name)(world.network)

    return {name: make(name) for name in dict.fromkeys(names)}


def always(world: World) -> tuple[str, ...]:
    return (*ALWAYS, "hysteresis") if world.config.dynamics.pull_mbps else ALWAYS


def compare(
    held_out: HeldOut, policies: dict[str, Policy], announce: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Played]]:
    """`score` with the config's baselines added."""
    names = (*held_out.world.config.evaluation.baselines, *always(held_out.world))
    return score(held_out, policies | baselines(held_out.world, names), announce)


def score(
    held_out: HeldOut, policies: dict[str, Policy], announce: Callable[[str], None]
) -> tuple[dict[str, Any], dict[str, Played]]:
    """The content of `results.json`, and what each policy did. One must be Popularity."""
    world, played = held_out.world, {}
    for name, policy in policies.items():
        announce(f"Evaluating {name}")
        played[name] = held_out.play(name, policy)
    announce("Computing the lower bound")
    bound_s = float(held_out.bound_s().mean())

    yardstick, rows = played["popularity"].delay_s, {}
    for name, policy in policies.items():
        each, deployments = played[name].delay_s, played[name].deployments
        changes = (deployments[:, 1:] != deployments[:, :-1]).sum(-1)
        rows[name] = {
            "delay_s": float(each.mean()),
            "ci95_s": half_width(each),
            "minus_popularity_s": float((each - yardstick).mean()),
            "minus_popularity_ci95_s": half_width(each - yardstick),
            "above_bound": float(each.mean() / bound_s - 1) if bound_s > 0 else None,
            "sees": policy.sees,
            "clairvoyant": policy.clairvoyant,
            "decision_s": played[name].decision_s,
            "max_gap_s": played[name].max_gap_s,
            "routing_excess": played[name].routing_excess,
            "capped_slots": played[name].capped_slots,
            "changes_per_server": float(changes.mean()) if changes.size else None,
            "episode_delay_s": each.tolist(),
            "deployed_share": deployments.mean((0, 1)).round(4).tolist(),
        }
        optional = {"pulled_gb": played[name].pulled_gb, "whole_tasks": played[name].whole_tasks}
        rows[name] |= {key: value for key, value in optional.items() if value is not None}
    episodes, frames = held_out.demand.shape[:2]
    return {
        "format": FORMAT,
        "lower_bound_s": bound_s,
        "episodes": episodes,
        "frames": episodes * (frames - 1),
        "cells": list(world.cells),
        "services": list(world.services),
        "policies": dict(sorted(rows.items(), key=lambda row: row[1]["delay_s"])),
    }, played

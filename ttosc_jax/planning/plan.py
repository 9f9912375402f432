"""Back-test a policy on the later demand, then let it decide the next frame."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ttosc_jax.config import Config, Evaluation
from ttosc_jax.errors import InputError
from ttosc_jax.experiments.comparison import always, baselines, score
from ttosc_jax.experiments.dynamic_held_out import held_out_of
from ttosc_jax.experiments.held_out import HeldOut
from ttosc_jax.experiments.intervals import half_width
from ttosc_jax.planning import outputs
from ttosc_jax.planning.changes import list_changes, site_losses
from ttosc_jax.planning.routes import next_routes
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.policies.learned import as_policy
from ttosc_jax.policies.planning import Planners
from ttosc_jax.runs import files
from ttosc_jax.runs.evaluation import RunLike, world_of
from ttosc_jax.runs.findings import findings
from ttosc_jax.runs.memory import check_evaluation_memory
from ttosc_jax.runs.progress import Progress, progress_on
from ttosc_jax.runs.run import Run
from ttosc_jax.world import World, build_world

FORMAT = 1
# Routing entries (K x M x M x J a frame) that the defaults may spend on scored frames, and on
# the rounds of one search.
FRAME_ENTRIES, ROUND_ENTRIES = 2**22, 2**27
FEWEST_FRAMES, FEWEST_ROUNDS = 3, 8


def make_plan(
    source: Config | RunLike | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    today: Any = None,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """What `plan.json` holds. With `out`, a new folder gets it, the CSV files and the report.

    With a config, the planner decides; with a run, its agents. `today` names a table of the
    present deployment, to compare with. `settings` change the config by name.
    """
    if out is not None:
        files.check_free(Path(out))
    with progress_on(None if quiet else sys.stderr) as progress:
        progress.stage("Reading")
        if source is None or isinstance(source, Config):
            run, world = None, build_world((source or Config()).replace(**settings))
        elif isinstance(source, Run | str | os.PathLike):
            run = source if isinstance(source, Run) else Run(source)
            world = world_of(run, settings)
        else:
            raise InputError(f"source must be a Config or a run, got {type(source).__name__}.")
        check_evaluation_memory(world)
        present = None if today is None else _read_today(world, today)
        if summary := world.summary():
            progress.note(summary)
        plan = _plan(_affordable(world), run, present, progress)
    if out is not None:
        outputs.write(Path(out), plan)
    return plan


def _plan(world: World, run: Run | None, today: Any, progress: Progress) -> dict[str, Any]:
    if run:
        policies = {str(run.config.algorithm): as_policy(run.policy(), world)}
    else:
        planners = Planners(world)
        policies = {"planner": planners.planner(), "static": planners.static()}
    name, policy = next(iter(policies.items()))
    policies |= baselines(world, [n for n in always(world) if n not in ("static", "planner")])
    if today is not None:
        policies["today"] = Policy(
            "nothing", lambda view: np.broadcast_to(today, view.deployment.shape)
        )
    held_out = held_out_of(world, today)
    results, played = score(held_out, policies, progress.stage)
    if today is not None:
        change = played[name].delay_s - played["today"].delay_s
        results |= {"minus_today_s": float(change.mean()), "minus_today_ci95_s": half_width(change)}

    progress.stage("Planning the next frame")
    frame = _last_frame(world, held_out)
    # Copies fill the back-test's batches, whose programs are compiled already.
    copies = len(held_out.demand) if held_out.batch_size > 1 else 1
    shown = (np.repeat(x[None], copies, 0) for x in (frame, held_out.first_deployment))
    stored = None if held_out.first_stored is None else held_out.first_stored[:copies]
    view = View(next(shown), next(shown), jax.random.key(world.config.seed), stored)
    deployment = np.asarray(policy.decide(view))[0]
    frames = view.frames[: held_out.batch_size]
    return {
        "format": FORMAT,
        "deployment": {
            cell: [world.services[j] for j in np.flatnonzero(row)]
            for cell, row in zip(world.cells, deployment, strict=True)
        },
        "routing": next_routes(world, policy, deployment, frames),
        "changes": None if today is None else list_changes(world, today, deployment),
        "site_losses": site_losses(world, deployment, frames),
        **findings(held_out, name, policy, played[name], results),
        "settings": {
            k: list(v) if isinstance(v, tuple) else v for k, v in world.config.settings().items()
        },
    }


def _affordable(world: World) -> World:
    """Fewer frames and rounds on a large network, unless the config sets them."""
    settings, network = world.config.evaluation, world.network
    entries = world.env.demand.slots * network.num_cells**2 * network.num_services
    changes = {"eval_frames": settings.eval_frames or max(FEWEST_FRAMES, FRAME_ENTRIES // entries)}
    if settings.planner_rounds == Evaluation.planner_rounds:
        affordable = max(FEWEST_ROUNDS, ROUND_ENTRIES // entries)
        changes["planner_rounds"] = min(settings.planner_rounds, affordable)
    return dataclasses.replace(world, config=world.config.replace(**changes))


def _last_frame(world: World, held_out: HeldOut) -> np.ndarray:
    """Of a log, the last frame without a gap."""
    if world.trace is None:
        return held_out.demand[-1, -1]
    slots, edges = world.env.demand.slots, world.trace.stretches
    end = edges[1:][np.diff(edges) >= slots][-1]
    return world.trace.counts[end - slots : end].astype(np.float32)


def _read_today(world: World, paths: Any) -> np.ndarray:
    from ttosc_jax.data.network_tables import read_deployment

    paths = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"today must name a table of sites and services, got {paths!r}.")
    paths, network = list(map(os.fspath, paths)), world.network
    today = read_deployment(paths, world.config.files, world.cells, world.services)
    for site in np.flatnonzero(~network.fits(today))[:1]:
        raise InputError(
            f"{', '.join(paths)} puts {today[site] @ network.service_gb:.4g} GB on "
            f"{world.cells[site]!r}, which holds {network.storage_gb[site]:.4g} GB. Give the true "
            "storage in --sites or --storage-gb, and the true sizes in --services."
        )
    return today

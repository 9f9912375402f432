"""Finished points on disk, each under a digest of everything that its result depends on."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.config.whole import SECTION_OF, Config, learner_settings, settings_of
from ttosc_jax.core.errors import InputError, check_format
from ttosc_jax.core.network import fields_of
from ttosc_jax.core.paper import PAPER
from ttosc_jax.policies.forecast.periods import find_period
from ttosc_jax.policies.weights import shipped
from ttosc_jax.runs.assembly import algorithm_of
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files
from ttosc_jax.support.user_objects import NO_PARTS

FORMAT = 1
# No result depends on these.
IDLE = ("checkpoint_every", "baselines", "compare", "eval_networks")
# Raised only when the same settings give another result, since all points are then computed anew.
RESULTS_OF = "0.1.0"
# At these values, settings stay out of a digest, so that points stored without them are found.
LATER = {"split": "held_out", "validation_share": 0.25, "group_size": 1, "sampled_together": 1}
LATER |= {name: Config().settings()[name] for name in settings_of("costs")}
LATER |= {"latency_ms": (0, 0), "cloud_latency_ms": (0,), "latency_ms_per_km": None}
LATER |= {"mobility": 0, "commuters": 0.7, "day_frames": 20}
LATER |= {"time_unit": None, "cell_from_file": False, "topology": None, "multi_hop": False}
LATER |= {"prometheus": None, "query": None, "since": "1d", "query_gives": None}
LATER |= {"day_phases": 1, "day_seconds": 86_400, "clock": False, "observed_frames": 1}
LATER |= {"ppo_clip": 0.8, "gae_lambda": 0.3, "entropy_bonus": 0.005, "set_aside": None}
LATER |= {"no_rules": False}
LATER |= {"draw_networks": False, "pretrain": False}
# The shipped weights that these policies use.
WEIGHTS_OF = {"planner": ["pretrained"], "pretrained": ["pretrained"]}
WEIGHTS_OF |= {name: ["pretrained", name] for name in GENERALISTS}
# The names under which these policies' points are stored.
STORED_AS = {"last_frame": "planner", "planner": "planner on a forecast"}

SEARCHING = {"static", "last_frame", "clairvoyant", "gibbs", "planner", "pretrained"}
# The key under which a point has the names and the numbers of a user's parts.
USER_PARTS = "own parts"

Record = dict[str, Any]


def identity(world: World, policy: str, *, learned: bool) -> Record:
    """A baseline is the same under any learner, so it is computed once for all of them."""
    config = world.config
    if not algorithm_of(config, world.user if learned else NO_PARTS).in_groups:
        config = config.replace(group_size=1, sampled_together=1)
    settings = {
        # 2 and 2.0 are one setting.
        name: json.loads(json.dumps(value), parse_int=float)
        for name, value in config.settings().items()
        if name not in IDLE
        and (name, value) not in LATER.items()
        and (learned or SECTION_OF[name] not in ("", "learner"))
    }
    arrays = [getattr(world.network, name) for name in fields_of(world.network)]
    arrays += [world.trace.counts, world.trace.stretches] if world.trace else []
    arrays += [x for x in (world.inventory.weights, world.inventory.outages) if x is not None]
    arrays += world.inventory.tariff.values()
    arrays += world.inventory.rules.values()
    if world.inventory.rules:
        settings["rules"] = [*world.inventory.rules]
    if config.scenario.mobility and world.inventory.coordinates is not None:
        arrays.append(world.inventory.coordinates)
    if learned and world.trace and config.learner.clock:
        arrays.append(np.array(world.trace.starts_s))
    if world.env.checked != PAPER:
        settings["model"] = [world.env.checked.description, world.env.checked.program]
    settings |= _corrections(world, policy)
    parts = world.user if learned else [world.user.demand]
    if described := [part.description for part in parts if part]:
        settings[USER_PARTS] = described
    arrays += jax.tree.leaves([*map(shipped, WEIGHTS_OF.get(policy, ()))])
    data = hashlib.sha256()
    for array in arrays:
        data.update(np.ascontiguousarray(array).data)
    policy = STORED_AS.get(policy, policy)
    return {"policy": policy, "release": RESULTS_OF, "data": data.hexdigest(), **settings}


def _corrections(world: World, policy: str) -> Record:
    """What tells a point from one that an earlier release computed otherwise, at equal settings."""
    config, found = world.config, dict[str, Any]()
    if policy in ("planner", "pretrained") and world.log and (period := find_period(world.past())):
        found["cycle"] = period.frames
    if config.scenario.mobility and policy in SEARCHING | {"lru", "lfu"}:
        found["history"] = "whole episodes"
    if 8 <= config.scenario.num_cells <= 10 and policy in SEARCHING | {"marginal"}:
        found["gains"] = "with the first server"
    if config.scenario.num_cells > 10 and policy in SEARCHING:
        found["search"] = "best responses"
    if policy == "ttosc" and config.learner.group_size > 1 and config.dynamics.pull_mbps:
        found["loss"] = "of whole groups"
    if policy == "ddpg" and config.learner.group_size > 1:
        found["set_aside"] = learner_settings(config).set_aside
    return found


def digest(point: Record) -> str:
    return hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:24]


class Store:
    """Without a folder, points last as long as the store."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder and folder / "points"
        self._known: dict[str, Record] = {}
        self.is_kept = folder is not None
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)

    def get(self, point: Record) -> Record | None:
        name = digest(point)
        # A point that names no method is certified to the same tolerance, and serves both.
        earlier = {key: value for key, value in point.items() if key != "routing"}
        if name not in self._known and (found := self._read(point) or self._read(earlier)):
            self._known[name] = found
        return self._known.get(name)

    def put(self, point: Record, result: Record) -> None:
        self._known[digest(point)] = result
        if self._folder:
            document = {"format": FORMAT, "point": point, "result": result}
            document["sha256"] = digest(result)
            files.write_json(self._folder / f"{digest(point)}.json", document)

    def _read(self, point: Record) -> Record | None:
        if self._folder is None or not (path := self._folder / f"{digest(point)}.json").exists():
            return None
        try:
            document = json.loads(path.read_bytes())
            check_format(path, document["format"], FORMAT)
            if document["point"] == point and document["sha256"] == digest(document["result"]):
                return document["result"]
        except InputError:
            raise
        except (ValueError, LookupError, TypeError):
            pass
        warnings.warn(f"{path} is damaged, so its point is computed again.", stacklevel=2)
        return None

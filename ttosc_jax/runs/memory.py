"""Refuse a run that cannot fit, before anything large is allocated."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.config.whole import Config
from ttosc_jax.core.axes import UNROLL_LIMIT
from ttosc_jax.core.env import Env
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.loop import at_once
from ttosc_jax.core.replay import observation_type, ring_rows
from ttosc_jax.dynamics.user_demand import UserDemand
from ttosc_jax.routing.choice import takes_kernel
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.thresholds import FEW_CELLS
from ttosc_jax.training.trainer import choose_devices, group_of

# Python, JAX and the compiler.
BASE_BYTES = 1.2e9
# Arrays as large as the routing that are alive at once in the scheduler, the gains or the bound.
# The kernel needs only its table of problems, unless the whole routing is asked for.
ROUTING_COPIES, KERNEL_COPIES = 12, 3
# On a large network only these hold a whole routing. The rest need so many copies of a frame.
WHOLE_ROUTING = ("greedy", "gibbs", "marginal", "ddpg", *GENERALISTS)
FRAME_COPIES = 130
# Of each environment's frame, while a large network is routed.
LIST_COPIES = 32
# For each pair of cell and service, while the generalist trains.
GENERALIST_BYTES = 8000
SIZE_FLAGS = "--num-cells or --num-services"
# Every need grows with these.
SIZES = ("num_cells", "num_services", "slots_per_frame", "frames_per_episode", "observed_frames")
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def estimate_bytes(
    config: Config, env: Env, policies: Sequence[Any] | None = None, user_learner: bool = False
) -> dict[str, float]:
    """The main needs of a run, under the setting that lowers each."""
    scenario, learner, envs = config.scenario, config.learner, config.num_envs
    cells, services, slots = scenario.num_cells, scenario.num_services, scenario.slots_per_frame
    units, layers = learner.hidden_units, learner.gru_layers
    frame = slots * cells * services
    rows = ring_rows(math.ceil(learner.replay_size / envs), scenario.frames_per_episode)
    # These keep a whole episode of every environment, and no replay.
    on_policy = config.algorithm in ("ippo", "mappo")
    rows, least = (scenario.frames_per_episode,) * 2 if on_policy else (rows, 3)
    seen, read = math.prod(env.observation_shape), slots * learner.observed_frames
    # A checkpoint holds a copy of the state on the host, and another while it is written.
    row = 3 * (seen * observation_type(env).itemsize + 5 * cells * services)
    acting = 4 * (4 * seen + cells * units * (8 + read * (layers > 1)))
    # A user's function draws whole episodes.
    acting += 12 * frame * scenario.frames_per_episode * isinstance(env.demand, UserDemand)
    stepped = at_once(envs, frame * cells)
    if config.algorithm in GENERALISTS:  # all environments step together, and keep their layers
        stepped, acting = envs, acting + GENERALIST_BYTES * cells * services
    users = 0 if config.log.is_given else scenario.users[1]
    weights = 4 * cells * units * (4 * services + 3 * units * (2 * layers - 1))
    # ddpg keeps the routing of each slot, and of a whole frame at least.
    routed = 12 * frame * (cells + 1) * (config.algorithm == "ddpg")
    policies = (config.algorithm, *config.evaluation.baselines) if policies is None else policies
    whole = [name for name in WHOLE_ROUTING if name in policies]
    holds_routing = cells <= FEW_CELLS or bool(whole)
    by_size = 4 * frame * (FRAME_COPIES + ROUTING_COPIES * 4 * cells * holds_routing)
    drawing = 24 * slots * cells * users
    # A group draws its demand once. A user's learner may have no groups, and may ask for gains.
    plain = not (user_learner or config.algorithm in (*WHOLE_ROUTING, "pretrained"))
    stepping = _routing_bytes(env, plain) + drawing / (group_of(learner, envs) if plain else 1)
    size_flags = SIZE_FLAGS
    if cells > FEW_CELLS and whole:
        size_flags += f", or go without {' and '.join(whole)}"
    return {
        "--num-envs": envs * (acting + min(rows, least) * row + 2 * routed) + stepped * stepping,
        "--replay-size": envs * max(rows - least, 0) * row + learner.replay_size * routed / slots,
        "--batch-size": 4 * learner.batch_size * (3 * seen + 16 * read * cells * units * layers),
        "--hidden-units": 14 * weights,
        size_flags: by_size,
        "--users": drawing * config.evaluation.eval_episodes,
    }


def _routing_bytes(env: Env, plain: bool) -> float:
    """For one environment's frame. Training that is `plain` reads only the delays."""
    frame, cells = 4 * math.prod(env.frame_shape), env.network.num_cells
    whole = not plain or bool(env.charges or env.split)
    if cells > UNROLL_LIMIT:
        return frame * (LIST_COPIES + ROUTING_COPIES * cells * whole)
    return (
        frame * cells * (ROUTING_COPIES if whole or not takes_kernel(env.system) else KERNEL_COPIES)
    )


def check_memory(world: World) -> None:
    _check(world.config, *_share_of_process(world))


def runs_that_fit(world: World) -> int:
    """How many copies of a run can train at once, with half of the memory to spare."""
    needs, devices = _share_of_process(world)
    room = _card_bytes(devices) or _host_bytes() - BASE_BYTES
    return max(1, int(room / (2 * sum(needs.values()))))


def _share_of_process(world: World) -> tuple[dict[str, float], list[Any]]:
    """Its needs, and the devices that train. Each of its devices has a copy of the weights."""
    needs = estimate_bytes(world.config, world.env, user_learner=bool(world.user.learner))
    devices = choose_devices(world.config.num_envs, world.config.learner.batch_size)
    needs["--hidden-units"] *= len(devices) if _card_bytes(devices) else 1
    return {flag: need / jax.process_count() for flag, need in needs.items()}, devices


def check_evaluation_memory(world: World, policies: Sequence[Any]) -> None:
    needs = estimate_bytes(world.config.replace(num_envs=1), world.env, policies)
    by_size = {
        flag: need for flag, need in needs.items() if flag.startswith((SIZE_FLAGS, "--users"))
    }
    _check(world.config, by_size, jax.local_devices()[:1])


def _check(config: Config, needs: dict[str, float], devices: list[Any]) -> None:
    if card := _card_bytes(devices):
        _refuse_above(config, card, needs, 0, f" on the {devices[0].device_kind}")
        # The host still holds a checkpoint's replay, and searches on large networks.
        needs = {n: x for n, x in needs.items() if n.startswith(("--replay-size", SIZE_FLAGS))}
    _refuse_above(config, _host_bytes(), needs, BASE_BYTES)


def _refuse_above(
    config: Config, available: float, needs: dict[str, float], base: float, where: str = ""
) -> None:
    if (needed := base + sum(needs.values())) > available:
        raise InputError(
            f"This run needs about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:,.1f} GB "
            f"are available{where}. Lower {_cause(config, max(needs, key=needs.__getitem__))}."
        )


def _cause(config: Config, flag: str) -> str:
    """Of a need's own `flag` and the sizes, the one that is furthest above its default."""
    now, usual = config.settings(), Config().replace(algorithm=config.algorithm).settings()
    own = "num_cells" if flag.startswith(SIZE_FLAGS) else flag[2:].replace("-", "_")
    name = max((own, *SIZES), key=lambda x: np.max(now[x]) / np.max(usual[x]))
    return (
        f"--{name.replace('_', '-')}{flag.removeprefix(SIZE_FLAGS) * flag.startswith(SIZE_FLAGS)}"
    )


def _card_bytes(devices: list[Any]) -> float:
    """What JAX may take on this process's accelerators together. 0 on a CPU."""
    local = (device for device in devices if device.process_index == jax.process_index())
    return sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in local)


def _host_bytes() -> float:
    available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    return min(available, *_limits())


def _limits() -> Iterator[float]:
    """Of a container or a job. A control group's limit holds for all that lie within it."""
    groups = [CGROUPS, CGROUPS / "memory"]
    with contextlib.suppress(OSError):
        for _, kinds, path in (x.split(":", 2) for x in OWN_CGROUPS.read_text().splitlines()):
            own = Path(kinds, path.lstrip("/"))
            groups += [CGROUPS / x for x in (own, *own.parents) if kinds in ("", "memory")]
    for group, name in itertools.product(groups, ("memory.max", "memory.limit_in_bytes")):
        with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
            yield int((group / name).read_text())
    # Slurm may enforce its limit without a control group. It gives MiB, and 0 for none.
    node, each, cores = (
        os.getenv(f"SLURM_{x}", "") for x in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    mib = (
        int(node)
        if node.isdigit()
        else int(each) * int(cores)
        if each.isdigit() and cores.isdigit()
        else 0
    )
    yield mib * 2**20 or math.inf

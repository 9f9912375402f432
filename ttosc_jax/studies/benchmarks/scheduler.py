"""One frame of many environments, routed by this package, by DAQP and by CVXPY."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ttosc_jax.config.whole import Config
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.routing.scheduler import route, schedule
from ttosc_jax.runs.assembly import context_of
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.studies.benchmarks import qp_peers
from ttosc_jax.studies.benchmarks.timing import installed, interleave, scaled
from ttosc_jax.support.programs import compiler_options
from ttosc_jax.training.trainer import choose_devices

# CVXPY is timed on this many problems, evenly spread, and its time is scaled to all.
CVXPY_SAMPLE = 500


def workload(world: World, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Deployments [E, M, J], by Popularity and at random in turn, and their frames [E, K, M, J]."""
    demand = world.changed(eval_episodes=count, eval_frames=count).episodes().demand
    policies = (named_policy(name, context_of(world)) for name in ("popularity", "random"))
    deployments, drawn = (policy.step(policy.init(), demand[:, 0])[1] for policy in policies)
    deployments[1::2] = drawn[1::2]
    return deployments, demand[:, 1]


def measure(config: Config, repeats: int) -> dict[str, Any]:
    world = build_world(config)
    network = world.network
    deployments, frames = workload(world, config.num_envs)
    mesh = Mesh(np.array(choose_devices(config.num_envs, config.learner.batch_size)), ("envs",))
    split = PartitionSpec("envs")
    specs: Any = {"in_specs": (PartitionSpec(), split, split), "out_specs": split}
    each = jax.shard_map(route, mesh=mesh, check_vma=False, **specs)
    sharded = jax.jit(each, compiler_options=compiler_options())
    placed = jax.device_put((deployments[:, None], frames), NamedSharding(mesh, split))
    scheduled = functools.partial(schedule, network, deployments[:, None], frames)
    contenders: dict[str, Any] = {
        "ttosc_jax": scheduled,
        "ttosc_jax, projected_gradient": lambda: scheduled(method="projected_gradient"),
        "ttosc_jax, sharded as in training": lambda: sharded(world.env.system, *placed),
    }
    by_slot = [
        qp_peers.slot_problems(network, deployment, slot)
        for deployment, frame in zip(deployments, frames, strict=True)
        for slot in frame
    ]
    problems = [problem for slot in by_slot for problem in slot]
    sample = problems[:: -(-len(problems) // CVXPY_SAMPLE)]
    if installed("daqp"):
        import daqp

        built = [qp_peers.daqp_arguments(problem) for problem in problems]
        contenders["DAQP"] = lambda: np.concatenate([daqp.solve(*each)[0] for each in built])
    if installed("cvxpy"):
        contenders["CVXPY"] = lambda: [qp_peers.cvxpy_flows(problem) for problem in sample]

    times = interleave(contenders, repeats)
    if "CVXPY" in times:
        times["CVXPY"] = scaled(times["CVXPY"], len(problems) / len(sample))
    methods = {"auto": "ttosc_jax", "projected_gradient": "ttosc_jax, projected_gradient"}
    ours = jax.tree.map(lambda *x: np.stack(x), *(contenders[name]() for name in methods.values()))
    report = {
        "num_envs": config.num_envs,
        "problems": frames.size // network.num_cells,
        "problems_for_peers": len(problems),
        "times": times,
        "largest_relative_gap": float((ours.gap / ours.delay).max()),
    }
    if "DAQP" in times:
        ends = np.cumsum([len(each[1]) for each in built])
        solutions = zip(problems, np.split(contenders["DAQP"](), ends[:-1]), strict=True)
        saved_s = [p.saved_s(p.flows(solution)) for p, solution in solutions]
        slot = np.repeat(np.arange(len(by_slot)), [len(each) for each in by_slot])
        in_cloud_s = (frames * world.env.system.cloud_s).sum((2, 3)).ravel()
        cost_s = in_cloud_s - np.bincount(slot, saved_s, len(by_slot))
        excess = (ours.delay * frames.sum((2, 3))[None]).reshape(2, -1) / cost_s - 1
        report["delay_over_daqp"] = [float(excess.min()), float(excess.max())]
        report["times_daqp"] = {
            method: times["DAQP"]["median_s"] / times[name]["median_s"]
            for method, name in methods.items()
        }
    return report

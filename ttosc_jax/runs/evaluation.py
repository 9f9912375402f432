"""Compare trained runs, users' policies and the baselines."""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ttosc_jax.config.evaluation import BASELINES
from ttosc_jax.config.whole import Config
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.network import Network
from ttosc_jax.core.paper import PAPER
from ttosc_jax.evaluation.breakdown import breakdown, parts_of
from ttosc_jax.evaluation.comparison import Comparison, baselines, compare
from ttosc_jax.evaluation.trial import Trial
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.policies.users import as_policy, check_names
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.runs.folder import network_document
from ttosc_jax.runs.memory import check_evaluation_memory
from ttosc_jax.runs.networks import on_networks, other_worlds
from ttosc_jax.runs.run import (
    RunLike,
    agents_of,
    labels_of,
    suits_any_network,
    trained_over_networks,
)
from ttosc_jax.runs.sources import open_source
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.progress import Progress, progress_on
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.user_objects import UserParts


@numerics()
def evaluate_policies(
    source: Config | RunLike | Sequence[RunLike] | None = None,
    policies: Mapping[str, Any] | None = None,
    *,
    network: Network | None = None,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    networks: Any = None,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Score trained runs, your policies and the baselines on the same unseen demand.

    Returns what `results.json` holds, with delays in seconds. `results_table` formats it.

    - `source`: a config, a run, or several runs on one network, of which the first gives the
      demand.
    - `policies`: by name, objects with `init()` and `step(state, frame)`, or functions from the
      last frame's task counts `[K, M, J]` to a deployment `[M, J]`.
    - `network`, `model`, `demand`, `quiet`: as in `run_training`.
    - `q_network`, `learner`: those that a run trained with, since it stores no code.
    - `networks`: draws the `eval_networks` that have its size, and without a run the first too.
    - `settings`: changes to the config, by name.
    """
    user = UserParts.of(q_network, demand, learner, networks)
    world, runs = open_source(source, network, model, settings, user)
    names = [*world.config.evaluation.baselines, *(run.config.algorithm for run in runs)]
    check_evaluation_memory(world, names)
    context, evaluation, chosen = context_of(world), world.config.evaluation, dict[str, Policy]()
    trained = dict(zip(labels_of(runs), runs, strict=True))
    others = other_worlds(world, [n for n, x in trained.items() if not suits_any_network(x)])
    makers = {label: functools.partial(agents_of, run) for label, run in trained.items()}
    chosen |= {label: make(context) for label, make in makers.items()}
    taken = [*chosen, *BASELINES, *evaluation.baselines, *["hysteresis"] * bool(context.downloads)]
    chosen |= {
        n: as_policy(n, policy, context) for n, policy in check_names(policies, taken).items()
    }
    with progress_on(None if quiet else sys.stderr) as progress:
        progress.note(world.summary())
        results = judge(world, context, trial_of(world, context), chosen, progress).results
        over_many = [label for label, run in trained.items() if trained_over_networks(run)]
        return results | on_networks(world, others, makers, over_many, progress)


def judge(
    world: World,
    context: Context,
    trial: Trial,
    policies: dict[str, Policy],
    progress: Progress,
    *,
    plans: bool = True,
    alone: bool = False,
    explain: str | None = None,
) -> Comparison:
    """Play `policies` beside the config's baselines.

    Without `plans`, the baselines that search are left out, and `alone` leaves only Popularity.
    The routing of the policy to `explain` is kept for the report.
    """
    settings = world.config.evaluation
    others = baselines(context, settings.baselines if plans else (), plans=plans)
    others = {"popularity": others["popularity"]} if alone else others
    return compare(
        trial, policies | others | policies, settings, world.services, progress.stage, explain
    )


def findings(
    world: World, comparison: Comparison, name: str, policy: Policy, kept: Any = None
) -> dict[str, Any]:
    """What the report of a plan and the report of a run have in common.

    The breakdown is of the policy, or of the `Routed` frames of one deployment that is `kept`.
    """
    (results, played, trial), trace, checked = comparison, world.trace, world.env.checked
    model = "queue" if checked.slot_seconds else "paper" if checked == PAPER else "own"
    return {
        "policy": name,
        "back_test": results,
        "breakdown": parts_of(trial, kept, world.services)
        if kept
        else breakdown(trial, policy, played[name], world.services),
        "delay_model": "cores" if checked.has_cores else model,
        "fenced": world.is_fenced,
        "slot_seconds": world.config.log.slot_seconds,
        "slots_per_frame": world.env.demand.slots,
        "network": network_document(world),
        "dynamic": world.env.has_options,
        "log": trace and {"requests": int(trace.counts.sum()), "dropped": trace.dropped},
    }

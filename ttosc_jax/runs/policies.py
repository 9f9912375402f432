"""Any policy by its name or its run folder, on a user's arrays."""

import os
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.whole import Config, settings_of
from ttosc_jax.core.arrays import is_traced, shaped
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError, check_choice, check_type, suggest
from ttosc_jax.core.network import NAMES, Network
from ttosc_jax.core.train import Algorithm
from ttosc_jax.model.rules import Rules
from ttosc_jax.policies.interface import Context, Policy, named_policy
from ttosc_jax.runs import checkpoints
from ttosc_jax.runs.assembly import algorithm_of, array_context, config_for
from ttosc_jax.runs.run import RunLike, agents_of, as_run, model_of, suits_any_network
from ttosc_jax.scenarios.world import costed
from ttosc_jax.support.files import as_path
from ttosc_jax.support.user_objects import UserParts

SETTINGS = (
    "planner_rounds",
    "gibbs_rounds",
    "hysteresis",
    "pull_mbps",
    "slot_seconds",
    "lookahead",
    "scenario_seed",
    "tolerance",
    "max_iterations",
    *settings_of("costs"),
)


def make_policy(
    name: RunLike | Config,
    network: Network,
    history: Any = None,
    *,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    rules: Rules | None = None,
    weights: Any = None,
    **settings: Any,
) -> Policy:
    """Make a policy that chooses the deployments of `network`, frame by frame.

    It has `init()`, which gives a state, and a pure `step(state, frame)`, which turns the last
    frame's task counts `[K, M, J]` into the next state and a deployment `[M, J]`.

    - `name`: that of a policy, such as `"pretrained"`, or a run folder. With `weights`, the
      `Config` that trained them, or the name of its algorithm if it had the default sizes.
    - `history`: past task counts `[F, K, M, J]`, the newest frame last.
    - `model`: a cost model in place of the paper's.
    - `q_network`, `demand`, `learner`: for a run, those that it trained with.
    - `rules`: limits on the deployment. A policy that cannot keep them raises an error.
    - `weights`: as `make_train` gives them.
    - `settings`: changes to the settings that policies read, such as `planner_rounds`.
    """
    check_type("network", network, Network)
    if rules is not None:
        check_type("rules", rules, Rules)
    for setting in settings:
        check_choice("setting", setting, SETTINGS)
    if history is not None:
        history = shaped("history", history, "frames", "slots", *network.axes)
        history = np.asarray(network.check_frame(history, "history"), np.float32)
        settings["slots_per_frame"] = history.shape[1]

    user = UserParts.of(q_network, demand, learner)
    if weights is not None or isinstance(name, Config):
        config = name if isinstance(name, Config) else Config().replace(algorithm=name)
        sizes = {"num_cells": network.num_cells, "num_services": network.num_services}
        config = config_for(config, user).replace(**settings, **sizes)
        context = array_context(config, costed(config, network, model)[0], history, rules=rules)
        return _of_weights(algorithm_of(config, user), context, weights).ready()
    if isinstance(name, str) and name in POLICIES:
        if any(user):
            raise InputError(f"q_network, demand and learner are for a run, not for {name!r}.")
        config = Config().replace(**settings)
        context = array_context(config, costed(config, network, model)[0], history, rules=rules)
        return named_policy(name, context).ready()
    if isinstance(name, str) and not os.path.lexists(as_path(name)):
        hint = "Train it first." if name in ALGORITHMS else suggest(name, POLICIES)
        raise InputError(f"{name!r} is no ready policy and no run folder. {hint}")
    run = as_run(name, model, user)
    alike = (len(run.cells), len(run.services)) == (network.num_cells, network.num_services)
    fits_any_network = suits_any_network(run)
    if not alike and not fits_any_network:
        raise InputError(
            f"The agents of {run.path} know {len(run.cells)} cells and {len(run.services)} "
            f"services, but the network has {network.num_cells} and {network.num_services}."
        )
    for kind in () if fits_any_network else NAMES:
        theirs, ours = getattr(run, kind), getattr(network, kind)
        # Where nothing named a run's, they are only numbered.
        if ours and theirs not in (ours, tuple(map(str, range(len(ours))))):
            raise InputError(
                f"The agents of {run.path} know the {kind} {list(theirs)} in this order, but the "
                f"network has {list(ours)}."
            )
    config = run.config.replace(**settings)
    system = costed(config, network, model_of(run), run._inventory if alike else None)[0]
    return agents_of(run, array_context(config, system, history, rules=rules)).ready()


def _of_weights(algorithm: Algorithm, context: Context, weights: Any) -> Policy:
    network = context.system.network
    params, router = jax.eval_shape(lambda: algorithm.first_weights(jax.random.key(0), network))
    wanted = checkpoints.named(params | {"router": router} if router else params)
    given = checkpoints.named(weights)
    for name in wanted.keys() | given.keys():
        found, needed = (
            list(np.shape(x[name])) if name in x else "nothing" for x in (given, wanted)
        )
        if found != needed:
            raise InputError(
                f"The weights do not match the config and the network: {name} should be {needed}, "
                f"but is {found}. Of weights from a vmap, pick one run's with jax.tree.map."
            )
    if not is_traced(weights) and not all(np.isfinite(x).all() for x in given.values()):
        raise InputError("Training diverged: the weights are not finite.")
    return algorithm.policy(
        context, {name: weights[name] for name in params}, weights.get("router")
    )

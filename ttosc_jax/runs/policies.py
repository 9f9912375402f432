"""Any policy by its name or its run folder, on a user's arrays."""

import os
from typing import Any

import numpy as np

from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.whole import Config, settings_of
from ttosc_jax.env.world import costed
from ttosc_jax.model.arrays import shaped
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import NAMES, Network
from ttosc_jax.model.rules import Rules
from ttosc_jax.policies.interface import Policy, named_policy
from ttosc_jax.runs.assembly import algorithm_of, array_context
from ttosc_jax.runs.run import RunLike, agents_of, as_run, model_of
from ttosc_jax.support.errors import InputError, check_choice, check_type, suggest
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
    name: RunLike,
    network: Network,
    history: Any = None,
    *,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    rules: Rules | None = None,
    **settings: Any,
) -> Policy:
    """Make a policy that chooses the deployments of `network`, frame by frame.

    It has `init()`, which gives a state, and a pure `step(state, frame)`, which turns the last
    frame's task counts `[K, M, J]` into the next state and a deployment `[M, J]`.

    - `name`: that of a policy, such as `"pretrained"`, or a run folder.
    - `history`: past task counts `[F, K, M, J]`, the newest frame last.
    - `model`: a cost model in place of the paper's.
    - `q_network`, `demand`, `learner`: for a run, those that it trained with.
    - `rules`: limits on the deployment. A policy that cannot keep them raises an error.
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
    fits_any_network = algorithm_of(run.config).general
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

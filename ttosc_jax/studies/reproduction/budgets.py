"""How much to compute, and at which values. The paper names its cell counts and no other grid."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ttosc_jax.config.algorithms import LONGER, PRINTED
from ttosc_jax.config.whole import Config, is_given
from ttosc_jax.core.errors import check_choice

FIGURES = ("4a", "4b", "5a", "5b", "6a", "6b", "times")
# No figure of the paper, so it is computed only when it is named.
ABLATION = "ablation"
# The learner as the paper states it, and as long as its slowest curve needs.
PAPER_LEARNER = PRINTED | {"episodes": 2500, "hidden_units": 128}


@dataclasses.dataclass(frozen=True)
class Budget:
    name: str
    networks: int
    seeds: int  # on each network
    settings: Mapping[str, Any]
    curve_settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for figure 4
    ddpg_settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    networks_of: Mapping[str, int] = dataclasses.field(default_factory=dict)  # figures that differ
    printed_episodes: int = 500  # of the ablation's steps that have one environment
    num_cells: tuple[int, ...] = (3, 5, 7, 9)
    num_services: tuple[int, ...] = (10, 15, 20, 30)
    zipf_exponent: tuple[float, ...] = (0.6, 0.9, 1.2, 1.5)
    users: tuple[tuple[int, int], ...] = ((10, 30), (10, 50), (10, 70))
    storage_gb: tuple[float, ...] = (1, 2, 3, 4, 5)
    cpu_ghz: tuple[float, ...] = (30, 50, 70)

    def applied(self, config: Config, **settings: Any) -> Config:
        """The learners are compared on one schedule, and DDPG needs a long one."""
        longer = {name: value for name, value in LONGER.items() if not is_given(config, name)}
        return config.replace(**{**longer, **self.settings, **settings})

    def for_figure(self, name: str) -> "Budget":
        return dataclasses.replace(self, networks=self.networks_of.get(name, self.networks))


BUDGETS = {
    "smoke": Budget(
        "smoke",
        networks=2,
        seeds=1,
        settings={
            "num_envs": 4,
            "episodes": 6,
            "anneal_episodes": 5,
            "num_cells": 2,
            "num_services": 10,
            "frames_per_episode": 5,
            "hidden_units": 8,
            "router_units": 8,
            "batch_size": 8,
            "replay_size": 64,
            "eval_episodes": 4,
            "planner_rounds": 10,
            "bound_steps": 10,
        },
        printed_episodes=3,
        num_cells=(2, 3),
        num_services=(10, 16),
        zipf_exponent=(0.6, 1.2),
        users=((10, 50), (30, 50)),
        storage_gb=(2, 3, 4),
        cpu_ghz=(30, 50),
    ),
    "quick": Budget(
        "quick",
        networks=4,
        seeds=1,
        settings={
            "num_envs": 16,
            "episodes": 40,
            "anneal_episodes": 35,
            "hidden_units": 16,
            "learning_rate": 0.012,
            "replay_size": 2000,
            "eval_episodes": 16,
            "planner_rounds": 40,
            "bound_steps": 40,
        },
    ),
    # Both learners' step size and noise are the best of eight each, on the validation demand of the
    # networks 0 and 1 of storage-v1. A figure has the more networks, the wider its intervals were
    # on the networks 100 to 107. 6a has more, since 12 left a claim undecided.
    "standard": Budget(
        "standard",
        networks=24,
        networks_of={"6a": 32, "6b": 16, ABLATION: 4},
        seeds=1,
        settings={
            "num_envs": 32,
            "episodes": 40,
            "anneal_episodes": 36,
            "hidden_units": 16,
            "batch_size": 16,
            "sampled_together": 8,
            "replay_size": 1000,
            "learning_rate": 0.008,
            "temperature": 0.075,
            "set_aside": 0.05,
            "eval_episodes": 16,
            "eval_frames": 80,
            "planner_rounds": 30,
            "bound_steps": 40,
        },
        ddpg_settings={"temperature": 0.03},
    ),
    "full": Budget("full", networks=8, seeds=2, settings={}, curve_settings=PAPER_LEARNER),
}


def find_budget(name: str) -> Budget:
    check_choice("budget", name, BUDGETS)
    return BUDGETS[name]


def budget_config(name: str) -> Config:
    """Return the `Config` of a budget, which sets how long `reproduce` trains and scores.

    `name` is `"smoke"`, `"quick"`, `"standard"` or `"full"`, from the shortest to the longest.
    """
    return find_budget(name).applied(Config())

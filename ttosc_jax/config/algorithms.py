"""The defaults in which an algorithm differs from `ttosc`. A value that the user gave stays."""

from typing import Any

from ttosc_jax.config.registry import GENERALISTS

# Learners that get less from each frame than groups of `ttosc` do, and a user's own.
LONGER: dict[str, Any] = {
    "episodes": 80,
    "anneal_episodes": 70,
    "batch_size": 64,
    "sampled_together": 1,
    "replay_size": 8_000,
    "learning_rate": 0.004,
    "temperature": 0.05,
}
# These bring a whole group's transitions with each observation of a batch.
BY_VALUES = LONGER | {"batch_size": 32}
BY_POLICY = BY_VALUES | {"temperature": 0.25, "learning_rate": 0.002}
# As the paper states them. docs/configuration.md gives the source of each value.
PRINTED: dict[str, Any] = {
    "num_envs": 1,
    "episodes": 500,
    "anneal_episodes": 500,
    "gru_layers": 2,
    "log_inputs": False,
    "scale_rewards": False,
    "learning_rate": 0.01,
    "learning_rate_decay": 1.0,
    "discount": 0.9,
    "batch_size": 64,
    "sampled_together": 1,
    "replay_size": 10_000,
    "group_size": 1,
}
# From the shipped weights, small steps are enough.
TUNING: dict[str, Any] = {
    "num_envs": 32,
    "episodes": 12,
    "anneal_episodes": 12,
    "learning_rate": 0.0003,
}
OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "ttosc": {},
    "ttosc_printed": PRINTED,
    **dict.fromkeys(("marginal", "ddpg", "pretrained"), LONGER),
    **dict.fromkeys(("vdn", "qmix"), BY_VALUES),
    **dict.fromkeys(("ippo", "mappo"), BY_POLICY),
    **dict.fromkeys(GENERALISTS, TUNING),
}
VARYING = frozenset().union(*OWN_DEFAULTS.values())

"""Training schedules: the defaults for the number of episodes, the batch and the step size.

TTOSC with many environments learns as well from a short schedule. Its environments form groups that
observe the same demand, so one pass of the GRU serves all of a group's transitions. That needs
groups, no downloads, and the data of enough environments. Any other run takes the long schedule, or
its algorithm's variant of that. A value that the user gave always stays.
"""

from typing import Any

LONG = {
    "episodes": 80,
    "anneal_episodes": 70,
    "batch_size": 64,
    "sampled_together": 1,
    "replay_size": 8_000,
    "learning_rate": 0.004,
    "temperature": 0.05,
}
SHORT = {
    "episodes": 24,
    "anneal_episodes": 22,
    "batch_size": 32,
    "sampled_together": 8,
    "replay_size": 2_000,
    "learning_rate": 0.008,
    "temperature": 0.025,
}
# These bring a whole group's transitions with each observation of a batch.
BY_VALUES = LONG | {"batch_size": 32}
BY_POLICY = BY_VALUES | {"temperature": 0.25, "learning_rate": 0.002}
OF_ALGORITHM = {"vdn": BY_VALUES, "qmix": BY_VALUES, "ippo": BY_POLICY, "mappo": BY_POLICY}
# The short one was tuned for these, and is kept to runs that have at least as much.
FEWEST_ENVS, GROUP_SIZE = 256, 8


class Unset:
    """Marks a value that nobody gave. In all else it is that value."""


class _Count(Unset, int):
    pass


class UnsetNumber(Unset, float):
    pass


class UnsetText(Unset, str):
    pass


def unset(name: str, schedule: dict[str, Any] = SHORT) -> Any:
    return (_Count if isinstance(schedule[name], int) else UnsetNumber)(schedule[name])


def given(value: Any) -> Any:
    return type(value).__bases__[1](value) if isinstance(value, Unset) else value


def schedule_for(config: Any) -> dict[str, Any]:
    learner = config.learner
    in_groups = learner.group_size == GROUP_SIZE and learner.temperature > 0
    enough = config.num_envs >= FEWEST_ENVS and config.num_envs % GROUP_SIZE == 0
    fits = learner.batch_size <= SHORT["replay_size"]
    plain = config.algorithm == "ttosc" and not config.dynamics.pull_mbps
    if plain and in_groups and enough and fits:
        return SHORT
    return OF_ALGORITHM.get(config.algorithm, LONG)


def for_devices(config: Any, count: int) -> Any:
    """Each device takes a part of the batch, and the short schedule's is too small for 64."""
    if isinstance(batch := config.learner.batch_size, Unset) and given(batch) < count:
        return config.replace(batch_size=LONG["batch_size"])
    return config


def on_long_schedule(config: Any) -> Any:
    """The config with the long schedule's defaults, if it has those of the short one."""
    if schedule_for(config) is not SHORT:
        return config
    return config.replace(**defaults_in(config, LONG), **defaults_in(config.learner, LONG))


def defaults_in(section: Any, schedule: dict[str, Any]) -> dict[str, Any]:
    """The schedule's value for each setting of `section` that nobody gave."""
    return {n: unset(n, schedule) for n, x in vars(section).items() if isinstance(x, Unset)}

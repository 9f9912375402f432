"""Every setting of a run. Plain Python, so that bad input is refused before JAX loads.

A setting's name is unique across the sections, and is also its flag.
"""

import dataclasses
import typing
from dataclasses import dataclass, field
from typing import Any, Literal

from ttosc_jax.config_dynamics import Dynamics
from ttosc_jax.config_inputs import Files, Log
from ttosc_jax.errors import InputError, check_count, check_number, suggest

Algorithm = Literal["ttosc", "marginal", "ddpg"]
Encoder = Literal["gru", "mlp"]
Selection = Literal["knapsack", "greedy"]
MAX_CELLS, MAX_SERVICES = 2000, 10_000
BASELINES = ("cloud", "random", "greedy", "popularity", "static", "planner", "clairvoyant", "gibbs")
# Popularity for a world with downloads, where it joins every comparison.
KNOWN_BASELINES = (*BASELINES, "hysteresis")


@dataclass(frozen=True)
class Scenario:
    """The network and its demand. Each server or service draws one entry of a list."""

    num_cells: int = 5
    """Cells, each with one edge server. With --trace, the busiest are kept."""
    num_services: int = 20
    """Services. With --trace, the busiest are kept."""
    scenario_seed: int = 0
    """Draws the network, the lasting part of popularity and the held-out demand."""
    slots_per_frame: int = 10
    """Routing decisions between two deployment decisions."""
    frames_per_episode: int = 20
    """Deployment decisions in an episode."""
    service_gb: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5)
    """Sizes of services."""
    task_mbit: tuple[float, ...] = (8.0, 16.0, 24.0, 32.0, 40.0)
    """Sizes of tasks."""
    task_gcycles: tuple[float, ...] = (1.0, 2.0, 3.0, 4.0, 5.0)
    """Work of tasks."""
    storage_gb: tuple[float, ...] = (2.0,)
    """Storage of servers."""
    cpu_ghz: tuple[float, ...] = (50.0,)
    """CPU of servers."""
    cloud_mbps: tuple[float, ...] = (5.0,)
    """Rates from servers to the cloud."""
    link_mbps: tuple[float, float] = (500.0, 1000.0)
    """Lowest and highest rate between servers; 0 0 switches cooperation off."""
    cloud_ghz: float = 10.0
    """The cloud's CPU for each task."""
    users: tuple[int, int] = (10, 50)
    """Fewest and most users of a cell, drawn for each episode."""
    zipf_exponent: float = 1.2
    """How strongly requests favour a cell's top services."""
    shared: float = 0.5
    """The share of popularity that all cells have in common."""
    persistence: float = 0.9
    """The share of popularity that never drifts."""
    drift_correlation: float = 0.9
    """The AR(1) coefficient of the drifting share, from frame to frame."""

    def __post_init__(self) -> None:
        check_count("num_cells", self.num_cells, most=MAX_CELLS)
        check_count("num_services", self.num_services, most=MAX_SERVICES)
        check_count("scenario_seed", self.scenario_seed, least=0)
        check_count("slots_per_frame", self.slots_per_frame, most=10_000)
        check_count("frames_per_episode", self.frames_per_episode, least=2, most=100_000)
        for name in ("service_gb", "task_mbit", "storage_gb"):
            _check_list(self, name)
        for name in ("task_gcycles", "cpu_ghz", "cloud_mbps"):
            _check_list(self, name, positive=True)
        for name in ("link_mbps", "users"):
            _check_list(self, name)
            pair = getattr(self, name)
            if len(pair) != 2 or pair[0] > pair[1]:
                raise InputError(f"{name} must be a lowest and a highest value, got {list(pair)}.")
        check_count("users", self.users[0], least=0)
        check_count("users", self.users[1], most=1_000_000)
        check_number("cloud_ghz", self.cloud_ghz, most=1e12, positive=True)
        check_number("zipf_exponent", self.zipf_exponent, most=100)
        for name in ("shared", "persistence", "drift_correlation"):
            check_number(name, getattr(self, name), most=1)


@dataclass(frozen=True)
class Learner:
    """The agents. Frames and episodes count for each environment, since all move in lockstep."""

    hidden_units: int = 128
    """Units in a GRU layer."""
    gru_layers: int = 1
    """GRU layers in an agent's network."""
    log_inputs: bool = True
    """Feed log(1 + count) to the networks, in place of the count."""
    scale_rewards: bool = True
    """Divide rewards by the slots of a frame and the mean cloud delay."""
    learning_rate: float = 0.004
    """Adam's first step size."""
    learning_rate_decay: float = 0.03
    """The factor by which the step size falls over --anneal-episodes."""
    discount: float = 0.0
    """Gamma of the temporal-difference target (ttosc)."""
    target_period: int = 20
    """Updates between two copies to the target network (ttosc)."""
    batch_size: int = 64
    """Transitions in an agent's update."""
    updates_per_frame: int = 1
    """Updates after each frame, whatever the number of environments."""
    replay_size: int = 8_000
    """Transitions kept, over all environments."""
    epsilon_start: float = 0.5
    """The chance of a random deployment in the first episode (ttosc)."""
    epsilon_end: float = 0.01
    """The chance of a random deployment after --anneal-episodes (ttosc)."""
    temperature: float = 0.05
    """The first scale of the noise on the partial values; it falls to 0 (marginal)."""
    anneal_episodes: int = 70
    """Episodes over which exploration and the step size fall."""
    encoder: Encoder = "gru"
    """What reads the last frame: GRU layers, or dense layers over all of its slots at once."""
    selection: Selection = "knapsack"
    """From values to a deployment: the exact knapsack, or filling by value per gigabyte."""
    double_q: bool = True
    """The online network chooses the target's deployment; otherwise the target network does."""
    router_units: int = 64
    """Units in each of the two hidden layers of the actor and the critic (ddpg)."""
    router_learning_rate: float = 0.01
    """The critic's first step size; the actor's is a quarter of it (ddpg)."""
    router_updates: int = 4
    """Updates of the actor and the critic after each frame (ddpg)."""
    router_noise: float = 0.8
    """The first deviation of the noise on the actor's logits; it falls to a third (ddpg)."""
    warm_start: bool = False
    """Begin with agents that deploy the best fixed plan, and not with random ones."""

    def __post_init__(self) -> None:
        check_count("gru_layers", self.gru_layers, most=16)
        for name in (
            "hidden_units",
            "target_period",
            "batch_size",
            "updates_per_frame",
            "replay_size",
            "anneal_episodes",
            "router_units",
            "router_updates",
        ):
            check_count(name, getattr(self, name))
        for name in ("log_inputs", "scale_rewards", "double_q", "warm_start"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, got {getattr(self, name)!r}.")
        _check_choice("encoder", self.encoder, Encoder)
        _check_choice("selection", self.selection, Selection)
        for name in ("learning_rate", "router_learning_rate"):
            check_number(name, getattr(self, name), most=10, positive=True)
        check_number("router_noise", self.router_noise, most=100)
        check_number("temperature", self.temperature, most=1e6)
        for name in ("learning_rate_decay", "discount", "epsilon_start", "epsilon_end"):
            check_number(name, getattr(self, name), most=1)
        if self.replay_size < self.batch_size:
            raise InputError(
                f"replay_size ({self.replay_size}) must be at least batch_size ({self.batch_size})."
            )


@dataclass(frozen=True)
class Solver:
    """The scheduler, in training and in evaluation."""

    tolerance: float = 1e-3
    """A service's routing stops at this certified gap, relative to its optimum."""
    max_iterations: int = 20_000
    """The cap on iterations; slots that reach it are counted and reported."""

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, most=1, positive=True)
        check_count("max_iterations", self.max_iterations, most=2**30)


@dataclass(frozen=True)
class Evaluation:
    """The comparison on held-out demand."""

    eval_episodes: int = 32
    """Held-out episodes, at most."""
    eval_frames: int | None = None
    """Held-out frames to score, at most. By default all, but fewer on a large network."""
    baselines: tuple[str, ...] = BASELINES[:-1]
    """The policies to compare with; add gibbs for the slowest."""
    planner_rounds: int = 100
    """Deployments that planner and clairvoyant try for each frame."""
    gibbs_rounds: int = 500
    """Deployments that gibbs tries for each frame."""
    bound_steps: int = 100
    """Price updates of the lower bound. Fewer give a looser bound, never a wrong one."""

    def __post_init__(self) -> None:
        for name in ("eval_episodes", "planner_rounds", "gibbs_rounds", "bound_steps"):
            check_count(name, getattr(self, name))
        if self.eval_frames is not None:
            check_count("eval_frames", self.eval_frames)
        if not isinstance(self.baselines, tuple | list):
            raise InputError(f"baselines must be a list of names, got {self.baselines!r}.")
        for name in self.baselines:
            if name not in KNOWN_BASELINES:
                raise InputError(
                    f"Unknown baseline {name!r}. {suggest(str(name), KNOWN_BASELINES)}"
                )
        object.__setattr__(self, "baselines", tuple(dict.fromkeys(self.baselines)))


@dataclass(frozen=True)
class Config:
    """A whole run. Change settings by name: `Config().replace(num_cells=7, discount=0.9)`."""

    algorithm: Algorithm = "ttosc"
    """ttosc is the paper's; marginal trains its agents on marginal gains; ddpg learns to route."""
    num_envs: int = 256
    """Episodes played in parallel."""
    episodes: int = 80
    """Episodes for each environment."""
    seed: int = 0
    """Draws the first weights, the exploration and the training demand."""
    checkpoint_every: int = 20
    """Episodes between checkpoints."""
    scenario: Scenario = field(default_factory=Scenario)
    log: Log = field(default_factory=Log)
    learner: Learner = field(default_factory=Learner)
    solver: Solver = field(default_factory=Solver)
    evaluation: Evaluation = field(default_factory=Evaluation)
    files: Files = field(default_factory=Files)
    dynamics: Dynamics = field(default_factory=Dynamics)

    def __post_init__(self) -> None:
        _check_choice("algorithm", self.algorithm, Algorithm)
        check_count("num_envs", self.num_envs, most=10**15)
        check_count("episodes", self.episodes, most=2**31 // self.scenario.frames_per_episode - 1)
        check_count("checkpoint_every", self.checkpoint_every)
        check_count("seed", self.seed, least=0)

    def replace(self, **settings: Any) -> "Config":
        """A copy with the named settings changed, whichever section holds them."""
        changes: dict[str, dict[str, Any]] = {section: {} for section in ("", *SECTIONS)}
        for name, value in settings.items():
            if name not in SECTION_OF:
                raise InputError(f"Unknown setting {name!r}. {suggest(name, SECTION_OF)}")
            changes[SECTION_OF[name]][name] = _plain(value)
        sections = {s: dataclasses.replace(getattr(self, s), **changes[s]) for s in SECTIONS}
        return dataclasses.replace(self, **changes[""], **sections)

    def settings(self) -> dict[str, Any]:
        """Every setting by name."""
        return {
            name: getattr(getattr(self, section) if section else self, name)
            for name, section in SECTION_OF.items()
        }


SECTIONS: dict[str, Any] = {
    "scenario": Scenario,
    "log": Log,
    "files": Files,
    "dynamics": Dynamics,
    "learner": Learner,
    "solver": Solver,
    "evaluation": Evaluation,
}
SECTION_OF = {
    entry.name: section
    for section, kind in {"": Config, **SECTIONS}.items()
    for entry in dataclasses.fields(kind)
    if entry.name not in SECTIONS
}


def _plain(value: Any) -> Any:
    """Paths and NumPy values as the Python values that a TOML file can hold."""
    if hasattr(value, "__fspath__"):
        return value.__fspath__()
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _check_choice(name: str, value: Any, kind: Any) -> None:
    if value not in (known := typing.get_args(kind)):
        raise InputError(f"Unknown {name} {value!r}. {suggest(str(value), known)}")


def _check_list(scenario: Scenario, name: str, *, positive: bool = False) -> None:
    """Check a list of numbers and keep it as a tuple. A lone number is a list of one."""
    values = getattr(scenario, name)
    values = tuple(values) if isinstance(values, list | tuple) else (values,)
    if not values:
        raise InputError(f"{name} must list at least one number.")
    for value in values:
        check_number(name, value, most=1e12, positive=positive)
    object.__setattr__(scenario, name, values)

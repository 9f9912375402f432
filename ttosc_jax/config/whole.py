"""Every setting of a run. A setting's name is unique across the sections, and is also its flag."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

from ttosc_jax.config.algorithms import OWN_DEFAULTS, VARYING
from ttosc_jax.config.costs import Costs
from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.evaluation import Evaluation, Solver
from ttosc_jax.config.inputs import Files, Log
from ttosc_jax.config.learner import LearnerSettings
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.config.section import Section, setting
from ttosc_jax.core.errors import InputError, check_choice, check_count, check_type

Algorithm: Any = Literal[*ALGORITHMS]

# In the constructor, None stands for the algorithm's default. These are those of `ttosc`.
USUAL: dict[str, Any] = {"num_envs": 256, "episodes": 24} | vars(LearnerSettings())


@dataclass(frozen=True)
class Config(Section):
    """All settings of a run, immutable and grouped in sections.

    Change them by name, in any section: `Config().replace(num_cells=7, discount=0.9)`. Read them
    from their section: `config.scenario.num_cells`. A bad value raises a `ValueError`.
    Choosing an `algorithm` also chooses its defaults, for the settings that were not given.
    """

    algorithm: Algorithm = "ttosc"
    """The learner: ttosc, ttosc_printed (the paper's), marginal, pretrained, or a baseline."""
    num_envs: int = setting(None, most=10**15)
    """Episodes played in parallel."""
    episodes: int = setting(None)
    """Training episodes that each environment plays."""
    seed: int = setting(0, least=0)
    """The random seed of the first weights, the exploration and the training demand."""
    checkpoint_every: int = 20
    """Episodes between checkpoints."""
    scenario: Scenario = field(default_factory=Scenario)
    log: Log = field(default_factory=Log)
    learner: LearnerSettings = field(default=None)  # type: ignore[assignment]
    solver: Solver = field(default_factory=Solver)
    evaluation: Evaluation = field(default_factory=Evaluation)
    files: Files = field(default_factory=Files)
    dynamics: Dynamics = field(default_factory=Dynamics)
    costs: Costs = field(default_factory=Costs)

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        defaults = USUAL | OWN_DEFAULTS[self.algorithm]
        defaults["learner"] = LearnerSettings(**{n: defaults[n] for n in settings_of("learner")})
        missing = [name for name in ("num_envs", "episodes", "learner") if vars(self)[name] is None]
        vars(self).update({name: defaults[name] for name in missing})
        super().__post_init__()
        usual = {f.name: f.default for kind in SECTIONS.values() for f in dataclasses.fields(kind)}
        vars(self)["_given"] = frozenset(
            name
            for name, value in self.settings().items()
            if (
                not {name, SECTION_OF[name]} & {*missing}
                if name in VARYING
                else value != usual.get(name)
            )
        )
        learner = self.learner
        if learner.replay_size < learner.batch_size:
            raise InputError(
                f"replay_size ({learner.replay_size}) must be at least batch_size "
                f"({learner.batch_size})."
            )
        check_count("episodes", self.episodes, most=2**31 // self.scenario.frames_per_episode - 1)

    def replace(self, **settings: Any) -> "Config":
        """Return a copy with the named `settings` changed, whichever section holds them."""
        changes: dict[str, dict[str, Any]] = {section: {} for section in ("", *SECTIONS)}
        for name in settings:
            check_choice("setting", name, SECTION_OF)
        algorithm, given = settings.get("algorithm", self.algorithm), _given(self) | {*settings}
        check_choice("algorithm", algorithm, ALGORITHMS)
        defaults = USUAL | OWN_DEFAULTS[algorithm]
        for name, value in ({name: defaults[name] for name in VARYING - given} | settings).items():
            changes[SECTION_OF[name]][name] = _plain(value)
        sections = {s: dataclasses.replace(getattr(self, s), **changes[s]) for s in SECTIONS}
        changed = dataclasses.replace(self, **changes[""], **sections)
        vars(changed)["_given"] = given
        return changed

    def settings(self) -> dict[str, Any]:
        """Return every setting by name, as one flat dictionary that `replace` accepts."""
        return {
            name: getattr(getattr(self, section) if section else self, name)
            for name, section in SECTION_OF.items()
        }


SECTIONS: dict[str, Any] = {
    entry.name: entry.type
    for entry in dataclasses.fields(Config)
    if dataclasses.is_dataclass(entry.type)
}
SECTION_OF = {
    entry.name: section
    for section, kind in {"": Config, **SECTIONS}.items()
    for entry in dataclasses.fields(kind)
    if entry.name not in SECTIONS
}


def _given(config: Config) -> frozenset[str]:
    return vars(config)["_given"]


def is_given(config: Config, name: str) -> bool:
    """Whether the user chose this setting, even if only to name its default."""
    return name in _given(config)


def config_or_default(config: Config | None) -> Config:
    if config is not None:
        check_type("config", config, Config)
    return config or Config()


def learner_settings(config: Config) -> LearnerSettings:
    """With the algorithm's default where the config leaves a value open."""
    if config.learner.set_aside is not None:
        return config.learner
    return dataclasses.replace(config.learner, set_aside=0.05 * (config.algorithm == "ddpg"))


def operating_defaults(source: Any) -> dict[str, Any]:
    """`plan` and `control` route by "auto", unless `source` is a config that names a method."""
    chosen = isinstance(source, Config) and is_given(source, "routing")
    return {} if chosen else {"routing": "auto"}


def settings_of(*sections: str) -> list[str]:
    return [name for name, section in SECTION_OF.items() if section in sections]


def _plain(value: Any) -> Any:
    """Paths and NumPy values as the Python values that a TOML file can hold."""
    if hasattr(value, "__fspath__"):
        return value.__fspath__()
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value

"""The sections for the scheduler and for the comparison of policies."""

import re
from dataclasses import dataclass
from typing import Literal

from ttosc_jax.config.registry import POLICIES
from ttosc_jax.config.section import Section, setting
from ttosc_jax.core.errors import InputError

BASELINES = ("cloud", "random", "greedy", "popularity", "static", "planner", "clairvoyant")
Method = Literal["projected_gradient", "auto"]


@dataclass(frozen=True)
class Solver(Section):
    """How tasks are routed. Searches for a deployment share these limits, but route by auto."""

    tolerance: float = setting(1e-3, most=1, positive=True)
    """Routing stops once its delay is proved to be within this share of the optimum."""
    max_iterations: int = setting(20_000, most=2**30)
    """The most iterations of the routing solver. Slots that reach it are reported."""
    routing: Method = "projected_gradient"
    """The routing method. auto tries closed forms first, and is what plan and control take."""


@dataclass(frozen=True)
class Evaluation(Section):
    """The comparison on unseen demand."""

    eval_episodes: int = 32
    """Episodes to score, at most."""
    eval_frames: int | None = None
    """Frames to score, at most. By default all, but fewer on a large network."""
    baselines: tuple[str, ...] = setting(BASELINES, choices=POLICIES)
    """The policies to compare with; add gibbs for the slowest."""
    planner_rounds: int = 100
    """Deployments that planner, last_frame and clairvoyant try for each frame."""
    gibbs_rounds: int = 500
    """Deployments that gibbs tries for each frame."""
    bound_steps: int = 100
    """Iterations of the lower bound on delay. Fewer give a looser bound, never a wrong one."""
    split: Literal["held_out", "validation"] = "held_out"
    """The demand to score. Choose settings on validation, and report on held_out."""
    compare: bool = True
    """Also score the baselines and the lower bound. Without it, only Popularity is scored."""
    eval_networks: tuple[str, ...] = ()
    """Also score an unseen network of each of these sizes, as cells x services: 5x20 8x30."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "baselines", tuple(dict.fromkeys(self.baselines)))
        for text in self.eval_networks:
            network_size(text)


def network_size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([1-9][0-9]{0,8}) ?x ?([1-9][0-9]{0,8})", text)):
        raise InputError(f"eval_networks must list cells x services, as in 8x30, got {text!r}.")
    return int(found[1]), int(found[2])

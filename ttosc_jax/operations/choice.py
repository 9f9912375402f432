"""Which policy makes the plan. Validation frames settle it, so the back-test stays unseen."""

import warnings
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.policies.interface import Context, named_policy
from ttosc_jax.reports.advice import time_text
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import dispensable, out_of_time, share_of_time
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.threads import in_threads

# The first is taken unless another is clearly better.
CANDIDATES = ("planner", "pretrained", "static", "last_frame")
# Above so many sites x services a search takes about a minute, and only one policy is played.
VAST_PAIRS = 250_000
# The share of a time limit that the choice may take.
CHOOSING = 0.3


def is_vast(world: World) -> bool:
    return world.network.num_cells * world.network.num_services > VAST_PAIRS


def choose_policy(world: World, context: Context, progress: Progress) -> dict[str, Any]:
    """The `policy`, `why`, and each candidate's `validation_delay_s`."""
    usual = CANDIDATES[0]

    def default(reason: str) -> dict[str, Any]:
        why = f"{usual} is the default: {reason}."
        return {"policy": usual, "why": why, "validation_delay_s": {}}

    if is_vast(world):
        return default("the network is too large to compare policies")
    try:
        earlier = world.changed(split="validation")
        with warnings.catch_warnings():  # that is for the back-test to say
            warnings.filterwarnings("ignore", "No outage of")
            trial = trial_of(earlier, context)
    except InputError:
        trial = None
    if trial is None or len(trial.demand) < 2:  # one episode gives no interval
        return default("the validation demand is too short to compare policies")
    context = context_of(earlier, context.present) if world.log else context

    def play(name: str) -> Any:
        with dispensable():
            out_of_time()
            progress.stage(f"Trying {name} on validation demand")
            return trial.play(name, named_policy(name, context)).objective_s

    # So that one thread compiles the search while another compiles the forecast.
    order = sorted(CANDIDATES, key=lambda name: name != "static")
    with share_of_time(CHOOSING):
        delays = dict(zip(order, in_threads(play, order), strict=True))
        if any(x is None for x in delays.values()):
            out_of_time(what="the choice among policies")
            return default("there was no time to compare policies")
    means = {name: float(delays[name].mean()) for name in CANDIDATES}
    leads = {name: delays[usual] - delays[name] for name in CANDIDATES[1:]}
    clear = [name for name, lead in leads.items() if lead.mean() > (half_width(lead) or 0)]
    chosen = min(clear, key=means.__getitem__, default=usual)
    verdict = f"it beats {usual}" if clear else "no other policy beats it"
    listed = ", ".join(f"{name} {time_text(means[chosen])(x)}" for name, x in means.items())
    why = (
        f"{chosen} decides, since {verdict} by more than the 95 % interval on "
        f"{trial.demand[:, 1:, 0, 0, 0].size} validation frames: {listed}."
    )
    if world.config.evaluation.split == "validation":
        why += " The back-test scores those same frames."
    return {"policy": chosen, "why": why, "validation_delay_s": means}

"""The weights that a run of the forecaster leaves for use."""

from pathlib import Path
from typing import Any

import jax

from ttosc_jax.policies.forecast import weights
from ttosc_jax.policies.forecasting import Pretrained
from ttosc_jax.runs.assembly import context_of, training_world, trial_of
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.progress import Progress


def keep_weights(
    path: Path, world: World, trained: Any, progress: Progress
) -> tuple[Any, dict[str, Any]]:
    """On a log, the shipped ones stay unless validation improves. Gives them, and the evidence."""
    facts = {}
    if world.log:
        progress.stage("Comparing with the shipped weights")
        world = training_world(world)
        context = context_of(world)
        trial = trial_of(world, context)
        tuned_s, shipped_s = (
            float(trial.play("pretrained", Pretrained(context, candidate)).objective_s.mean())
            for candidate in (trained, weights.shipped())
        )
        kept = "tuned" if tuned_s < shipped_s else "shipped"
        trained = trained if kept == "tuned" else weights.shipped()
        facts["fine_tuning"] = {"kept": kept, "tuned_s": tuned_s, "shipped_s": shipped_s}
        progress.note(
            f"On validation demand the tuned weights have {tuned_s:.3f} s and the shipped ones "
            f"{shipped_s:.3f} s, so the {kept} ones are kept."
        )
    weights.write_weights(path / weights.NAME, jax.device_get(trained))
    return trained, facts

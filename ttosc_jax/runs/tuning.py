"""The weights that a run leaves for use on any network."""

from pathlib import Path
from typing import Any

import jax

from ttosc_jax.core.train import Algorithm
from ttosc_jax.policies import weights
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.progress import Progress


def keep_weights(
    path: Path, world: World, algorithm: Algorithm, trained: Any, progress: Progress
) -> tuple[Any, dict[str, Any]]:
    """The shipped ones stay unless validation improves on them. Gives them, and the evidence."""
    facts, name = {}, algorithm.shipped_as
    if algorithm.tunes(bool(world.log), world.config.learner.pretrain):
        progress.stage("Comparing with the shipped weights")
        world = world.changed(split="validation")
        context = context_of(world)
        trial = trial_of(world, context)
        tuned_s, shipped_s = (
            float(trial.play(name, algorithm.policy(context, candidate, None)).objective_s.mean())
            for candidate in (trained, weights.shipped(name))
        )
        kept = "tuned" if tuned_s < shipped_s else "shipped"
        trained = trained if kept == "tuned" else weights.shipped(name)
        facts["fine_tuning"] = {"kept": kept, "tuned_s": tuned_s, "shipped_s": shipped_s}
        progress.note(
            f"On validation demand the tuned weights have {tuned_s:.3f} s and the shipped ones "
            f"{shipped_s:.3f} s, so the {kept} ones are kept."
        )
    weights.write_weights(weights.file_of(path, name), jax.device_get(trained))
    return trained, facts

"""What the report of a plan and the report of a run have in common."""

from typing import Any

from ttosc_jax.experiments.breakdown import breakdown
from ttosc_jax.experiments.held_out import HeldOut, Played
from ttosc_jax.policies.interface import Policy
from ttosc_jax.runs.folder import network_document


def findings(
    held_out: HeldOut, name: str, policy: Policy, played: Played, results: dict[str, Any]
) -> dict[str, Any]:
    trace = held_out.world.trace
    return {
        "policy": name,
        "back_test": results,
        "breakdown": breakdown(held_out, policy, played.deployments),
        "network": network_document(held_out.world),
        "dynamic": held_out.world.config.dynamics.changes_the_model,
        "log": trace and {"requests": int(trace.counts.sum()), "dropped": trace.dropped},
    }

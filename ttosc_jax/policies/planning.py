"""Central policies that search the exact objective on demand that they have seen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ttosc_jax.planning.placement.gibbs import gibbs_plans
from ttosc_jax.policies.interface import Policy, View


class Static(Policy):
    sees, effort = "training demand", 1
    keeps_rules = True

    def recall(self, past: Callable[[], np.ndarray]) -> None:
        """The plan is searched now, since `step` may run under `jit`."""
        _ = self._context.fixed_plan

    def decide(self, view: View) -> Any:
        return np.broadcast_to(self._context.fixed_plan, view.deployment.shape)


class LastFrame(Static):
    sees, effort = "all cells' last frame", 3

    def decide(self, view: View) -> Any:
        context, starts = self._context, [super().decide(view)]
        if context.downloads or context.pays_for_pulls:
            # A second search starts from the present deployment.
            starts.insert(0, view.deployment_or(context.fixed_plan))
        worth = context.downloads and context.downloads.worth(view.images())
        return context.search(view, view.frames, starts, context.effort.planner_rounds, worth, None)


class Clairvoyant(LastFrame):
    sees, clairvoyant = "THE COMING FRAME", True


class Gibbs(Static):
    """The chain runs on from its last deployment, and begins at the fixed plan."""

    sees, effort = LastFrame.sees, 5
    keeps_rules = False

    def decide(self, view: View) -> Any:
        context, starts = self._context, view.deployment_or(self._context.fixed_plan)
        rounds, pulls = context.effort.gibbs_rounds, context.pulls(view)
        given = (context.storage, view.frames, starts, view.key, rounds, pulls)
        return gibbs_plans(context.system.unpooled, *given)

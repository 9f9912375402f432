"""Joules and money beside the delay, and the objective that weighs all three."""

from typing import Any

import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.model.charges import Meters


class Accounts:
    """Collects what one policy spends, frame by frame."""

    def __init__(self, meters: Meters) -> None:
        self._meters, self._open, self._frames = meters, list[np.ndarray](), list[np.ndarray]()

    def add(self, routed: Routed) -> None:
        network, flows = routed.system.network, routed.flows
        server = np.minimum(flows.node, network.num_cells - 1)
        mbit = network.task_mbit[flows.service] * (flows.node != flows.origin)
        each = [routed.delay_s(flows)]
        for charges in self._meters[:2]:
            at_edge = charges.gcycle[server] * network.task_gcycles[flows.service]
            run = np.where(flows.node == server, at_edge, charges.cloud_task[flows.service])
            each.append(run + charges.moved_mbit * mbit)
        slots = len(routed.demand)
        self._open.append(np.stack([np.bincount(flows.slot, x * flows.tasks, slots) for x in each]))

    def end_frame(self, deployment: np.ndarray, pulled_gb: np.ndarray) -> None:
        """For [E, M, J] and [E]. The frame's slots share the cost of its pulls."""
        spent, self._open = np.concatenate(self._open, 1).reshape(3, len(deployment), -1), []
        for amount, charges in zip(spent[1:], self._meters[:2], strict=True):
            amount += charges.fixed(deployment, pulled_gb / amount.shape[1])[:, None]
        self._frames.append(spent)

    def summary(self, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The delay and the objective of each episode, and the rest. `tasks` is [E, frames, K]."""
        meters, spent = self._meters, np.stack(self._frames, 2)
        delay_s, joules, money = per_task(spent, tasks).sum((2, 3)) / (tasks > 0).sum((1, 2))
        objective_s = delay_s + meters.seconds_a_joule * joules + meters.seconds_a_coin * money
        facts = {
            "objective_s": objective_s.mean(),
            "joules_per_task": joules.mean(),
            "cost_per_task": money.mean(),
            "watts": spent[1].mean() / meters.slot_s,
            "cost_per_hour": spent[2].mean() / meters.slot_s * 3600,
        }
        return delay_s, objective_s, {name: float(value) for name, value in facts.items()}

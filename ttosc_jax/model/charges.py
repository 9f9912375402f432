"""Energy and money. Each is a list of charges, and so is their weighted sum in seconds."""

from typing import Any, NamedTuple

import numpy as np

MBIT_A_GB = 8000


class Charges(NamedTuple):
    """In joules, in money or in seconds. None is negative."""

    moved_mbit: Any  # of a task that leaves its cell, also for the cloud
    gcycle: Any  # [M] run at each server
    cloud_task: Any  # [J]
    replica: Any  # [M] for a slot
    idle: Any  # for a slot, whatever happens
    pulled_gb: Any

    @property
    def are_free(self) -> bool:
        return not any(map(np.any, self))

    def fixed(self, deployment: Any, pulled_gb: Any) -> Any:
        """[...] what a slot costs before any task, for `deployment` [..., M, J]."""
        held = (deployment.sum(-1) * self.replica).sum(-1)
        return self.idle + held + self.pulled_gb * pulled_gb


class Meters(NamedTuple):
    """What results report beside the delay."""

    joules: Charges
    money: Charges
    slot_s: Any
    seconds_a_joule: Any
    seconds_a_coin: Any

    @property
    def weighted(self) -> Charges | None:
        """What the objective adds to the delay."""
        if not (self.seconds_a_joule or self.seconds_a_coin):
            return None
        pairs = zip(self.joules, self.money, strict=True)
        return Charges(*(self.seconds_a_joule * a + self.seconds_a_coin * b for a, b in pairs))

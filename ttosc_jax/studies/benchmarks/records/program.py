"""The standard integer program of both benchmarks, for HiGHS.

A binary says whether a pair is deployed. Each way by which a request may be served has a share
from 0 to 1, which needs its pair. The shares of a request add up to 1, or to at most 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_array, coo_array, eye_array


class Program(NamedTuple):
    request: np.ndarray  # [W] of each way
    server: np.ndarray  # [W]
    service: np.ndarray  # [W]
    cost: np.ndarray  # [W]
    all_served: bool
    # A pair takes `size` [J] of the room `budget` [M] of its server, which has that `room`.
    size: np.ndarray
    budget: np.ndarray
    room: np.ndarray

    def solve(self, limit_s: float) -> tuple[np.ndarray | None, bool]:
        """The best deployment [M, J] that was found, and whether it is proved to be optimal."""
        held = np.zeros((len(self.budget), len(self.size)), bool)
        if not (ways := len(self.cost)):
            return held, True
        pairs, pair = np.unique(self.server * len(self.size) + self.service, return_inverse=True)
        (server, service), each = np.divmod(pairs, len(self.size)), np.arange(ways)
        served = coo_array((np.ones(ways), (np.unique(self.request, return_inverse=True)[1], each)))
        needs = coo_array((-np.ones(ways), (each, pair)))
        at = (self.budget[server], np.arange(len(pairs)))
        takes = coo_array((self.size[service], at), (len(self.room), len(pairs)))
        ones = np.ones(served.shape[0])
        result = milp(
            np.r_[np.zeros(len(pairs)), self.cost],
            integrality=np.arange(len(pairs) + ways) < len(pairs),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(
                block_array([[None, served], [needs, eye_array(ways)], [takes, None]]),
                np.r_[ones * self.all_served, np.full(ways + len(self.room), -np.inf)],
                np.r_[ones, np.zeros(ways), self.room],
            ),
            options={"time_limit": limit_s, "mip_rel_gap": 0},
        )
        if result.x is None:
            return None, False
        held[server, service] = result.x[: len(pairs)] > 0.5
        return held, result.status == 0

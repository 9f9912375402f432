"""What the loss of each site would cost."""

from typing import Any

import jax
import numpy as np

from ttosc_jax.core.objective import slot_weights
from ttosc_jax.core.shares import Shares
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.planning.placement.best_response.estimates import estimated_gains
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# Origins that all losses together may route again. Beyond it they share fewer slots.
MOST_ORIGINS = 2**16
# Entries of demand that are routed at once.
BATCH_ENTRIES = 2**23


def site_losses(world: World, routed: Routed) -> dict[str, Any]:
    """The delay of the `routed` frame with each site down. Only its services are routed anew.

    If even one slot would take too long, the losses are estimated from one routing.
    """
    system, held, frame = routed.system.uncharged, routed.serving[0], routed.demand
    busy, origins = np.flatnonzero(frame.any((1, 2))), ((frame > 0).sum(1) @ held.sum(0)).max()
    if origins > MOST_ORIGINS or out_of_time(origins > MOST_ORIGINS / 16, "exact losses of sites"):
        flows = routed.flows
        all_up_s = float(slot_weights(frame)[flows.slot] @ (flows.tasks * routed.delay_s(flows)))
        gains = estimated_gains(system, np.asarray(held), frame)
        added_s, estimated = (np.asarray(gains.direct).clip(0) * held).sum(1, dtype=float), True
    else:
        busy = busy[-(MOST_ORIGINS // max(origins, 1)) :]
        shares = jax.tree.map(lambda x: x[0], routed.shares)
        (all_up_s, added_s), estimated = _routed_anew(world, held, shares, frame[busy]), False
    losses = dict(zip(world.cells, (all_up_s + added_s).tolist(), strict=True))
    return {"slots": len(busy), "all_up_s": all_up_s, "without_s": losses, "estimated": estimated}


def _routed_anew(
    world: World, held: np.ndarray, shares: Shares | None, slots: np.ndarray
) -> tuple[float, np.ndarray]:
    env, (count, cells, services), weights = world.env, slots.shape, slot_weights(slots)
    if not count:
        return 0.0, np.zeros(cells)

    def delay_s(deployments: np.ndarray, touched: np.ndarray) -> np.ndarray:
        """[N, J] each service's part of the mean delay."""
        demand = (slots[None] * touched[:, None, None]).reshape(-1, cells, services)
        split = jax.tree.map(lambda x: np.broadcast_to(x, demand.shape), shares)
        cost = route_slots(env.system.uncharged, deployments.repeat(count, 0), demand, split).cost
        return weights @ cost.reshape(-1, count, services).astype(float)

    all_up_s, added_s = delay_s(held[None], np.ones((1, services), bool))[0], []
    for lost in np.array_split(
        np.arange(cells), min(cells, -(-cells * slots.size // BATCH_ENTRIES))
    ):
        without = held & (np.arange(cells) != lost[:, None])[..., None]
        added_s.append(((delay_s(without, held[lost]) - all_up_s) * held[lost]).sum(1))
    return float(all_up_s.sum()), np.concatenate(added_s)

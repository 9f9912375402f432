"""The meters of energy and money, from their settings."""

from collections.abc import Mapping, Sequence

import numpy as np

from ttosc_jax.config.costs import Costs
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.system import System
from ttosc_jax.dynamics.draws import draw_each
from ttosc_jax.model.charges import MBIT_A_GB, Charges, Meters


def meters_for(
    costs: Costs,
    scenario: Scenario,
    slot_s: float,
    network: Network,
    listed: Mapping[str, np.ndarray],
) -> Meters | None:
    """None without any watts or price. What the tables `listed` replaces the settings."""
    cells, services = network.num_cells, network.num_services

    def each(name: str, options: Sequence[float], count: int) -> np.ndarray:
        return listed[name] if name in listed else draw_each(scenario, name, options, count)

    idle_w = each("idle_w", costs.idle_w, cells)
    busy_w = (
        each("busy_w", costs.busy_w or (), cells) if costs.busy_w or "busy_w" in listed else idle_w
    )
    for site in np.flatnonzero(busy_w < idle_w)[:1]:
        raise InputError(
            f"Site number {site + 1} has a busy_w of {busy_w[site]:g}, below its idle_w of "
            f"{idle_w[site]:g}."
        )
    joules = Charges(
        moved_mbit=0.0,
        gcycle=(busy_w - idle_w) / network.cpu_ghz,
        cloud_task=costs.cloud_w * System(network).cloud_work_s,
        replica=np.zeros(cells),
        idle=float(idle_w.sum() * slot_s),
        pulled_gb=0.0,
    )
    money = Charges(
        moved_mbit=costs.moved_gb_price / MBIT_A_GB,
        gcycle=np.zeros(cells),
        cloud_task=each("cloud_task_price", costs.cloud_task_price, services),
        replica=each("replica_hour_price", costs.replica_hour_price, cells) * slot_s / 3600,
        idle=0.0,
        pulled_gb=float(costs.pulled_gb_price),
    )
    for weight, charges, flag in (
        ("energy_weight", joules, "--busy-w"),
        ("money_weight", money, "--cloud-task-price"),
    ):
        if getattr(costs, weight) and charges.are_free:
            raise InputError(f"{weight} has nothing to weigh. Give a setting such as {flag}.")
    if joules.are_free and money.are_free:
        return None
    return Meters(
        joules, money, float(slot_s), float(costs.energy_weight), float(costs.money_weight)
    )

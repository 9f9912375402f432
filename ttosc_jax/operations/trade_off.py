"""Plans for rising weights on money or energy, which trace its trade against delay."""

from collections.abc import Callable
from typing import Any

from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# Each with its weight among the settings, and its amount in a policy's results.
AGAINST = {
    "cost": ("money_weight", "cost_per_task"),
    "energy": ("energy_weight", "joules_per_task"),
}
# Weights, as the share of the delay that they would add to the fastest plan.
LADDER = (0.1, 0.3, 1, 2, 5, 15)
KEPT = ("delay_s", "ci95_s", "cost_per_hour", "watts", "cost_per_task", "joules_per_task")


def chosen_axis(world: World, against: Any) -> str:
    """`True` is cost if there are prices, and else energy."""
    meters = world.env.meters
    priced = {"cost": meters and meters.money, "energy": meters and meters.joules}
    priced = {name: x for name, x in priced.items() if x and not x._replace(idle=0).are_free}
    name = next(iter(priced), "cost") if against is True else against
    check_choice("trade_off", name, AGAINST)
    if name not in priced:
        needed = (
            "a price, such as --cloud-task-price" if name == "cost" else "--busy-w or --cloud-w"
        )
        raise InputError(f"No plan changes the {name}, so there is no trade-off. Give {needed}.")
    return name


def traded_off(
    world: World,
    against: str,
    main: dict[str, Any],
    plan_for: Callable[[World, str], dict[str, Any]],
) -> dict[str, Any]:
    """`plan_for` makes and stores the plan of a world, under a folder's name."""
    (setting, amount), points = AGAINST[against], list[dict[str, Any]]()

    def add(weight: float) -> dict[str, Any]:
        folder = f"trade_off/{len(points)}"
        plan = plan_for(world.changed(**{setting: weight}), folder)
        rows = plan["back_test"]["policies"]
        kept = {name: rows[plan["policy"]][name] for name in (*KEPT, "above_bound")}
        replicas = sum(map(len, plan["deployment"].values()))
        points.append({"weight": weight, "folder": folder, "replicas": replicas} | kept)
        return rows

    rows = add(0.0)
    # Idle servers use the same in any plan, and a plan that spends nothing gives no scale.
    idle = main["back_test"]["idle_joules_per_task"] * (against == "energy")
    spent = rows[main["policy"]][amount] - idle
    spent = spent if spent > 1e-6 * idle else max(row[amount] for row in rows.values()) - idle
    for share in LADDER if spent > 1e-6 * idle else ():
        if out_of_time(what="some points of the trade-off"):
            break
        add(float(f"{share * points[0]['delay_s'] / spent:.3g}"))
    today = rows.get("today") and {name: rows["today"][name] for name in KEPT}
    return {"against": against, "setting": setting, "points": points, "today": today}

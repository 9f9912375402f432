"""The section of the config for queues, shares, energy and money. All of it is off by default."""

from dataclasses import dataclass
from typing import Literal

from ttosc_jax.config.section import Section, setting
from ttosc_jax.core.errors import InputError

MOST_WATTS, MOST_PRICE = 1e8, 1e9


@dataclass(frozen=True)
class Costs(Section):
    """Queues, shares, energy and money. Prices are in any one currency."""

    delay_model: Literal["paper", "queue"] = "paper"
    """The delay at a server: the paper's, or a queue. Sites with cores default to queue."""
    cpu_split: Literal["equal", "best", "shared"] = "equal"
    """How a server divides its CPU: equally, for the least delay, or not. With cores, shared."""
    link_split: Literal["equal", "best", "shared"] = "equal"
    """How a server divides its incoming links, likewise. With cores, they are shared."""
    idle_w: tuple[float, ...] = setting((0.0,), most=MOST_WATTS)
    """Watts of an idle server. Each server draws one entry of the list."""
    busy_w: tuple[float, ...] | None = setting(None, most=MOST_WATTS)
    """Watts of fully busy servers, by default those of idle ones."""
    cloud_w: float = setting(0.0, most=MOST_WATTS)
    """Watts of a task while it runs in the cloud."""
    cloud_task_price: tuple[float, ...] = setting((0.0,), most=MOST_PRICE)
    """Prices of a task in the cloud. Each service draws one entry."""
    moved_gb_price: float = setting(0.0, most=MOST_PRICE)
    """The price of a GB of tasks that leaves its cell, also for the cloud."""
    pulled_gb_price: float = setting(0.0, most=MOST_PRICE)
    """The price of a GB of images that a server pulls."""
    replica_hour_price: tuple[float, ...] = setting((0.0,), most=MOST_PRICE)
    """Prices of an hour of one service on a server. Each server draws one entry."""
    energy_weight: float = setting(0.0, most=1e9)
    """The seconds of one task's delay that a joule is worth, in the objective."""
    money_weight: float = setting(0.0, most=1e12)
    """The seconds of one task's delay that a unit of money is worth, in the objective."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.busy_w and min(self.busy_w) < max(self.idle_w):
            raise InputError(
                f"busy_w ({min(self.busy_w):g}) must be at least idle_w ({max(self.idle_w):g})."
            )

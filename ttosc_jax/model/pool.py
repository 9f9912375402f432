"""Resources that all services share: a site's cores, each link, and the cloud's capacity."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import gammaincc, gammaln

from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.core.shares import Split
from ttosc_jax.core.system import System

# A queue that is fuller than this does not settle within a slot, and counts as overloaded.
KNEE = 0.99


@dataclasses.dataclass(frozen=True)
class Pool:
    """Each is a processor-sharing queue, but the cloud, which only has a limit."""

    slot_s: float
    shares_cores: bool = True  # otherwise each replica is fenced into its share of them
    cloud_capacity: float | None = None  # requests a second
    targets_s: tuple[float, ...] | None = None  # for the 95th percentile; infinite for none
    urgency: tuple[float, ...] | None = None  # factors on the tolls for missing those
    # Where ways take several hops: which links [M * M, L] each takes, and their rates [L].
    hops: Any = dataclasses.field(default=None, compare=False, repr=False)
    hops_digest: str = ""


def split_by(system: System, cpu_split: str, link_split: str = "equal", **more: Any) -> System:
    """By the names of the settings. Shared cores imply shared links. `more` is for the `Pool`."""
    check_choice("cpu_split", cpu_split, ("equal", "best", "shared"))
    if "shared" not in (cpu_split, link_split):
        return system._replace(split=Split(cpu_split == "best", link_split == "best"))
    if not (slot_s := system.checked.slot_seconds):
        raise InputError(
            "Shared cores and links are queues, so they need delay_model queue, or a QueueModel."
        )
    pool = Pool(slot_s, cpu_split == "shared", **more)
    return system._replace(split=Split(cpu_split == "best", pool=pool))


def waiting(used: np.ndarray, servers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The requests present beyond those that an idle system would hold, and two derivatives.

    That is `a C(c, a) / (c - a)` for the offered load `a = c * used`, with Erlang's C formula in
    its form for any c from 1. Past the knee, it goes on as a parabola.
    """
    u = used.clip(1e-9, KNEE)
    idle = 1 - u
    value, slope, curve = u * u / idle, u * (1 + idle) / idle**2, 2 / idle**3
    if (many := np.flatnonzero(servers > 1)).size:
        value[many], slope[many], curve[many] = _erlang(u[many], servers[many])
    over = (used - KNEE).clip(0)
    return value + over * (slope + over * curve / 2), slope + over * curve, curve


def _erlang(used: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Through Erlang's B formula, and the derivatives of logarithms by the load."""
    a = c * used
    b = np.exp(c * np.log(a) - a - gammaln(c + 1)) / gammaincc(c + 1, a)
    log_b1 = c / a - 1 + b
    b1 = b * log_b1
    log_b2 = b1 - c / a**2
    below = c - a + a * b
    below1 = (b + a * b1 - 1) / below
    below2 = (2 * b1 + a * b * (log_b1**2 + log_b2)) / below
    value = a * c * b / (below * (c - a))
    log1 = 1 / a + log_b1 - below1 + 1 / (c - a)
    log2 = log_b2 - 1 / a**2 - below2 + below1**2 + 1 / (c - a) ** 2
    return value, c * value * log1, c * c * value * (log1**2 + log2)

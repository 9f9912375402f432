"""The paper's delay at a server."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.cost import Checked, CostModel


class PaperModel(CostModel):
    """The paper's delay at a server, from equation (4): each task waits for the whole load.

    The other methods are closed forms, for speed. A subclass with its own `busy_s` drops them.
    """

    def busy_s(self, load: Any, speed: Any) -> Any:
        """The seconds that `load` tasks spend at `speed` tasks a second: `load**2 / speed`."""
        return load * load / speed

    def marginal_s(self, load: Any, speed: Any) -> Array:
        return 2 / speed * load

    def load_at(self, price_s: Any, speed: Any, most: Any, slope: Any = 0) -> Array:
        load = price_s * speed / (2 + slope * speed)
        return jnp.where(load < most, jnp.where(load > 0, load, 0), most)

    def surplus_s(self, price_s: Any, speed: Any, most: Any) -> Array:
        return price_s * price_s * speed / 4

    def fixed_curvature(self, speed: Any) -> Array:
        return 2 / speed


PAPER = Checked(PaperModel(), PaperModel, "null")

"""A cost model on NumPy arrays of any length."""

import functools
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.cost import Checked
from ttosc_jax.core.paper import PAPER

# Compiled calls take arrays of this length, times a power of 8.
SHORTEST = 512


class Curves:
    """The methods of `CostModel`. The paper's model needs no compiled call."""

    def __init__(self, checked: Checked) -> None:
        self._checked, self._plain = checked, checked == PAPER

    def busy_s(self, load: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return load * load / speed if self._plain else self._call("busy_s", load, speed)

    def marginal_s(self, load: np.ndarray, speed: np.ndarray) -> np.ndarray:
        return 2 * load / speed if self._plain else self._call("marginal_s", load, speed)

    def load_at(self, price_s: np.ndarray, speed: Any, most: Any, slope: Any = 0.0) -> np.ndarray:
        if self._plain:
            return np.minimum(price_s * speed / (2 + slope * speed), most)
        return self._call("load_at", price_s, speed, most, slope)

    def ease(self, load: np.ndarray, speed: np.ndarray) -> np.ndarray:
        """The tasks that a replica takes on, for each second that its marginal delay rises."""
        if self._plain:
            return speed / 2
        low, high = 0.75 * load, 1.001 * load + 1e-3
        rise_s = self.marginal_s(high, speed) - np.minimum(self.marginal_s(low, speed), 1e12)
        return (high - low) / rise_s.clip(1e-12, 1e12)

    def _call(self, method: str, *arrays: Any) -> np.ndarray:
        count, size = len(arrays[0]), SHORTEST
        while size < count:
            size *= 8

        def pad(array: Any) -> np.ndarray:
            row = np.ones(size, np.float32)
            row[:count] = array
            return row

        padded = jax.tree.map(pad, arrays)
        return np.asarray(_compiled(self._checked, padded, method), float)[:count]


@functools.partial(jax.jit, static_argnums=2)
def _compiled(checked: Checked, arrays: Any, method: str) -> Any:
    return getattr(checked.model, method)(*arrays)

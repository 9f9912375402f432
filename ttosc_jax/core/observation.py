"""What agents see before a frame: rows of [M, J] entries, of which agent m gets [:, m].

First come the task counts of the latest frames, oldest first. With downloads, a row follows that
has 1 for each whole image. With the clock, a last row holds the share of the day that has passed.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """By default the paper's: the last frame and nothing else."""

    frames: int = 1
    holdings: bool = False
    clock: bool = False

    def rows(self, slots: int) -> int:
        return self.frames * slots + self.holdings + self.clock

    def joined(self, counts: Array, stored: Any, time_of_day: Any) -> Array:
        """Of `counts` [..., slots, M, J], `stored` [..., M, J] and `time_of_day` [...]."""
        more = [stored >= 1] if self.holdings else []
        more += [jnp.asarray(time_of_day)[..., None, None]] if self.clock else []
        shape = counts[..., 0, :, :].shape
        rows = (jnp.broadcast_to(x, shape).astype(counts.dtype)[..., None, :, :] for x in more)
        return jnp.concatenate([counts, *rows], -3) if more else counts

    def split(self, observation: Array, axis: int = -3) -> tuple[Array, Any, Any]:
        """The counts, the row of images and the row of the clock. A missing row is None."""
        count = observation.shape[axis] - self.holdings - self.clock
        axis %= observation.ndim

        def row(number: int) -> Array:
            return jax.lax.index_in_dim(observation, number, axis, keepdims=False)

        return (
            jax.lax.slice_in_dim(observation, 0, count, axis=axis),
            row(count) if self.holdings else None,
            row(-1) if self.clock else None,
        )

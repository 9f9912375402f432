"""The interface through which every solver knows the delay at a server."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# The delay of a way that is closed. Finite, so that a flow of zero over it costs zero and not NaN.
MASKED_S = 1e15


class CostModel(abc.ABC):
    """The delay at a replica, as a function of its load and speed.

    Subclass it and write `busy_s`. The other methods derive from that, and are internal.
    """

    def __init_subclass__(cls) -> None:
        # Closed forms that a parent wrote for its own `busy_s` would be wrong for a new one.
        depth = {n: i for i, base in reversed(list(enumerate(cls.__mro__))) for n in vars(base)}
        for name in ("marginal_s", "load_at", "surplus_s", "fixed_curvature", "queue_capacity"):
            if depth[name] > depth["busy_s"]:
                setattr(cls, name, getattr(CostModel, name))

    @abc.abstractmethod
    def busy_s(self, load: Any, speed: Any) -> Any:
        """The seconds that `load` tasks spend at a replica of `speed` tasks a second, added up.

        Elementwise, in `jax.numpy`. Convex and rising in the load, 0 at no load, and infinite for
        a load that the replica cannot take.
        """

    def marginal_s(self, load: Any, speed: Any) -> Array:
        """What one more task adds to `busy_s`."""
        # Just above 0, where a root has a value but no slope.
        load, speed = jnp.broadcast_arrays(jnp.maximum(load, 1e-12), speed)
        busy_s, slope = jax.jvp(lambda x: self.busy_s(x, speed), [load], [jnp.ones_like(load)])
        return jnp.where((busy_s < jnp.inf) & ~jnp.isnan(slope), slope, jnp.inf)

    def load_at(self, price_s: Any, speed: Any, most: Any, slope: Any = 0) -> Array:
        """The load from 0 to `most` at which `marginal_s + slope * load` reaches `price_s`."""
        price_s, speed, most, slope = jnp.broadcast_arrays(price_s, speed, most, slope)
        # Floats sort as their bits do, so setting one bit at a time is exact at any scale.
        width = jnp.finfo(price_s.dtype).bits
        none = jnp.zeros(price_s.shape, f"int{width}")

        def try_bit(i: Array, bits: Array) -> Array:
            more = bits | (jnp.ones((), bits.dtype) << (width - 2 - i).astype(bits.dtype))
            load = lax.bitcast_convert_type(more, price_s.dtype)
            pays = (load <= most) & (self.marginal_s(load, speed) + slope * load < price_s)
            return jnp.where(pays, more, bits)

        return lax.bitcast_convert_type(lax.fori_loop(0, width - 1, try_bit, none), price_s.dtype)

    def surplus_s(self, price_s: Any, speed: Any, most: Any) -> Array:
        """The conjugate: no load up to `most` earns more at `price_s`, after its `busy_s`."""
        load = self.load_at(price_s, speed, most)
        # The load may lie one rounding short of the best, and too much is the safe side.
        return price_s * load * (1 + 4 * jnp.finfo(load.dtype).eps) - self.busy_s(load, speed)

    def fixed_curvature(self, speed: Any) -> Array | None:
        """c, if `busy_s` is `c * load**2 / 2`. The scheduler then need not fit parabolas to it."""
        return None

    def queue_capacity(self, speed: Any) -> Array | None:
        """The load that fills a replica, if that is an M/M/1 queue. It too has closed forms."""
        return None


def slowdown_s(model: CostModel, load: Array, speed: Array) -> Array:
    """What `busy_s` gains for each share of its speed that a replica loses."""
    rate = jax.jvp(lambda speed: model.busy_s(load, speed), [speed], [speed * -1])[1]
    return jnp.where(load > 0, jnp.where(rate < MASKED_S, rate, MASKED_S), 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Checked:
    """A model as a constant of compiled programs. Models that are equal share those."""

    model: CostModel = dataclasses.field(compare=False, repr=False)
    kind: type
    # JSON: the name, the numbers, and some values of `busy_s` on the network
    description: str = dataclasses.field(compare=False)
    program: str = ""  # a digest of the operations of `busy_s` and of their constants
    slower: str = ""  # where more speed makes a replica slower, if it does anywhere
    has_cores: bool = False

    @property
    def slot_seconds(self) -> float | None:
        """If replicas are queues whose delays have a known distribution."""
        model: Any = self.model
        known = self.has_cores or model.queue_capacity(1.0) is not None
        return model.slot_seconds if known else None

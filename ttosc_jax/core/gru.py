"""A GRU layer for all agents at once, with the equations of `flax.linen.GRUCell`.

It is written out for speed: the three gates share one product, and the backward pass forms the
weights' gradients as one product over all slots. Left to JAX, a training step takes a tenth
longer on a CPU, and has 23 more launches a frame on a GPU.
Arrays are [agent, slot, batch, feature], and every agent has its own weights.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, short_scan
from ttosc_jax.core.device import on_cpu


def uniform(fan_in: int) -> Any:
    """PyTorch's initialiser, which the paper's networks start from."""
    limit = fan_in**-0.5
    return lambda key, shape: jax.random.uniform(key, shape, jnp.float32, -limit, limit)


class GRU(nn.Module):
    """[M, K, B, F] -> the state after each slot [M, K, B, H], and the last one [M, B, H]."""

    units: int

    @nn.compact
    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        agents, features = len(inputs), inputs.shape[-1]
        init, gates = uniform(self.units), 3 * self.units
        # Along the last axis: the reset gate, the update gate, the candidate.
        from_input = self.param("input_kernel", init, (agents, features, gates))
        from_state = self.param("state_kernel", init, (agents, self.units, gates))
        bias = self.param("input_bias", init, (agents, 1, gates))
        state_bias = self.param("state_bias", init, (agents, 1, self.units))
        # The bias rides in the product, so that its gradient needs no pass of its own.
        rows = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], -1)
        return _layer(rows, jnp.concatenate([from_input, bias], 1), from_state, state_bias)


def _cell(
    state: Array, projected: Array, kernel: Array, bias: Array, keep: Any
) -> tuple[Array, Any]:
    x, h = jnp.split(projected, 3, -1), jnp.split(state @ kernel, 3, -1)
    reset, update = (keep(_sigmoid(x[i] + h[i])) for i in (0, 1))
    remembered = h[2] + bias
    candidate = keep(jnp.tanh(x[2] + reset * remembered))
    return candidate + update * (state - candidate), (state, reset, update, candidate, remembered)


@jax.custom_vjp
def _layer(rows: Array, from_input: Array, kernel: Array, bias: Array) -> tuple[Array, Array]:
    """Without a gradient no gate is stored."""

    def step(state: Array, projected: Array) -> tuple[Array, Array]:
        new, _ = _cell(state, projected, kernel, bias, lambda gate: gate)
        return new, new

    last, states = _over_slots(step, _zero_state(rows, kernel), rows, from_input)
    return states.swapaxes(0, 1), last


def _over_slots(step: Any, start: Array, rows: Array, from_input: Array) -> tuple[Array, Any]:
    """A scan of `step(state, row @ from_input)`.

    One product for all slots is one launch, but it overflows a CPU's cache and takes twice as long.
    """
    if on_cpu():
        return lax.scan(
            lambda state, row: step(state, row @ from_input), start, rows.swapaxes(0, 1)
        )
    return short_scan(step, start, jnp.einsum("mkbf,mfg->kmbg", rows, from_input))


def _zero_state(rows: Array, kernel: Array) -> Array:
    return jnp.zeros((len(rows), rows.shape[2], kernel.shape[1]), rows.dtype)


def _forward(rows: Array, from_input: Array, kernel: Array, bias: Array) -> tuple[Any, Any]:
    step = functools.partial(_cell, kernel=kernel, bias=bias, keep=computed_once)
    last, saved = _over_slots(step, _zero_state(rows, kernel), rows, from_input)
    states = jnp.concatenate([saved[0][1:], last[None]]).swapaxes(0, 1)
    return (states, last), (rows, from_input, kernel, saved)


def _backward(residuals: Any, cotangents: tuple[Array, Array]) -> tuple[Array, ...]:
    rows, from_input, kernel, saved = residuals
    (agents, slots, batch, _) = rows.shape
    units = kernel.shape[1]
    transposed = kernel.swapaxes(1, 2)

    def step(later: Array, slot: Any) -> tuple[Array, tuple[Array, Array]]:
        (state, reset, update, candidate, remembered), d_output = slot
        d_state = later + d_output
        d_candidate = d_state * (1 - update) * (1 - candidate * candidate)
        d_update = d_state * (state - candidate) * update * (1 - update)
        d_reset = d_candidate * remembered * reset * (1 - reset)
        d_product = jnp.concatenate([d_reset, d_update, d_candidate * reset], -1)
        return d_state * update + d_product @ transposed, (d_product, d_candidate)

    kept = short_scan(step, cotangents[1], (saved, cotangents[0].swapaxes(0, 1)), reverse=True)[1]
    d_products, d_candidates = (x.swapaxes(0, 1).reshape(agents, slots * batch, -1) for x in kept)
    inputs = rows.transpose(0, 3, 1, 2).reshape(agents, -1, slots * batch)
    states = saved[0].transpose(1, 3, 0, 2).reshape(agents, units, -1)
    d_gates, d_last = inputs @ d_products, inputs @ d_candidates
    d_from_input = jnp.concatenate([d_gates[..., :-units], d_last], -1)
    d_projected = jnp.concatenate([d_products[..., :-units], d_candidates], -1)
    d_rows = (d_projected @ from_input.swapaxes(1, 2)).reshape(rows.shape)
    # The last input is 1, so its row is the sum that the state's bias needs.
    return d_rows, d_from_input, states @ d_products, d_gates[:, -1:, -units:]


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


_layer.defvjp(_forward, _backward)

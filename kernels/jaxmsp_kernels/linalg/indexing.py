"""Indexing without the wrap-around and bounds checks that would cost more than the arithmetic of a pivot."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """The slice at one index."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def place(array: Array, index: Array, value: Array) -> Array:
    """`array` with the slice at one index of its first axis replaced."""
    return lax.dynamic_update_index_in_dim(array, value.astype(array.dtype), index, 0, allow_negative_indices=False)


def add_from(vector: Array, first: int, values: Array) -> Array:
    """`vector` with `values` added from a fixed position on."""
    return lax.dynamic_update_slice(vector, vector[first : first + len(values)] + values, (first,))


def take(array: Array, indices: Array) -> Array:
    """The slices at many indices of the first axis. A negative index gives some slice, for the caller to mask."""
    if len(array) == 0:
        return jnp.zeros((*indices.shape, *array.shape[1:]), array.dtype)
    axes = lax.GatherDimensionNumbers(tuple(range(indices.ndim, indices.ndim + array.ndim - 1)), (0,), (0,))
    # Unsigned indices stay so, which halves the cost of keeping them inside the array.
    return lax.gather(array, indices[..., None], axes, (1, *array.shape[1:]), mode="promise_in_bounds")


def stored(values: Array) -> Array:
    """`values`, written to memory on a CPU. XLA would work each one out anew wherever a `take` asks for it."""

    def through_a_call(values: Array) -> Array:
        return set_xla_metadata(jax.jit(jnp.copy)(values), inlineable="false")

    return lax.platform_dependent(values, cpu=through_a_call, default=lambda values: values)

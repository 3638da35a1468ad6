"""The position of the largest entry, in a way that vectorises on a CPU too."""

import jax.numpy as jnp
from jax import Array, lax


def ordered_keys(values: Array) -> Array:
    """Distinct integers in the order of `values` along the last axis, each with its position in its last bits.

    A plain integer reduction over these vectorises on a CPU, which `argmax` does not. The position displaces the
    last bits of the mantissa, so values that differ only there are ordered by position.
    """
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, kind)
    bits ^= (bits >> (jnp.iinfo(kind).bits - 1)) & jnp.iinfo(kind).max  # negative floats count downwards
    return (bits & ~_position_mask(values.shape[-1])) | lax.broadcasted_iota(kind, values.shape, values.ndim - 1)


def position(key: Array, size: int) -> Array:
    """Where, among `size` values, the one with this key stands."""
    return (key & _position_mask(size)).astype(jnp.int32)


def argmax(values: Array) -> Array:
    """The position of a largest entry along the last axis, up to the last bits of the values."""
    return position(ordered_keys(values).max(axis=-1), values.shape[-1])


def largest(values: Array) -> Array:
    """The largest entry, or 0 if that is more."""
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(jnp.abs(jnp.where(values < 0, 0, values)), kind)  # a NaN stays, and wins
    return lax.bitcast_convert_type(bits.max(), values.dtype)


def _position_mask(size: int) -> int:
    return (1 << (size - 1).bit_length()) - 1

"""A stage's matrix, dense or sparse, behind the same two products."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.linalg.gathers import Gathers
from jaxmsp_kernels.linalg.indexing import take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    values: Any  # (rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    def times(self, vector: Array) -> Array:
        return self.values @ vector

    def transposed_times(self, vector: Array) -> Array:
        return vector @ self.values

    def magnitudes(self) -> "Dense":
        return Dense(jnp.abs(self.values))

    def squares(self) -> "Dense":
        return Dense(jnp.square(self.values))

    def gram(self, weights: Array) -> Array:
        """W diag(weights) W'."""
        if len(self.values) > 40:  # only then does a call to the matrix library pay
            return (self.values * weights[None, :]) @ self.values.T
        return ((self.values * weights[None, :])[:, None, :] * self.values[None, :, :]).sum(axis=2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """Coordinate form. All lanes share the positions."""

    values: Any  # (entries,)
    rows: Array
    columns: Array
    shape: tuple[int, int] = field(metadata={"static": True})
    gathers: tuple[Gathers, ...] = ()  # by row and by column; only PDHG needs them

    def times(self, vector: Array) -> Array:
        return jax.ops.segment_sum(self.values * take(vector, self.columns), self.rows, self.shape[0])

    def transposed_times(self, vector: Array) -> Array:
        return jax.ops.segment_sum(self.values * take(vector, self.rows), self.columns, self.shape[1])

    def magnitudes(self) -> "Sparse":
        return replace(self, values=jnp.abs(self.values))

    def squares(self) -> "Sparse":
        return replace(self, values=jnp.square(self.values))


Matrix = Dense | Sparse

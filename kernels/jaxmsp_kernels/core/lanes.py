"""What every kernel is given and what it gives back.

A lane's LP is

    min cost'y    subject to    row_lower <= matrix y <= row_upper,    lower <= y <= upper,    cuts on the links.

The links are the last columns of y: the outgoing states, then the columns that stand for the cost-to-go. A quadratic
lane adds y'diag(curvature)y / 2 to the cost. A linear one has None there, so its programs hold no trace of the term.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmsp_kernels.linalg.indexing import take

Tree = TypeVar("Tree")


class Varying(NamedTuple):
    """An array of which some entries differ from lane to lane."""

    base: Array
    source: Array | None  # the entry of a lane's values that stands here, or -1; None if no entry varies

    def at(self, values: Array) -> Array:
        if self.source is None:
            return self.base
        return jnp.where(self.source >= 0, take(values, self.source), self.base)


def at_values(tree: Tree, values: Array) -> Tree:
    """`tree` with a lane's own array in place of each `Varying`."""
    return jax.tree.map(
        lambda part: part.at(values) if isinstance(part, Varying) else part,
        tree,
        is_leaf=lambda part: isinstance(part, Varying),
    )


class Lane(NamedTuple):
    """One LP. `certificates` also takes a batch of them, as NumPy arrays with the lanes first."""

    cost: Any  # (columns,)
    lower: Any
    upper: Any
    row_lower: Any  # (rows,), with the incoming state's part moved here
    row_upper: Any
    matrix: Any
    technology: Any  # (rows, incoming states)
    curvature: Any = None  # (columns,), at least 0

    def costs_at(self, point: Any) -> Any:
        """What each column adds to the objective."""
        if self.curvature is None:
            return self.cost * point
        return (self.cost + self.curvature * point / 2) * point

    @property
    def anchor(self) -> Any:
        """The right-hand side of each row. A stored dual's bound is an offset plus its product with this."""
        xp = self.row_lower.__array_namespace__()
        return xp.where(
            xp.isfinite(self.row_lower), self.row_lower, xp.where(xp.isinf(self.row_upper), 0, self.row_upper)
        )


class Template(NamedTuple):
    """What the lanes of a batch share. The values of both matrices are `Varying` too."""

    cost: Varying
    lower: Varying
    upper: Varying
    row_lower: Varying
    row_upper: Varying
    matrix: Any
    technology: Any
    curvature: Varying | None = None

    def lane(self, state: Array, values: Array) -> Lane:
        parts: tuple[Any, ...] = tuple(self)
        cost, lower, upper, row_lower, row_upper, matrix, technology, curvature = at_values(parts, values)
        shift = technology.times(state)
        return Lane(cost, lower, upper, row_lower - shift, row_upper - shift, matrix, technology, curvature)


class Shared(NamedTuple):
    """What a kernel is given beside its batch."""

    template: Template
    form: Any  # whatever else the kernel has prepared for the family
    cuts: Any
    accuracy: Any
    deciding: Any  # whether the lanes' points are decisions, whose ties must be broken by the family's preference


class Request(NamedTuple):
    """What is particular to one lane. A batch is an array with one request in each row, in this order."""

    first_block: Array  # of the lane's cuts
    blocks: Array  # how many; 0 marks a row that only pads the batch
    tag: Array  # lanes with one tag may use each other's cuts
    effort: Array  # the pivots after which a bound will do; infinite if the lane must be solved
    state: Array
    values: Array

    @staticmethod
    def unpack(row: Array, states: int) -> "Request":
        first_block, blocks, tag = (row[i].astype(jnp.int32) for i in range(3))
        return Request(first_block, blocks, tag, row[3], row[4 : 4 + states], row[4 + states :])

    @staticmethod
    def lanes_in(batch: Array) -> Array:
        """The lanes of a batch. They stand before its padding."""
        return (batch[:, 1] > 0).sum(dtype=jnp.int32)


class Candidate(NamedTuple):
    """A solver's claim about a lane, which counts for nothing until it is certified."""

    point: Any  # (columns,)
    duals: Any  # (rows,)
    cut: Any  # (links + 1,): the lane's cuts, summed with their multipliers
    shortfall: Any  # by how much the point misses the cut that it violates most
    iterations: Any


def with_dtype(tree: Tree, dtype: Any) -> Tree:
    """`tree` with every floating-point array converted."""
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def either(condition: Array, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)

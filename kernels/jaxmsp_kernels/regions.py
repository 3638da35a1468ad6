"""Which stored basis settles each of very many outcomes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmsp_kernels.linalg.indexing import pick


def settling_region(tests: Array, count: Array, outcomes: Array) -> Array:
    """For each of `outcomes` (random values, lanes), a region that holds it, or -1.

    `tests` (regions, tests, random values + 1) has `count` regions in use. A region is the set of outcomes w with
    test'(w, 1) >= 0 for each of its tests: those for which one optimal basis stays feasible.
    """

    def try_region(region: Array, found: Array) -> Array:
        inside = jnp.ones(outcomes.shape[1], bool)
        for test in pick(tests, region):  # unrolled, so that one pass over the lanes does all of a region's tests
            inside &= sum((weight * values for weight, values in zip(test, outcomes)), test[-1]) >= 0
        return jnp.where(inside, region, found)

    return lax.fori_loop(jnp.int32(0), count, try_region, jnp.full(outcomes.shape[1], -1, jnp.int32))

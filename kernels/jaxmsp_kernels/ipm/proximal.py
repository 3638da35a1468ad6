"""The interior-point method on LPs with a diagonal quadratic term, from plain arrays."""

import jax
from jax import Array

from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.ipm import lane as ipm
from jaxmsp_kernels.linalg.matrices import Dense
from jaxmsp_kernels.linalg.saddle import DenseSystem

# Many nearly parallel cuts meet at a proximal step, and the usual regularisation lets weight only creep between them.
STIFFNESS = 1e3


def jaxmsp_proximal(
    vectors: tuple[Array, ...], matrix: Array, cuts: Array, curvature: Array, accuracy: Accuracy
) -> tuple[Array, Array, Array, Array]:
    """One lane: its five `vectors`, its `matrix` (rows, columns) and its `cuts` (links + 1, cuts).

    Returns the point, the row duals, the multiplier of each cut, and the relative error.
    """
    cost, lower, upper, row_lower, row_upper = vectors
    lane = Lane(cost, lower, upper, row_lower, row_upper, Dense(matrix), None, curvature)
    settings = ipm.Settings(stiffness=STIFFNESS)
    candidate, multipliers, error, _ = ipm.solve(
        ipm.iterate, lane, cuts, DenseSystem(), accuracy, settings, ipm.Start()
    )
    return candidate.point, candidate.duals, multipliers, error


jaxmsp_proximals = jax.vmap(jaxmsp_proximal, in_axes=(0, 0, 0, 0, None))  # the same with the lanes first

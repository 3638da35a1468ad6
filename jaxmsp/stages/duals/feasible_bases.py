"""A node's stored optimal bases, which give decisions at a new state without solving an LP."""

from __future__ import annotations

import numpy as np

from jaxmsp.lp.scaling import Scaling
from jaxmsp.model.program import Floats
from jaxmsp.stages.duals.regions import equations, limits, optimal_bases
from jaxmsp_kernels.core.answers import Answer
from jaxmsp_kernels.core.lanes import Lane
from jaxmsp_kernels.core.tolerances import LANE_GAP, SOLVER_TOLERANCE

MOST_BASES, FEWEST_BASES = 128, 4
INVERSE_NUMBERS = 1_000_000  # in all of a node's inverses, which limits the bases of a large stage


class FeasibleBases:
    """All points are scaled, and lack the cost-to-go's column. The basis that was chosen longest ago goes first.

    A basis is one of the LP in which a single subgradient stands for the cost-to-go. Where the solution lay at a kink
    of the cost-to-go, more variables are between their bounds than a basis holds. The spare ones rest where they were.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._capacity = int(np.clip(INVERSE_NUMBERS // rows**2, FEWEST_BASES, MOST_BASES))
        self._equations: tuple[bytes | None, Floats] = None, np.empty(0)  # with the varying entries that they hold
        variables = columns - 1 + rows
        self.arrays: dict[str, np.ndarray] = {  # with the bases first, and the one chosen last at the end
            "basic": np.empty((0, rows), int),
            "at_lower": np.empty((0, variables), bool),
            "at_upper": np.empty((0, variables), bool),
            "resting": np.empty((0, variables)),
            "inverse": np.empty((0, rows, rows)),
        }

    def __len__(self) -> int:
        return len(self.arrays["basic"])

    def add(self, lane: Lane, answer: Answer) -> None:
        """Store the optimal basis of one solved lane, if its answer shows one."""
        pull = np.zeros_like(answer.point)
        pull[:, 1 - answer.cut.shape[1] :] = answer.cut[:, :-1]
        for basis in optimal_bases(lane._replace(cost=lane.cost - pull), answer):
            new = basis._asdict() | {"inverse": np.linalg.inv(self._matrix(lane)[:, basis.basic])}
            self.arrays = {
                name: np.concatenate([old[1 - self._capacity :], new[name][None]]) for name, old in self.arrays.items()
            }

    def points(self, lane: Lane) -> tuple[np.ndarray, Floats]:
        """The bases that are feasible for one lane, and their points."""
        basic, at_lower, at_upper, resting, inverse = self.arrays.values()
        matrix, (lower, upper) = self._matrix(lane), limits(lane)
        points = np.where(at_lower, lower, np.where(at_upper, upper, resting))
        np.put_along_axis(points, basic, 0.0, axis=1)
        np.put_along_axis(points, basic, -(inverse @ (points @ matrix.T)[..., None])[..., 0], axis=1)
        inside = ((points >= lower - SOLVER_TOLERANCE) & (points <= upper + SOLVER_TOLERANCE)).all(axis=1)
        feasible = np.flatnonzero(inside & (np.abs(points @ matrix.T) <= LANE_GAP).all(axis=1))
        return feasible, np.clip(points[feasible], lower, upper)[:, : -len(matrix)]

    def mark_chosen(self, basis: int) -> None:
        for array in self.arrays.values() if basis < len(self) - 1 else ():
            array[basis:] = np.roll(array[basis:], -1, axis=0)

    def unscaled(self, scaling: Scaling) -> dict[str, np.ndarray]:
        """A copy of the arrays in the model's units."""
        return _rescaled(self.arrays, scaling.columns, scaling.rows)

    def restore(self, unscaled: dict[str, np.ndarray], scaling: Scaling) -> None:
        """Bases only save LPs, so those of an LP that was laid out in another shape are left out."""
        if all(unscaled[name].shape[1:] == array.shape[1:] for name, array in self.arrays.items()):
            self.arrays = _rescaled(unscaled, 1 / scaling.columns, 1 / scaling.rows)

    def _matrix(self, lane: Lane) -> Floats:
        if self._equations[0] != lane.matrix.entries.tobytes():
            self._equations = lane.matrix.entries.tobytes(), equations(lane)
        return self._equations[1]


def _rescaled(arrays: dict[str, np.ndarray], columns: Floats, rows: Floats) -> dict[str, np.ndarray]:
    """The bases of the LP whose variables are multiplied by `columns`, and whose rows are divided by `rows`."""
    units, copied = np.append(columns[:-1], 1 / rows), {name: array.copy() for name, array in arrays.items()}
    copied["resting"] *= units
    copied["inverse"] *= units[arrays["basic"]][:, :, None] * rows
    return copied

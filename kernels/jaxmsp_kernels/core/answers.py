"""A batch's results as one array, so that they leave the device in one transfer."""

from typing import Any, NamedTuple

from jaxmsp_kernels.core.certificates import Certificate
from jaxmsp_kernels.core.lanes import Candidate, Lane


class Verdict:
    """What stands in an answer's `solved`. They are plain numbers, which NumPy compares ten times faster than enums."""

    PAUSED = -2  # the lane goes on in the next wave; this never leaves a kernel
    CROWDED = -1  # the simplex kernel needs more slots for cuts
    FAILED = 0
    SOLVED = 1
    INEXACT = 2  # the bound is valid and the point feasible, but they are further apart than was asked
    INFEASIBLE = 3  # the bound and the slope are those of its violation, which make a feasibility cut
    UNBOUNDED = 4  # the point is feasible
    BOUNDED = 5  # the lane's effort was spent: the bound is valid, and the point means nothing


def has_bound(verdicts: Any) -> Any:
    """Which lanes have got what was asked of them, and need no other solver."""
    return (verdicts == Verdict.SOLVED) | (verdicts == Verdict.BOUNDED)


class Answer(NamedTuple):
    """One lane's result, or a batch's with the lanes first."""

    solved: Any
    iterations: Any
    bound: Any
    cost: Any  # of the point, without the last column, which is the cost-to-go
    slope: Any  # (incoming states,): the derivative of the bound
    point: Any  # (columns,)
    duals: Any  # (rows,)
    cut: Any  # (links + 1,)

    @staticmethod
    def of(lane: Lane, candidate: Candidate, proof: Certificate) -> "Answer":
        cost = lane.costs_at(proof.point)[..., :-1].sum(axis=-1) + proof.penalty
        slope = -lane.technology.transposed_times(proof.duals)
        return Answer(
            proof.solved, candidate.iterations, proof.bound, cost, slope, proof.point, proof.duals, candidate.cut
        )

    def packed(self) -> Any:
        xp = self.point.__array_namespace__()
        scalars = xp.stack([xp.asarray(part, dtype=xp.float64) for part in self[:4]], axis=-1)
        return xp.concatenate([scalars, *self[4:]], axis=-1)


class Shape(NamedTuple):
    rows: int
    columns: int
    links: int
    incoming: int

    @property
    def answer_size(self) -> int:
        return 4 + self.incoming + self.columns + self.rows + self.links + 1

    def unpack(self, packed: Any) -> Answer:
        """Views of one packed answer, or of an array with one in each row."""
        point = 4 + self.incoming
        duals, cut = point + self.columns, point + self.columns + self.rows
        vectors = packed[..., 4:point], packed[..., point:duals], packed[..., duals:cut], packed[..., cut:]
        return Answer(packed[..., 0], packed[..., 1], packed[..., 2], packed[..., 3], *vectors)

"""What a backend promises: it says what it supports, and solves a batch."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from jaxmsp.model.program import Floats, Ints
    from jaxmsp.runtime.crew import Crew
    from jaxmsp.runtime.placement import Placement
    from jaxmsp.subproblem.level import Level
    from jaxmsp_kernels.core.certificates import Accuracy


class BatchSolver(Protocol):
    """A backend at work on one level."""

    def solve(
        self, members: Ints, states: Floats, values: Floats, accuracy: Accuracy, deciding: bool, effort: float
    ) -> Floats:
        """A packed `Answer` for each lane, with the verdict of its certificate. HiGHS takes the lanes that fail.

        With `deciding`, a backend that finds vertices breaks ties by the family's preference. After `effort` pivots it
        may settle for a valid bound.
        """
        ...


class Resources(NamedTuple):
    placement: Placement
    single: bool  # whether to iterate in float32
    memory: int  # bytes for the level's warm starts
    crew: Crew


@dataclass(frozen=True)
class Offer:
    """What a backend supports. It is imported only when it is opened, so that listing backends loads no solver."""

    opener: str  # "module:name" of a function from a level and its resources to a `BatchSolver`
    finds_vertices: bool = False  # then it makes the policy's decisions itself
    is_exact: bool = True  # otherwise it solves only as accurately as the run's gap needs
    reuses_bases: bool = False  # then a lane costs microseconds, and one that needs no pivot counts as the pool's
    takes_quadratic: bool = False  # whether it solves lanes that have a curvature

    def open(self, level: Level, resources: Resources) -> BatchSolver:
        return pkgutil.resolve_name(self.opener)(level, resources)


FALLBACK = "highs"
OFFERS = {
    "simplex": Offer("jaxmsp.backends.kernels.simplex:Simplex", finds_vertices=True, reuses_bases=True),
    "ipm": Offer("jaxmsp.backends.kernels.ipm:InteriorPoint", takes_quadratic=True),
    "pdhg": Offer("jaxmsp.backends.kernels.pdhg:open_backend", is_exact=False),
    FALLBACK: Offer("jaxmsp.backends.highs.backend:open_backend", finds_vertices=True, takes_quadratic=True),
}

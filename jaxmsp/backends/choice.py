"""Which solver takes a stage's lanes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxmsp.backends.kernels.systems import Pattern
from jaxmsp.backends.lane_costs import interior_point_wins, is_meshed
from jaxmsp.backends.protocol import OFFERS
from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from jaxmsp.subproblem.family import Family

DEVICES, PRECISIONS = ("auto", "cpu", "gpu"), ("float64", "float32")

# The limits of the `auto` rule. benchmarks/auto_rule.py and trained_lanes.py measure what they rest on.
SIMPLEX_BASIS = 512  # rows after presolve, plus the parts of the cost-to-go; the inverse must stay near the cache
MESHED_SIMPLEX_BASIS = 256  # power flow makes the inverse dense, so that every pivot rewrites all of it
GPU_SIMPLEX_BASIS = 256  # in lock step every pivot rewrites every lane's whole inverse
WORTH_COMPILING = 15_000  # lanes of a tiny stage that HiGHS solves in about the time that compiling a kernel takes
ALONGSIDE = 0.25  # the share of that time which a kernel adds while another is being compiled: that of tracing it
ENTRIES_FOR_A_LANE = 1000  # a stage counts once more for so many matrix entries
PATHS_OF_A_SHORT_RUN = 60
GPU_NARROW_BATCH = 16  # with fewer outcomes than this, a large stage cannot fill a GPU


@dataclass(frozen=True)
class Backend:
    """How stage LPs are solved.

    Args:
        name: "auto", or one of "simplex", "ipm", "pdhg" and "highs".
        device: "auto", "cpu" or "gpu". All devices of that kind are used.
        precision: "float64" or "float32", for the iterations. Every answer is certified in float64.
        verify: The share of the LPs that HiGHS solves again, as a check.

    Raises:
        InputError: A setting is none of these.
    """

    name: str = "auto"
    device: str = "auto"
    precision: str = "float64"  # of the iterations; certificates are always in float64
    verify: float = 0.0

    def __post_init__(self) -> None:
        for field, choices in (("name", ("auto", *OFFERS)), ("device", DEVICES), ("precision", PRECISIONS)):
            if getattr(self, field) not in choices:
                what = "backend" if field == "name" else field
                raise InputError(f"The {what} must be one of {', '.join(choices)}, not {getattr(self, field)!r}.")
        if not 0 <= self.verify <= 1:
            raise InputError(f"--verify is a share of the LPs, from 0 to 1, not {self.verify}.")

    def backend_for(self, basis: int, family: Family, outcomes: float, platform: str) -> str:
        """A fixed rule, never a timing, so that a seed reproduces a run."""
        if self.name != "auto":
            return self.name
        if platform == "cpu":
            if basis <= MESHED_SIMPLEX_BASIS or (basis <= SIMPLEX_BASIS and not is_meshed(family)):
                return "simplex"
            if interior_point_wins(family):
                return "ipm"
            return "simplex" if basis <= SIMPLEX_BASIS else "highs"
        if basis <= GPU_SIMPLEX_BASIS:
            return "simplex"
        if outcomes < GPU_NARROW_BATCH:
            return "ipm" if interior_point_wins(family) else "highs"
        return "ipm" if Pattern.of(family).can_be_factored else "pdhg"

    def quadratic_backend_for(self, family: Family, node: str) -> str:
        """The same for a node whose cost is quadratic."""
        if self.name == "auto":
            return "ipm" if Pattern.of(family).can_be_factored else "highs"
        if not OFFERS[self.name].takes_quadratic:
            able = ", ".join(name for name, offer in OFFERS.items() if offer.takes_quadratic)
            raise InputError(
                f"The {self.name} backend takes only linear costs, and that of node {node} is quadratic. "
                f"Use {able} or auto."
            )
        return self.name


class Workload:
    """The lanes of one family, which decide whether compiling a kernel for it pays."""

    def __init__(self, entries: int, outcomes: float) -> None:
        """`entries` are those of its matrix, and `outcomes` those of all its nodes together."""
        self._weight, self._lanes = 1 + entries / ENTRIES_FOR_A_LANE, PATHS_OF_A_SHORT_RUN * outcomes
        self._price = WORTH_COMPILING

    def add(self, lanes: int) -> None:
        self._lanes += lanes

    @property
    def pays_for_a_kernel(self) -> bool:
        return self._weight * self._lanes >= self._price

    def offer_alongside(self) -> bool:
        """Take the chance to compile the kernel beside another one, if that pays. Does it?"""
        if self._weight * self._lanes >= ALONGSIDE * WORTH_COMPILING:
            self._price = 0
        return self.pays_for_a_kernel

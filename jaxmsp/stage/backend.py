"""Which solver takes a stage's lanes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from jaxmsp_kernels.answers import Shape

CHOICES = {
    "name": ("auto", "simplex", "ipm", "pdhg", "highs"),
    "device": ("auto", "cpu", "gpu"),
    "precision": ("float64", "float32"),
}

# The limits of the `auto` rule. docs/performance.md gives the measurements behind them.
SIMPLEX_BASIS = 64  # rows plus cut slots
SIMPLEX_ENTRIES = 40_000  # the basis size times the columns
GPU_WIDE_BATCH = 1024  # outcomes of a node from which lock-step pivots lose to a fixed number of iterations
GPU_IPM_ROWS = 600
GPU_NARROW_BATCH = 16  # with fewer outcomes than this, a large stage cannot fill a GPU


@dataclass(frozen=True)
class Backend:
    """How stage LPs are solved. `verify` is the share of the lanes that HiGHS solves again, as a check."""

    name: str = "auto"
    device: str = "auto"
    precision: str = "float64"  # of the iterations; certificates are always in float64
    verify: float = 0.0

    def __post_init__(self) -> None:
        for field, choices in CHOICES.items():
            if getattr(self, field) not in choices:
                what = "backend" if field == "name" else field
                raise InputError(f"The {what} must be one of {', '.join(choices)}, not {getattr(self, field)!r}.")
        if not 0 <= self.verify <= 1:
            raise InputError(f"--verify is a share of the lanes, from 0 to 1, not {self.verify}.")

    def solver_for(self, shape: Shape, outcomes: float, platform: str) -> str:
        """A fixed rule, never a timing, so that a seed reproduces a run."""
        if self.name != "auto":
            return self.name
        basis = shape.rows + shape.links + 1
        small = basis <= SIMPLEX_BASIS and basis * shape.columns <= SIMPLEX_ENTRIES
        if platform == "cpu":
            return "simplex" if small else "highs"
        if small:
            return "simplex" if outcomes < GPU_WIDE_BATCH else "ipm"
        if outcomes < GPU_NARROW_BATCH:
            return "highs"
        return "ipm" if shape.rows <= GPU_IPM_ROWS else "pdhg"

"""What all stage solvers of a run share."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from jaxmsp.backends.choice import Backend
from jaxmsp.backends.protocol import OFFERS
from jaxmsp.runtime.crew import Crew
from jaxmsp.runtime.deadline import Deadline
from jaxmsp.runtime.placement import Placement
from jaxmsp.stages.verification import Verifier
from jaxmsp_kernels.core.tolerances import LANE_GAP


@dataclass
class Context:
    backend: Backend
    placement: Placement
    counts: Counter[str] = field(default_factory=Counter)  # lanes by backend, and "bounded", "fallback", "inexact"
    gap: float = LANE_GAP  # to which a backend solves that is not always exact
    deadline: Deadline = field(default_factory=Deadline)
    crew: Crew = field(default_factory=Crew)

    @cached_property
    def verifier(self) -> Verifier | None:
        return Verifier(self.backend.verify, self.crew) if self.backend.verify else None

    @property
    def lp_solves(self) -> dict[str, int]:
        """The lanes so far, by what finished them."""
        return {name: self.counts[name] for name in ("pool", *OFFERS)}

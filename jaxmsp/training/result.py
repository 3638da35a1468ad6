"""What a run reports, while it goes and when it ends. Values are in the model's own units and sense."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from jaxmsp.policy.estimate import Estimate
    from jaxmsp.policy.policy import Policy
    from jaxmsp.stages.verification import Verification

Status = Literal["optimal", "converged", "bound_reached", "iteration_limit", "time_limit", "interrupted", "stopped"]


@dataclass(frozen=True)
class Progress:
    """The state of a run after an iteration."""

    iteration: int
    seconds: float
    objective: float | None  # the bound from the cuts, or a sequential method's in-sample estimate
    policy_bound: float | None  # the bound from the other side, where one is known
    estimate: Estimate | None  # the policy's recent cost
    lp_solves: int
    device: str
    lanes_bounded: int = 0  # the lanes among `lp_solves` that a stored dual only bounded


@dataclass(frozen=True)
class Result:
    status: Status
    reason: str  # in words: which rule stopped the run, and what that does and does not prove
    objective: float | None
    lower_bound: float | None  # proven for the model as given
    upper_bound: float | None
    estimate: Estimate | None
    first_stage: dict[str, float] | None
    lp_solves: dict[str, int]  # lanes finished by pool, simplex, ipm, pdhg and highs
    fallbacks: int  # the lanes among those of highs that a kernel had failed on
    verify: Verification | None
    sense: str
    method: str
    device: str
    iterations: int
    seconds: dict[str, float]  # total and compile
    replications: Any = None  # a sequential method's report on its independent runs, as a dataclass
    notes: tuple[str, ...] = ()  # whatever else a reader of these numbers must know
    unsaved: bool = False  # whether the policy could not be written to `output`; a note says why
    history: tuple[Progress, ...] = field(default=(), repr=False)
    policy: Policy | None = field(default=None, repr=False)
    lanes_bounded: int = 0  # the lanes among those of the pool that a stored dual only bounded

    def to_json(self) -> dict[str, Any]:
        """The result as plain data, without its history and policy."""
        plain = {name: value for name, value in vars(self).items() if name not in ("unsaved", "history", "policy")}
        return plain | {name: plain[name] and asdict(plain[name]) for name in ("estimate", "verify", "replications")}

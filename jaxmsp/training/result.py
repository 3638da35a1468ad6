"""What a run reports, while it goes and when it ends. Values are in the model's own units and sense."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from jaxmsp.policy.estimate import Estimate
    from jaxmsp.policy.policy import Policy
    from jaxmsp.stages.verification import Verification
    from jaxmsp.training.schedule import Schedule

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
    lanes_bounded: int = 0  # the lanes among `lp_solves` that a stored dual or a few pivots only bounded
    is_bound: bool = True  # False where `objective` is an in-sample estimate


@dataclass(frozen=True)
class Result:
    """What `solve` found. Values are in the model's own units and sense, and None where they are not known.

    Attributes:
        status: Why the run stopped. Only "optimal" is a proof.
        reason: The same in words, with what that does and does not prove.
        objective: The bound from the cuts, or a sequential method's value of its policy.
        lower_bound: Proven for the model as given.
        upper_bound: Likewise.
        estimate: The policy's mean cost on fresh paths, with its 95% interval.
        first_stage: The first stage's decisions by name, if that stage is not random.
        lp_solves: How many LPs the pool, simplex, ipm, pdhg and highs each finished.
        fallbacks: The LPs among those of highs that a kernel had failed on, or that lay at the foot of a steep penalty.
        verify: How the LPs that HiGHS solved again compared, if the backend asked for that.
        sense: "min" or "max".
        method: The name of the method that ran.
        device: Where the kernels ran.
        iterations: How many this run made.
        seconds: The "total" time, and the part of it that went to "compile".
        replications: A sequential method's report on its independent runs.
        notes: Whatever else a reader of these numbers must know.
        unsaved: Whether the policy could not be written to `output`. A note says why.
        history: The progress after each iteration.
        policy: The trained policy. The extensive form gives none.
        lanes_bounded: The LPs among those of the pool that were only bounded, by a stored dual or by a few pivots.
        schedule: How a method of the SDDP family chose to spend its work.
    """

    status: Status
    reason: str
    objective: float | None
    lower_bound: float | None
    upper_bound: float | None
    estimate: Estimate | None
    first_stage: dict[str, float] | None
    lp_solves: dict[str, int]
    fallbacks: int
    verify: Verification | None
    sense: str
    method: str
    device: str
    iterations: int
    seconds: dict[str, float]
    replications: Any = None
    notes: tuple[str, ...] = ()
    unsaved: bool = False
    history: tuple[Progress, ...] = field(default=(), repr=False)
    policy: Policy | None = field(default=None, repr=False)
    lanes_bounded: int = 0
    schedule: Schedule | None = field(default=None, repr=False)

    def to_json(self) -> dict[str, Any]:
        """The result as plain data.

        Returns:
            A dict with the keys of `jaxmsp solve --json`. It holds neither the history nor the policy.
        """
        plain = {name: value for name, value in vars(self).items() if name not in ("unsaved", "history", "policy")}
        return plain | {
            name: plain[name] and asdict(plain[name]) for name in ("estimate", "verify", "replications", "schedule")
        }

"""What a run reports, while it goes and when it ends. Values are in the model's own units and sense."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from jaxmsp.advice import worded
from jaxmsp.summaries import Summary, Table, interval, number, rounded

if TYPE_CHECKING:
    from jaxmsp.policy.estimate import Estimate
    from jaxmsp.policy.policy import Policy
    from jaxmsp.stages.verification import Verification
    from jaxmsp.training.schedule import Schedule

Status = Literal["optimal", "converged", "bound_reached", "iteration_limit", "time_limit", "interrupted", "stopped"]
MOST_DECISIONS = 12  # of the first stage, in a summary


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
    gap_estimate: Estimate | None = None  # the latest one, which is of an earlier iteration's policy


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
        gap_estimate: How far the policy's cost is estimated to lie from the bound, in the unit of cost, with its 95%
            interval. It is None where both bounds are proven, or none is.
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
    gap_estimate: Estimate | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "reason", worded(self.reason))
        object.__setattr__(self, "notes", tuple(map(worded, self.notes)))

    def to_json(self) -> dict[str, Any]:
        """The result as plain data.

        Returns:
            A dict with the keys of `jaxmsp solve --json`. It holds neither the history nor the policy.
        """
        plain = {name: value for name, value in vars(self).items() if name not in ("history", "policy")}
        records = "estimate", "verify", "replications", "schedule", "gap_estimate"
        return plain | {name: plain[name] and asdict(plain[name]) for name in records}

    def __str__(self) -> str:
        return summary(self).text()

    def _repr_html_(self) -> str:
        return summary(self).html()


def summary(result: Result, name: str | None = None) -> Summary:
    """What a person reads of the result of the model with this name."""
    aim, status = "minimised" if result.sense == "min" else "maximised", result.status.replace("_", " ")
    figures = Table([("Objective", f"{number(result.objective)} ({aim})"), *_values(result), *_work(result)])
    tables = [figures, _first_stage(result.first_stage)] if result.first_stage else [figures]
    return Summary(f"{name or 'Result'}: {status}", result.reason, tables, result.notes)


def _values(result: Result) -> Iterator[tuple[str, str]]:
    for label, bound in (("Lower bound", result.lower_bound), ("Upper bound", result.upper_bound)):
        yield label, "not proven" if bound is None else number(bound)
    if result.lower_bound is not None and result.upper_bound is not None:
        gap = result.upper_bound - result.lower_bound
        yield "Gap", f"{rounded(gap, 3)}{_share(gap, result)}, proven"
    if estimated := result.gap_estimate:
        spread = f"{rounded(estimated.mean, 3)} ± {rounded(estimated.half_width, 2)}{_share(estimated.mean, result)}"
        yield "Gap", f"{spread}, estimated at 95% on {estimated.paths:,} paths"
    if estimate := result.estimate:
        yield "Estimate", interval(estimate.mean, estimate.half_width, estimate.paths)


def _share(gap: float, result: Result) -> str:
    return f" ({rounded(100 * gap / abs(result.objective), 2)}% of the objective)" if gap and result.objective else ""


def _work(result: Result) -> Iterator[tuple[str, str]]:
    iterations = f"{result.iterations:,} iteration{'' if result.iterations == 1 else 's'}"
    yield "Method", f"{result.method} on {result.device}, {iterations}"
    yield "Time", f"{result.seconds['total']:.1f} s, of which {result.seconds['compile']:.1f} s compiling"
    solved = result.lp_solves | {"pool": result.lp_solves["pool"] - result.lanes_bounded}
    if solvers := [f"{name} {count:,}" for name, count in solved.items() if count]:
        yield "LPs solved", f"{sum(solved.values()):,} ({', '.join(solvers)})"
    if result.lanes_bounded:
        yield "LPs bounded", f"{result.lanes_bounded:,} more, by a stored dual or a few pivots, and not solved"
    if result.fallbacks:
        yield "Fallbacks", f"{result.fallbacks:,} LPs went to HiGHS after a kernel failed on them"
    if verify := result.verify:
        yield "Verified", f"{verify.checked:,} LPs against HiGHS, largest relative error {verify.max_error:.1e}"


def _first_stage(decisions: dict[str, float]) -> Table:
    """All of a few decisions; of many, the first that are not zero."""
    few = len(decisions) <= MOST_DECISIONS
    shown = [(name, number(value)) for name, value in decisions.items() if few or value][:MOST_DECISIONS]
    hidden = len(decisions) - len(shown)
    remark = f"{hidden:,} more are not shown; first_stage in the result or in --json lists them all" if hidden else ""
    return Table(shown, "First stage", remark=remark)

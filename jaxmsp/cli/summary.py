"""A result, as text for a person."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxmsp.model.spelling import printable

if TYPE_CHECKING:
    from jaxmsp.policy.estimate import Estimate
    from jaxmsp.training.result import Result

_WIDTH = 100
_MOST_DECISIONS = 12


def summary(result: Result, name: str) -> str:
    aim = "minimised" if result.sense == "min" else "maximised"
    paragraphs = [
        f"{name}: {result.status.replace('_', ' ')}\n{_wrapped(result.reason)}",
        _table([("Objective", f"{_number(result.objective)} ({aim})"), *_values(result), *_work(result)]),
        *_first_stage(result.first_stage or {}),
        *(_wrapped(f"Note: {note}") for note in result.notes),
    ]
    return printable("\n\n".join(paragraphs))


def simulation_summary(name: str, source: str, estimate: Estimate | None, total: float | None, notes: list[str]) -> str:
    """`total` is that of a lone path, which gives no estimate."""
    if estimate:
        row = "Estimate", _interval(estimate)
    else:
        row = ("Estimate", "none") if total is None else ("Total", _number(total))
    return printable("\n\n".join([f"{name}: {source}", _table([row]), *(_wrapped(f"Note: {note}") for note in notes)]))


def _interval(estimate: Estimate) -> str:
    return f"{estimate.mean:.7g} ± {estimate.half_width:.3g} (95%, {estimate.paths:,} paths)"


def _values(result: Result) -> Iterator[tuple[str, str]]:
    for label, bound in (("Lower bound", result.lower_bound), ("Upper bound", result.upper_bound)):
        yield label, "not proven" if bound is None else _number(bound)
    if estimate := result.estimate:
        yield "Estimate", _interval(estimate)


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


def _first_stage(decisions: dict[str, float]) -> Iterator[str]:
    """All of a few decisions; of many, the first that are not zero."""
    if not decisions:
        return
    few = len(decisions) <= _MOST_DECISIONS
    shown = [(name, _number(value)) for name, value in decisions.items() if few or value][:_MOST_DECISIONS]
    lines = ["First stage", *textwrap.indent(_table(shown), "  ").splitlines()]
    if hidden := len(decisions) - len(shown):
        lines.append(f"  {hidden:,} more are not shown; --json lists them all")
    yield "\n".join(lines)


def _table(rows: list[tuple[str, str]]) -> str:
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value + 0.0:.10g}"  # adding 0 turns -0 into 0


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)

"""A lane with a signal, as an ordinary lane.

A saddle cut says V(x, s_k) >= a + b'x at one signal s_k. As V is concave in the signal, V(x, s) is at least

    min  total + s'slopes    subject to    total >= a + b'x - s_k'slopes    for each cut.

So the slopes are further outgoing states, a saddle cut is an ordinary cut in them, and the lane's own signal is their
cost. The signal and the prices are worked out before the solve, and change nothing but costs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.model.problem import Node
from jaxmsp.model.program import Floats
from jaxmsp.model.signals import Signals
from jaxmsp.stages.solver import Batch, Solved, StageSolver
from jaxmsp_kernels.passes.steps import IN_FULL, Budget


@dataclass(frozen=True, eq=False)
class SaddleNode(Node):
    """Its program has the full states. The places that it charges are those of its prices' terms, then the slopes."""

    signals: Signals = field(kw_only=True)
    leader: int = field(kw_only=True)


class SaddleSolver(StageSolver):
    """A lane's values are the family's, then its padded outcome, then that outcome's likelihoods."""

    nodes: list[SaddleNode]

    def __init__(self, *settings: Any) -> None:
        super().__init__(*settings)
        self._signals = self.nodes[0].signals
        self._ranges: dict[int, tuple[int, Floats, Floats]] = {}  # by member: the cuts' epoch, and `price_range`

    def bound(self, batch: Batch, budget: Budget = IN_FULL) -> Solved:
        return self._with_signals(batch, partial(self._in_chunks, answers=partial(self._bounds, budget)))

    def decide(self, batch: Batch) -> Solved:
        return self._with_signals(batch, partial(self._in_chunks, answers=self._decisions))

    def _with_signals(self, batch: Batch, solve: Callable[[Batch], Solved]) -> Solved:
        """The cost and the cost-to-go come back as the model means them. The slope in a price state means nothing."""
        signals, count = self._signals, self.family.value_count
        values, after = batch.values[:, :count].copy(), np.empty(batch.states.shape)
        signal = np.empty((len(values), signals.size))
        for member in np.unique(batch.members).tolist():
            node, own = self.nodes[member], np.flatnonzero(batch.members == member)
            outcomes = batch.values[own, count : count + len(node.program.randoms)]
            likelihoods = batch.values[own, -signals.widest :]
            after[own], costs = signals.advance(node.leader, batch.states[own], outcomes, likelihoods)
            signal[own] = signals.of(self.within_range(member, after[own]))
            self.family.charge(values, own, node.program, np.hstack([costs, signal[own]]))

        solved = solve(batch._replace(values=values))
        set_here = [*signals.price_states, *range(signals.source, signals.slopes.start)]
        solved.outgoing[:, set_here] = after[:, set_here]
        paid = (signal * solved.outgoing[:, signals.slopes]).sum(axis=1)
        return solved._replace(cost=solved.cost - paid, cost_to_go=solved.cost_to_go + paid)

    def within_range(self, member: int, states: Floats) -> Floats:
        """These outgoing states, with their price states held in the `price_range` of the member's cuts."""
        cuts = self.costs_to_go[member]
        if self._ranges.get(member, (None,))[0] != cuts.epoch:
            self._ranges[member] = cuts.epoch, *price_range(self._signals, cuts)
        held, prices = states.copy(), self._signals.price_states
        held[:, prices] = np.clip(states[:, prices], *self._ranges[member][1:])
        return held


def price_range(signals: Signals, cuts: Cuts) -> tuple[Floats, Floats]:
    """The price states at which the cuts have a value. Where a slope has no limit, that range ends at the first floor.

    Training never leaves it. A later path may, and then looks ahead as if the price state were at its end.
    """
    arrays, count = cuts.arrays(), len(signals.price_states)
    if not len(arrays["floors"]) or not count:
        return np.full(count, -np.inf), np.full(count, np.inf)
    first = 1 + signals.slopes.start + signals.widest - 1
    limits, anchor = arrays["feasibility"][:, first:], -arrays["floors"][0, first:].reshape(-1, count).sum(axis=0)
    has_upper, has_lower = ((sign * limits > 0).any(axis=0).reshape(-1, count).all(axis=0) for sign in (1, -1))
    return np.where(has_upper, -np.inf, anchor), np.where(has_lower, np.inf, anchor)

"""A cycle must bring a seasonal process back to the season that it left."""

from __future__ import annotations

from collections import defaultdict
from numbers import Integral
from statistics import mode
from typing import NamedTuple

from jaxmsp.errors import InputError
from jaxmsp.model.problem import Node, Problem


class _Move(NamedTuple):
    source: Node
    target: Node
    periods: int  # by which the process goes on, within its year


def check_seasons(problem: Problem) -> None:
    """Refuse a cycle on which a periodic process skips or repeats a part of its year.

    Every edge must take it equally far. Where the stages are shorter than its periods, most may leave it where it is.
    """
    for cycle in problem.cycles:
        for (name, year), moves in _moves(problem, set(cycle.tolist())).items():
            lengths = [move.periods for move in moves]
            has_short_stages = 0 < lengths.count(1) <= lengths.count(0)
            allowed = {0, 1} if has_short_stages else {mode(lengths) if any(lengths) else 1}
            for source, target, periods in moves:
                if periods not in allowed:
                    raise InputError(
                        f'The process "{name}" has {year} periods a year, but the cycle is no whole number of years: '
                        f"node {target.name} follows node {source.name}, so step {target.processes[name][1]} of the "
                        f"process follows step {source.processes[name][1]}. Choose the stages and `loop` so that a "
                        f"multiple of {year} periods repeats."
                    )


def _moves(problem: Problem, cycle: set[int]) -> dict[tuple[str, int], list[_Move]]:
    """The cycle's edges, by the name and the periods of each process that has a year."""
    moves = defaultdict(list)
    for source in (problem.nodes[number] for number in sorted(cycle)):
        for name, (process, step) in source.processes.items():
            year = getattr(process, "periods", 1)
            if not isinstance(step, Integral) or year == 1:
                continue
            for number, weight in source.successors.items():
                target = problem.nodes[number]
                if weight > 0 and number in cycle and name in target.processes:
                    following, later = target.processes[name]
                    advance = getattr(following, "start", 0) + later - getattr(process, "start", 0) - step
                    moves[name, year].append(_Move(source, target, advance % year))
    return moves

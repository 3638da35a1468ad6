"""Stage LPs whose future is a hull of points, solved in batches on ladders of their own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxmsp.future.cuts import Cuts
from jaxmsp.future.hull import Hull
from jaxmsp.model.derived import joined
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program
from jaxmsp.stage.cases import Cases
from jaxmsp.stage.family import Family
from jaxmsp.stage.ladder import CHUNK_NUMBERS, Ladder


class UpperStages:
    def __init__(self, cases: Cases, lipschitz: float | None) -> None:
        self._cases, self._stages, self._lipschitz = cases, cases.stages, lipschitz
        self.hulls = [Hull(len(node.program.states)) for node in self._stages.problem.nodes]
        self._ladders: dict[Ladder, tuple[int, Ladder]] = {}  # by the ladder of the cuts, with the places of a hull

    def values(self, cases: Ints, states: Floats) -> Floats:
        """An upper bound on each lane's value with its cost-to-go; infinite where the hull gives none."""
        nodes, values = self._cases.nodes[cases], np.full(len(cases), np.inf)
        last = self._cases.degrees[nodes] == 0
        has_points = np.array([len(self.hulls[node]) > 0 for node in nodes.tolist()], bool)
        for wanted, solve in ((last, self._exact), (~last & has_points, self._under_hulls)):
            lanes = np.flatnonzero(wanted)
            for ladder, own in self._stages.by_ladder(nodes[lanes]):
                values[lanes[own]] = solve(ladder, cases[lanes[own]], states[lanes[own]])
        return values

    def _exact(self, ladder: Ladder, cases: Ints, states: Floats) -> Floats:
        solved = self._cases.solve(ladder, cases, states)
        return np.where(solved.feasible, solved.cost, np.inf)

    def _under_hulls(self, lower: Ladder, cases: Ints, states: Floats) -> Floats:
        places, upper = self._ladder(lower, self._cases.nodes[cases])
        size = max(CHUNK_NUMBERS // len(upper.family.base), 16)
        chunks = [slice(start, start + size) for start in range(0, len(cases), size)]
        return np.concatenate([self._solve(upper, places, cases[chunk], states[chunk]) for chunk in chunks])

    def _solve(self, ladder: Ladder, places: int, cases: Ints, states: Floats) -> Floats:
        nodes = self._cases.nodes[cases]
        members, own_lanes = self._stages.member_of[nodes], {n: np.flatnonzero(nodes == n) for n in set(nodes.tolist())}
        values = np.empty((len(cases), ladder.family.source.max() + 1))
        for node, own in own_lanes.items():
            outcomes = np.array([self._cases.outcome(case) for case in cases[own]])
            values[own] = ladder.family.values(
                ladder.nodes[members[own[0]]].program, self._data(node, places, outcomes)
            )
        solved = ladder.solve(members, states, values, details=True)
        weights = ladder.decisions(solved)[:, -places:]
        for node, own in own_lanes.items():
            self.hulls[node].note_use(weights[own])
        return np.where(solved.feasible, solved.cost, np.inf)

    def _data(self, node: int, places: int, outcomes: Floats) -> Floats:
        """The outcomes of the node's upper program: its own features, then the hull."""
        hull, program = self.hulls[node], self._stages.problem.nodes[node].program
        table = hull.table(places).ravel() if len(hull) else np.zeros(places * (len(program.states) + 1))
        return np.hstack([program.features(outcomes), np.broadcast_to(table, (len(outcomes), len(table)))])

    def _ladder(self, lower: Ladder, nodes: Ints) -> tuple[int, Ladder]:
        """The upper ladder beside `lower`, made anew when a hull of these nodes has outgrown it."""
        places = max(self.hulls[node].room for node in set(nodes.tolist()))
        if self._ladders.get(lower, (0,))[0] < places:
            numbers = [self._stages.problem.numbers[node.name] for node in lower.nodes]
            programs = {p: with_hull(p, places, self._lipschitz) for p in {node.program for node in lower.nodes}}
            typical = {
                programs[node.program]: self._data(number, places, node.noise.outcomes(0, 16)[0])
                for number, node in sorted(zip(numbers, lower.nodes), key=lambda pair: len(self.hulls[pair[0]]))
            }
            ending = Cuts(len(lower.nodes[0].program.states))
            ending.add_floor(0.0)
            members = [replace(node, program=programs[node.program]) for node in lower.nodes]
            family = Family(typical, 0, lower.family.incoming_size)
            self._ladders[lower] = places, Ladder(family, members, [ending] * len(members), lower.workshop)
        return self._ladders[lower]


def with_hull(program: Program, places: int, lipschitz: float | None) -> Program:
    """The program that also pays for a convex combination of points that equals its outgoing state.

    With a Lipschitz constant it may miss the state, at that price for each unit. The points and their values are
    further random values, laid out as in `Hull.table`, and their weights are the last columns.
    """
    own, rows, states = len(program.variables), len(program.constraints), len(program.states)
    known = program.cost.slope.shape[1]
    features = known + places * (states + 1)
    table, weights = known + np.arange(places * (states + 1)).reshape(places, -1), own + 2 * states + np.arange(places)

    def widened(data: Affine) -> Affine:
        slope = data.slope
        return Affine(
            data.base, sparse.csr_array((slope.data, slope.indices, slope.indptr), (len(data.base), features))
        )

    def extended(data: Affine, *fixed: Floats, read: Ints = table[:0, 0]) -> Affine:
        """`data`, then these numbers, then the features that are `read`."""
        picks = sparse.csr_array((np.ones(len(read)), read, np.arange(len(read) + 1)), (len(read), features))
        return joined(joined(widened(data), np.concatenate(fixed)), Affine(np.zeros(len(read)), picks))

    matching, sides = rows + np.arange(states), np.append(np.zeros(states), 1)
    entry_rows = [np.tile(matching, 3), np.full(places, rows + states), np.tile(matching, places)]
    entry_columns = [program.outgoing, own + np.arange(2 * states), weights, np.repeat(weights, states)]
    signs = np.repeat([-1.0, -1.0, 1.0], states), np.ones(places)
    return replace(
        program,
        variables=program.variables + tuple(f"hull_{k}" for k in range(2 * states + places)),
        constraints=program.constraints + tuple(f"hull_{k}" for k in range(states + 1)),
        randoms=tuple(f"datum_{k}" for k in range(features)),
        products=(),
        cost=extended(program.cost, np.full(2 * states, lipschitz or 0.0), read=table[:, 0]),
        incoming_cost=widened(program.incoming_cost),
        constant=widened(program.constant),
        lower=extended(program.lower, np.zeros(2 * states + places)),
        upper=extended(program.upper, np.full(2 * states, np.inf if lipschitz else 0.0), np.ones(places)),
        row_lower=extended(program.row_lower, sides),
        row_upper=extended(program.row_upper, sides),
        recourse=Entries(
            np.concatenate([program.recourse.rows, *entry_rows]),
            np.concatenate([program.recourse.columns, *entry_columns]),
            extended(program.recourse.values, *signs, read=table[:, 1:].ravel()),
        ),
        technology=replace(program.technology, values=widened(program.technology.values)),
    )

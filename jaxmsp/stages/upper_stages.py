"""Stage LPs whose cost-to-go is a hull of points, solved in batches on stage solvers of their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.hull import Hull
from jaxmsp.errors import JaxmspError
from jaxmsp.model.derived import joined
from jaxmsp.model.program import Affine, Entries, Floats, Ints, Program
from jaxmsp.stages.solver import CHUNK_NUMBERS, Batch, StageSolver
from jaxmsp.stages.stages import Stages
from jaxmsp.stages.upper_certificate import Leeway, checked_decisions, combination_value
from jaxmsp.stages.working_boxes import state_sizes
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.tolerances import NO_LIMIT

NEAR = 2.0**6  # units of a state within which a point's column is left as it is
DRIFT = 2.0**10  # by which the states may outgrow their units, or fall below them, before a stage solver is scaled anew


class Proven(NamedTuple):
    """Checked decisions of a batch. They mean nothing where the value is infinite."""

    values: Floats  # at least each lane's value with its cost-to-go
    costs: Floats  # of the decision, in this stage alone
    decisions: Floats  # (lanes, variables)


class _Layout(NamedTuple):
    """The stage solver that solves the upper LPs of another stage solver's nodes."""

    solver: StageSolver
    places: int  # for the points of a hull; 0 at a last node
    units: Floats  # of the outgoing states


class UpperStages:
    def __init__(self, stages: Stages, hulls: Sequence[Hull], lipschitz: float | None) -> None:
        self._stages, self._nodes, self._lipschitz = stages, stages.problem.nodes, lipschitz
        self.hulls, self.sizes = list(hulls), state_sizes(stages)
        self._reached: dict[StageSolver, Floats] = {}
        self._layouts: dict[StageSolver, _Layout] = {}  # by the stage solver of the cuts

    def scale_for(self, node: int, states: Floats) -> None:
        """Take the units of the node's stage solver from outgoing states that it reaches now."""
        self._reached[self._stages.solver(node)] = np.quantile(np.abs(states), 0.5, axis=0, method="lower")

    def solve(self, nodes: Ints, states: Floats, outcomes: Sequence[Floats] | Floats) -> Proven:
        """Lanes whose nodes share a stage solver. A lane's value is infinite where its hull gives none."""
        lower, program = self._stages.solver(nodes[0]), self._nodes[nodes[0]].program
        count, distinct = len(nodes), np.unique(nodes).tolist()
        proven = Proven(np.full(count, np.inf), np.zeros(count), np.zeros((count, len(program.variables))))
        sizes = np.array([self.sizes.get(name, np.inf) for name in program.incoming])
        near = (np.abs(states) <= NO_LIMIT * sizes).all(axis=1)

        def fill(layout: _Layout, own: list[int]) -> None:
            lanes = np.flatnonzero(near & np.isin(nodes, own))
            size = max(CHUNK_NUMBERS // len(layout.solver.family.base), 16)
            batches = [lanes[start : start + size] for start in range(0, len(lanes), size)]
            for batch in batches:
                try:
                    found = self._solve(layout, nodes[batch], states[batch], [outcomes[lane] for lane in batch])
                except JaxmspError:  # an LP that no solver settles has no upper value; the cuts' LPs give the verdicts
                    if len(batch) > 1:
                        batches.extend(np.array_split(batch, 2))
                    continue
                for whole, part in zip(proven, found):
                    whole[batch] = part

        if last := [node for node in distinct if self._stages.problem.is_last(node)]:
            fill(_Layout(lower, 0, np.empty(0)), last)
        if with_points := [node for node in distinct if len(self.hulls[node])]:
            fill(self._layout(lower, with_points), with_points)
        return proven

    def _solve(self, layout: _Layout, nodes: Ints, states: Floats, outcomes: list[Floats]) -> Proven:
        solver, family, members = layout.solver, layout.solver.family, self._stages.member_of[nodes]
        lanes = {node: np.flatnonzero(nodes == node) for node in np.unique(nodes).tolist()}
        drawn, values = {}, np.empty((len(nodes), family.source.max() + 1))
        for node, own in lanes.items():
            drawn[node] = np.array([outcomes[lane] for lane in own])[:, : len(self._nodes[node].program.randoms)]
            data = drawn[node]
            if layout.places:
                data = self._data(node, data, _columns(self.hulls[node], layout.places, layout.units))
            values[own] = family.values(solver.nodes[members[own[0]]].program, data)
        solved = solver.bound(Batch(members, states, values, details=True))

        points, prices = solver.decisions(solved), np.abs(solver.duals(solved))
        tolerance = solver.gap
        first = self._nodes[nodes[0]].program
        columns, rows = len(first.variables), len(first.constraints)
        proven = Proven(np.empty(len(nodes)), np.empty(len(nodes)), np.empty((len(nodes), columns)))
        for node, own in lanes.items():
            program, hull = self._nodes[node].program, self.hulls[node]
            leeway = Leeway(tolerance, 1 / family.scaling.rows[:rows], prices[own, :rows])
            decisions, costs, rest = checked_decisions(program, states[own], drawn[node], points[own, :columns], leeway)
            if layout.places:
                table = hull.table(layout.places)
                weights = points[own, -layout.places :] * _shrinkage(table[:, 1:], layout.units)
                hull.note_use(weights)
                leeway = Leeway(tolerance, layout.units, np.maximum(prices[own, rows:-1], self._steepest(node)))
                outgoing = decisions[:, program.outgoing]
                rest += combination_value(table[:, 1:], table[:, 0], weights, outgoing, leeway, self._lipschitz)
            proven.values[own], proven.costs[own], proven.decisions[own] = costs + rest, costs, decisions
        proven.values[~(solved.feasible & np.isfinite(proven.values))] = np.inf
        return proven

    def _steepest(self, node: int) -> Floats:
        """The largest slope in each state that a cut of the node has shown."""
        cost_to_go = self._stages.costs_to_go[node]
        rows = cost_to_go.rows.array
        return np.abs(rows[rows[:, cost_to_go.states : -1].any(axis=1), : cost_to_go.states]).max(axis=0, initial=0)

    def _data(self, node: int, outcomes: Floats, columns: Floats) -> Floats:
        """The outcomes of the node's upper program: its own features, then the hull's columns."""
        features = self._nodes[node].program.features(outcomes)
        return np.hstack([features, np.broadcast_to(columns.ravel(), (len(outcomes), columns.size))])

    def _layout(self, lower: StageSolver, nodes: list[int]) -> _Layout:
        """The upper solver beside `lower`, made anew when a hull of these nodes has outgrown its places or units."""
        places = max(self.hulls[node].room for node in nodes)
        sizes = np.array([self.sizes[name] for name in self._nodes[nodes[0]].program.states])
        units = np.maximum(sizes, self._reached.get(lower, 0.0))
        if known := self._layouts.get(lower):
            if known.places >= places and (np.maximum(units / known.units, known.units / units) <= DRIFT).all():
                return known
            places = max(places, known.places)

        # The scaling sees an ordinary point in every place, so that no far corner decides it.
        spreads = np.concatenate([_columns(self.hulls[n], len(self.hulls[n]), units)[:, 0] for n in nodes])
        spread = np.quantile(spreads[spreads > 0], 0.5, method="lower") if spreads.any() else 0.0
        ordinary = np.tile([spread, 1.0, 1.0, *units], (places, 1))
        programs = {p: with_hull(p, places, self._lipschitz) for p in dict.fromkeys(n.program for n in lower.nodes)}
        typical = {}
        for node in {node.program: node for node in lower.nodes}.values():
            uniforms = np.tile(np.linspace(0.03, 0.97, 16)[:, None], len(node.noise.blocks))
            outcomes = node.noise.at_uniforms(uniforms, np.random.default_rng(0))
            typical[programs[node.program]] = self._data(self._stages.problem.numbers[node.name], outcomes, ordinary)
        ending = Cuts(len(units))
        ending.add_lower_bound(0.0)
        members = [replace(node, program=programs[node.program]) for node in lower.nodes]
        incoming = np.array([self.sizes.get(name, 0.0) for name in lower.nodes[0].program.incoming])
        family = Family(typical, 0, incoming)
        solver = StageSolver(family, members, [ending] * len(members), lower.context, workload=lower.workload)
        self._layouts[lower] = _Layout(solver, places, units)
        return self._layouts[lower]


def _shrinkage(points: Floats, units: Floats) -> Floats:
    """The weight of each point for one unit of its column. A far point's column is shrunk to an ordinary size, for a
    weight that is wrong within a solver's tolerance would otherwise move the state a long way."""
    return 1 / np.maximum(np.abs(points / (NEAR * units)).max(axis=1, initial=0), 1)


def _columns(hull: Hull, places: int, units: Floats) -> Floats:
    """For each place: its column's cost, upper bound, entry in the sum of the weights, and entry for each state.

    The weights sum to 1, so the least value is taken off all costs.
    """
    table = hull.table(places)
    shrinkage = _shrinkage(table[:, 1:], units)
    costs = (table[:, 0] - hull.values.min()) * shrinkage
    return np.column_stack([costs, 1 / shrinkage, shrinkage, table[:, 1:] * shrinkage[:, None]])


def with_hull(program: Program, places: int, lipschitz: float | None) -> Program:
    """The program that also pays for a convex combination of points that equals its outgoing state.

    With a Lipschitz constant it may miss the state, at that price for each unit. The points and their values are
    further random values, laid out as in `_columns`, and their weights are the last columns.
    """
    own, rows, states = len(program.variables), len(program.constraints), len(program.states)
    known = program.cost.slope.shape[1]
    features = known + places * (states + 3)
    table, weights = known + np.arange(places * (states + 3)).reshape(places, -1), own + 2 * states + np.arange(places)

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
    signs = np.repeat([-1.0, -1.0, 1.0], states)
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
        upper=extended(program.upper, np.full(2 * states, np.inf if lipschitz else 0.0), read=table[:, 1]),
        row_lower=extended(program.row_lower, sides),
        row_upper=extended(program.row_upper, sides),
        recourse=Entries(
            np.concatenate([program.recourse.rows, *entry_rows]),
            np.concatenate([program.recourse.columns, *entry_columns]),
            extended(program.recourse.values, signs, read=np.append(table[:, 2], table[:, 3:])),
        ),
        technology=replace(program.technology, values=widened(program.technology.values)),
        squares=program.squares and replace(program.squares, weights=widened(program.squares.weights)),
    )

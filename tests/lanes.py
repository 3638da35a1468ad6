"""Stages with cuts, lanes for them, and their values by a solver that knows nothing of ours."""

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxmsp as msp
from jaxmsp.runtime.compiler import find_devices
from jaxmsp.runtime.placement import Placement
from jaxmsp.stages.context import Context
from jaxmsp.stages.solver import Batch, StageSolver

LANES = 40


class Stage:
    """The second node of a model, after a few iterations of training."""

    def __init__(self, model, iterations=4, method="sddp"):
        self.stages = msp.solve(model, method, backend="highs", iterations=iterations).policy._stages
        self.node, self.cost_to_go = model.problem.nodes[1], self.stages.costs_to_go[1]
        self.family = self.stages.solver(1).family

    def solver(self, backend, lock_step=False, precision="float64"):
        placement = Placement(find_devices("auto" if lock_step else "cpu")[:1], lock_step)
        context = Context(msp.Backend(backend, precision=precision), placement)
        return StageSolver(self.family, [self.node], [self.cost_to_go], context)

    def draw(self, count, seed=0):
        """States all over their box, its faces included, and outcomes."""
        rng, before = np.random.default_rng(seed), self.stages.problem.nodes[0].program
        lower, upper = before.lower.base[before.outgoing], before.upper.base[before.outgoing]
        levels = rng.uniform(-0.1, 1.1, (count, len(lower))).clip(0, 1)
        return lower + levels * (upper - lower), self.node.noise.draw(rng, count)

    def batch(self, states, outcomes, details=False):
        return Batch(np.zeros(len(states), int), states, self.stages.values(1, outcomes), details)

    def solve(self, solver, states, outcomes):
        return solver.bound(self.batch(states, outcomes))

    def true_values(self, states, outcomes):
        """Infinite where a lane is infeasible."""
        return np.array([self._true_value(state, outcome) for state, outcome in zip(states, outcomes)])

    def _true_value(self, state, outcome):
        program, cost_to_go = self.node.program, self.cost_to_go
        features, size = program.features(outcome[None]), len(program.variables)

        def at(data):
            return data.at(features)[0]

        def dense(entries, columns):
            matrix = np.zeros((len(program.constraints), columns))
            matrix[entries.rows, entries.columns] = at(entries.values)
            return matrix

        recourse, shift = dense(program.recourse, size + 1), dense(program.technology, len(state)) @ state
        rows = cost_to_go.rows.array[cost_to_go.active()]
        cuts = np.zeros((len(rows), size + 1))
        cuts[:, program.outgoing], cuts[:, -1] = rows[:, :-2], rows[:, -2]
        matrix = np.vstack([recourse, -recourse, -cuts])
        sides = np.concatenate([at(program.row_upper) - shift, shift - at(program.row_lower), -rows[:, -1]])
        bounds = [*zip(at(program.lower), at(program.upper)), (None, None)]
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        finite = np.isfinite(sides)
        found = linprog([*at(program.cost), 1], matrix[finite], sides[finite], bounds=bounds, options=tight)
        assert found.status in (0, 2), found.message
        return found.fun + at(program.constant)[0] + at(program.incoming_cost) @ state if found.success else np.inf


def check(stage, solver, share=0.97):
    """The solver finishes that share of some lanes itself, agrees with SciPy, and makes no cut above the truth."""
    states, outcomes = stage.draw(LANES)
    solved, true = stage.solve(solver, states, outcomes), stage.true_values(states, outcomes)
    feasible = np.isfinite(true)
    assert (solved.feasible == feasible).all()
    assert solved.bound[feasible] == pytest.approx(true[feasible], rel=1e-6, abs=1e-6)
    assert (solved.cost + solved.cost_to_go)[feasible] == pytest.approx(true[feasible], rel=1e-6, abs=1e-6)
    assert solver.context.counts[solver.backend_name] >= share * feasible.sum()

    others = stage.draw(LANES, seed=1)[0]
    cuts, there = solved.bound + (solved.slope * (others - states)).sum(axis=1), stage.true_values(others, outcomes)
    assert (cuts <= there + 1e-8 * (1 + np.abs(there)))[feasible].all()
    assert (solved.bound[~feasible] > 0).all()
    assert (cuts[~feasible & np.isfinite(there)] <= 1e-8).all()  # a feasibility cut spares every feasible state
    return solved

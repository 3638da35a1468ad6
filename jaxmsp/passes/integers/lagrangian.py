"""The Lagrangian dual of one case: its incoming state becomes a decision z, and leaving the trial state x has a price.

    L(slope) = min over z in the domain of  value(z) - slope'(z - x).

For any slope, L(slope) + slope'(z - x) lies below the case's value on the whole domain. L comes from a MILP's dual
bound. The points that the MILPs find only guide the search for a good slope, and are kept for later trial states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.expansion import Expansion
from jaxmsp.lp.milp import BoundedMILP
from jaxmsp.model.domains import Domain
from jaxmsp.model.program import Floats
from jaxmsp.passes.integers.multipliers import highest_level, nearest_slope
from jaxmsp.stages.integers.lane import LaneMILP
from jaxmsp.stages.integers.solver import IntegerStageSolver
from jaxmsp_kernels.core.tolerances import KIND_RATIO, LANE_GAP

MOST_POINTS = 300


class Minorant(NamedTuple):
    height: float  # at the trial state
    slope: Floats  # in the coordinates of the expansion


class Space(NamedTuple):
    """The states that can enter a case from one node."""

    domain: Domain
    expansion: Expansion
    sizes: Floats  # of each state

    @property
    def is_cube(self) -> bool:
        """Whether each coordinate takes at most two values, so that every state is a corner."""
        widths = self.domain.upper - self.domain.lower
        return bool(((self.expansion.digits > 0) | (widths <= np.where(self.domain.whole, 1, 0))).all())

    @property
    def units(self) -> Floats:
        """The size of each coordinate."""
        sizes = np.where(self.domain.whole, 1.0, self.sizes)
        return sizes[self.expansion.owners]

    def without_digits(self) -> Space:
        return self._replace(expansion=Expansion(np.zeros(len(self.sizes)), np.zeros(len(self.sizes), np.int64)))

    def columns(self, states: Floats) -> Floats:
        """The coordinates of these states, in their units."""
        return self.expansion.coordinates(states) / self.units

    def outward(self, corner: Floats) -> Floats:
        """The slope with which each step from this corner to another loses 1."""
        own, lowest = self.expansion.coordinates(np.array([corner, self.domain.lower]))
        return np.where(self.domain.whole[self.expansion.owners], np.where(own > lowest, 1.0, -1.0), 0.0)


class Lagrangian:
    """It works in the units of the MILP. One that is `costless` values every feasible state at 0.

    Its spaces may differ in their expansions, but have one domain.
    """

    def __init__(self, solver: IntegerStageSolver, member: int, values: Floats, costless: bool = False) -> None:
        self._solver, self._member, self._cost_to_go = solver, member, solver.costs_to_go[member]
        self._values, self._costless = values, costless
        self._money = 1.0 if costless else solver.family.scaling.cost
        self._constant = 0.0 if costless else float(solver.family.section("constant", values[None])[0, 0])
        self._found: list[tuple[Floats, float, Floats]] = []  # incoming state, stage cost and outgoing state
        self._exclusions = 0  # the feasibility cuts that those points are known to meet
        self.solves = 0

    def at_slope(self, space: Space, state: Floats, known: Minorant) -> Minorant:
        """The `known` minorant at the trial `state`, raised as far as its slope allows."""
        start = self._scaled(space, known)
        height = self._evaluate(space, self._milp(space), state, start.slope)
        return self._unscaled(space, Minorant(height, start.slope)) if start.height < height < np.inf else known

    def maximised(self, space: Space, state: Floats, known: Minorant, value: float, steps: int) -> Minorant:
        """The highest minorant that so many MILPs find from a `known` one. `value` bounds the case's at the state."""
        milp, best, is_corner = self._milp(space), self._scaled(space, known), space.is_cube
        target, limit = (value - self._constant) / self._money, 1.0 if self._costless else np.inf
        for _ in range(steps):
            offsets, values = self._points(space, state)
            ceiling = target if is_corner else highest_level(offsets, values, target, limit)
            tolerance = LANE_GAP * (1 + abs(ceiling))
            if ceiling - best.height <= tolerance:
                break
            level = ceiling if is_corner else ceiling - tolerance / 2
            slope = nearest_slope(offsets, values, level, best.slope, limit)
            if slope is None:
                break
            height = self._evaluate(space, milp, state, slope)
            if height == np.inf and self._costless:  # no state is feasible
                return Minorant(1.0, np.zeros(len(slope)))
            if best.height < height < np.inf:
                best = Minorant(height, slope)
            if height == np.inf or self._solver.context.deadline.is_due():
                break
        if is_corner and -np.inf < best.height < target:
            # As in Laporte and Louveaux's cut: it rises to the value at this corner, and at no other.
            best = Minorant(target, best.slope + (target - best.height) * space.outward(state))
        return self._unscaled(space, best)

    def _scaled(self, space: Space, minorant: Minorant) -> Minorant:
        return Minorant((minorant.height - self._constant) / self._money, minorant.slope * space.units / self._money)

    def _unscaled(self, space: Space, minorant: Minorant) -> Minorant:
        return Minorant(minorant.height * self._money + self._constant, minorant.slope * self._money / space.units)

    def _milp(self, space: Space) -> LaneMILP:
        solver, cost_to_go = self._solver, self._cost_to_go
        exclusions = len(cost_to_go.origins) + (len(cost_to_go.expanded.cuts.origins) if cost_to_go.expanded else 0)
        self._found = self._found[-MOST_POINTS:] if exclusions == self._exclusions else []
        self._exclusions = exclusions
        milp = solver.milps.with_free_state(self._member, self._values, *space)
        if self._costless:
            milp.lp.cost[:] = 0
        return milp

    def _points(self, space: Space, state: Floats) -> tuple[Floats, Floats]:
        """The points found so far, as offsets from the trial state, and what each costs under today's cuts."""
        if not self._found:
            return np.empty((0, len(space.units))), np.empty(0)
        incoming, costs, outgoing = map(np.array, zip(*self._found))
        if not self._costless:
            costs = costs + self._cost_to_go.all_values(outgoing) / self._money
        return space.columns(incoming) - space.columns(state[None]), costs

    def _evaluate(self, space: Space, milp: LaneMILP, state: Floats, slope: Floats) -> float:
        """A proven bound below L(slope)."""
        cost, centre = milp.lp.cost.copy(), space.columns(state[None])[0]
        cost[milp.coordinates] -= slope
        found = self._search(milp, cost=cost)
        if found.verdict == "unbounded":
            lower, upper = milp.lp.lower.copy(), milp.lp.upper.copy()
            reach = KIND_RATIO * (1 + np.abs(centre))
            for bound in (lower, upper):
                bound[milp.coordinates] = np.clip(bound[milp.coordinates], centre - reach, centre + reach)
            found = self._search(milp, cost=cost, lower=lower, upper=upper)._replace(lower=-np.inf)
        if found.upper < np.inf:
            family, point = self._solver.family, found.point * milp.units
            stage_cost = np.delete(milp.lp.cost * found.point, family.shape.columns - 1).sum()  # without the cost-to-go
            self._found.append((space.expansion.state(point[milp.coordinates]), stage_cost, point[family.outgoing]))
        offsets, values = self._points(space, state)
        attained = float((values - offsets @ slope).min(initial=np.inf))  # which no true bound can exceed
        return min(found.lower + float(slope @ centre), attained)

    def _search(self, milp: LaneMILP, **changes: Floats) -> BoundedMILP:
        self.solves += 1
        return self._solver.search(milp, **changes)

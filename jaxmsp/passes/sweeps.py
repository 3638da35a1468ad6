"""Wide backward sweeps, and the lift that takes a cycle's cuts to their height without waiting for the discount.

The lift is MacQueen's (1966). Call the cuts at a cycle's seam, at some moment, its *anchor*, and let the true
cost-to-go lie at least D above the anchor, with D as large as can be. A cut that is made from the anchor, in however
many steps, lies at least `share * D` below the truth, where its *share* is the discount of those steps. Once such cuts
have come round to the seam and lie `rise` above the anchor everywhere, D >= rise + share * D. So D is at least
`rise / (1 - share)`, and every cut may go up by its share of that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmsp.cost_to_go.affine import through
from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.ranges import Box, state_box
from jaxmsp.passes.layers import Section, sections
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.rise import least_rise
from jaxmsp.passes.trial_points import TrialPoints
from jaxmsp.stages.working_boxes import state_sizes
from jaxmsp_kernels.core.cut_rules import lowered
from jaxmsp_kernels.core.tolerances import LOOSE_RATIO
from jaxmsp_kernels.passes.steps import Minorants, mixed

EXCLUSIONS = 8  # infeasible points of a node that get a feasibility cut in one sweep; each takes an LP of its own
FIRST_WIDTH = 16


def width_of(lap: int, most: int) -> int:
    """The states of each layer in a lap, counted from 1. They double whenever the laps have."""
    return min(FIRST_WIDTH << (lap - 1).bit_length(), most)


class Swept(NamedTuple):
    """What a sweep found at one node."""

    points: Floats
    costs: Floats  # at least that of deciding well after each point, by the cuts of that moment


class Sweeps:
    def __init__(self, passes: Passes) -> None:
        self.passes, self._cuts, problem = passes, passes.stages.costs_to_go, passes.stages.problem
        self.sections = sections(problem)
        self.layers = [layer for section in self.sections for layer in section.layers]
        self._boxes = {node: state_box(problem.nodes[node]) for layer in self.layers for node in layer.tolist()}
        sizes = state_sizes(passes.stages)
        self.is_boxed = all(
            (
                upper - lower <= LOOSE_RATIO * np.array([sizes[name] for name in problem.nodes[node].program.states])
            ).all()
            for node, (lower, upper) in self._boxes.items()
        )
        self.lifts = np.zeros(len(problem.nodes))  # in the last sweep
        self.is_creeping = False  # whether the last sweep buried most earlier cuts, as it does while their height rises
        self._anchors: dict[int, Floats] = {}  # by node of a seam
        self._shares = np.zeros(len(problem.nodes))
        self._versions: list[int] = []

    def box(self, node: int) -> Box:
        """The limits on the node's outgoing state. A single state's feasibility cuts are among them."""
        lower, upper = self._boxes[node]
        if len(lower) == 1:
            for intercept, slope in self._cuts[node].feasibility_cuts():
                if slope > 0:
                    upper = np.minimum(upper, -intercept / slope)
                elif slope < 0:
                    lower = np.maximum(lower, -intercept / slope)
        return lower, np.maximum(upper, lower)

    def sweep(self, points_of: Callable[[Ints], Floats], afresh: bool) -> dict[int, Swept]:
        """Cut every node at the states of its layer, from the last layer to the first, and lift each cycle.

        With `afresh`, the present cuts of a seam become its anchor, and the new cuts take the place of all others.
        Otherwise only buried cuts are dropped. The lift needs boxed states, and that nobody else has added a cut since
        the anchors were set.
        """
        is_anchored = afresh or self._versions == [cuts.version for cuts in self._cuts]
        if not is_anchored:
            self._anchors = {}
        self._versions, swept, earlier, dropped = [], {}, 0, 0
        for section in self.sections:
            if afresh and self.is_boxed and all(self._cuts[node].bounded for node in section.seam):
                self._anchors |= {node: self._cuts[node].functions() for node in section.seam.tolist()}
                self._shares[section.nodes], self._shares[section.seam] = 0, 1
            shares = np.zeros(len(self._shares))  # another section's cuts owe nothing to this anchor
            shares[section.nodes] = self._shares[section.nodes]
            for layer in section.layers:
                inherited = self.passed_on(layer, shares, np.min)
                for node, share, (cuts, found) in zip(
                    layer.tolist(), inherited, self._cuts_at(layer, points_of(layer))
                ):
                    swept[node], is_cut = found, np.isfinite(cuts[:, 0])
                    if is_cut.any():
                        earlier += len(self._cuts[node].points)
                        dropped += self._cuts[node].renew(cuts[is_cut], found.points[is_cut], afresh and self.is_boxed)
                        shares[node] = share if afresh else min(share, shares[node])
            self._shares[section.nodes] = shares[section.nodes]
            self._lift(section)
        self._versions, self.is_creeping = [cuts.version for cuts in self._cuts], dropped >= earlier / 2
        return swept

    def passed_on(self, nodes: Ints, shifts: Floats, extreme: Callable[[Floats], float]) -> Floats:
        """How far the cost after each of `nodes` moves, if that after every node moves by its entry of `shifts`.

        A risk measure may weigh the branches in any way, so there it is the least or the most, as `extreme` says.
        """
        cases = self.passes.cases
        branches = cases.branches(nodes)
        moved = shifts[cases.nodes[branches.cases]]
        means = branches.totals(branches.weights * moved)
        for entry, node in enumerate(nodes.tolist()):
            if not isinstance(self.passes.risk[node], Expectation):
                own = slice(*branches.starts[entry : entry + 2])
                means[entry] = branches.weights[own].sum() * extreme(moved[own])
        return means

    def _cuts_at(self, layer: Ints, points: Floats) -> list[tuple[Floats, Swept]]:
        """For each node, a cut at each point, whose intercept is -inf if a lane gave no bound."""
        passes, trial = self.passes, TrialPoints(np.repeat(layer, len(points)), np.tile(points, (len(layer), 1)))
        branches = passes.cases.branches(trial.nodes)
        # Nodes that have a successor in common share its lanes.
        keys, places = np.unique(branches.cases * len(points) + branches.parents % len(points), return_inverse=True)
        solved = passes.bound(keys // len(points), points[keys % len(points)])
        minorants = Minorants(solved.feasible[places], solved.bound[places], solved.slope[places])
        new = mixed(passes.weighing.after(trial), branches, minorants)
        self._exclude(trial.only(branches.totals(~minorants.feasible * 1) > 0))

        cuts = through(trial.states, lowered(trial.states, new.heights, new.slopes)[0], new.slopes)
        gaps = np.where(np.isfinite(solved.bound), solved.cost + solved.cost_to_go - solved.bound, 0.0)[places]
        widest = np.maximum.reduceat(np.maximum(gaps, 0), branches.starts[:-1])
        costs = np.where(np.isfinite(new.heights), new.heights + widest, np.inf)
        by_node = zip(np.split(cuts, len(layer)), np.split(costs, len(layer)))
        return [(own_cuts, Swept(points, own_costs)) for own_cuts, own_costs in by_node]

    def _exclude(self, infeasible: TrialPoints) -> None:
        for entries in infeasible.by_node().values():
            some = infeasible.only(entries[np.unique(np.linspace(0, len(entries) - 1, EXCLUSIONS).astype(int))])
            self.passes.cut(some, *self.passes.expand(some))

    def _lift(self, section: Section) -> None:
        self.lifts[section.nodes], seam = 0, section.seam.tolist()
        if not seam or seam[0] not in self._anchors or self._shares[seam].max() >= 1:
            return
        distance = np.inf
        with self.passes.stages.context.deadline.polled() as check:
            for node in seam:
                rise = least_rise(self._cuts[node].functions(), self._anchors[node], self.box(node), check)
                distance = min(distance, rise / (1 - self._shares[node]))
                if distance <= 0:
                    return
        for node in section.nodes.tolist():
            self.lifts[node] = self._shares[node] * distance
            self._cuts[node].lift(self.lifts[node])
        for node in seam:
            self._anchors[node][:, 0] += distance

"""Sweeps over the whole range of a single state. They find its kinks, and prove what the policy costs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxmsp.cost_to_go.affine import highest_of
from jaxmsp.model.program import Floats, Ints
from jaxmsp.passes.rise import kinks
from jaxmsp.passes.sweeps import FIRST_WIDTH, Sweeps, Swept, width_of
from jaxmsp_kernels.core.tolerances import SOLVER_TOLERANCE

WIDEST = 1024  # states of a layer in one sweep
SLOPES_DETAIL = 4  # times as many are taken where slopes are wanted, which a missing kink spoils more than a bound

KEEPING = 0.75  # the share of them that may go to known pieces; each lost one puts false kinks into earlier nodes
SLIVER = 1 / 8  # of their mean distance; while room is short, a narrower piece is taken for a kink that still moves
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly over 0 to 1


def is_line(sweeps: Sweeps) -> bool:
    """Whether every node passes on one state, within bounds of its real size."""
    return sweeps.is_boxed and all(len(sweeps.box(layer[0])[0]) == 1 for layer in sweeps.layers)


class Line:
    def __init__(self, sweeps: Sweeps, wanted: Mapping[int, Floats] | None = None) -> None:
        """`wanted` holds states of some nodes at which every sweep cuts."""
        self._sweeps, self._wanted, self._cuts = sweeps, wanted or {}, sweeps.passes.stages.costs_to_go
        self.excess = np.inf  # the most by which the policy costs more than its first stage's cuts say
        self._laps = self._least_width = 0

    def lap(self) -> None:
        """Renew all cuts."""
        sweeps, self.excess, self._laps = self._sweeps, np.inf, self._laps + 1
        if self._laps == 1:  # cuts from earlier training keep their detail
            self._least_width = min(2 * max(len(cuts.active()) for cuts in self._cuts) + 1, WIDEST)
        width = max(width_of(self._laps * (SLOPES_DETAIL if self._wanted else 1), WIDEST), self._least_width)
        before = {node: self._cuts[node].functions() for section in sweeps.sections for node in section.seam.tolist()}
        boxes = {node: sweeps.box(node) for node in before}
        swept = sweeps.sweep(lambda layer: self._points(layer, width), afresh=True)
        residuals = {node: self._residual(node, found) for node, found in swept.items()}
        has_shrunk = any(not np.array_equal(box, sweeps.box(node)) for node, box in boxes.items())
        if not has_shrunk and np.isfinite(list(residuals.values())).all():
            self.excess = self._excess(residuals, before)

    def _points(self, layer: Ints, width: int) -> Floats:
        """A point on each piece of the present cuts, which keeps it, and the kinks, where a missing one would show."""
        boxes = np.array([self._sweeps.box(node) for node in layer.tolist()])[..., 0]
        low, high = boxes.min(), boxes.max()
        functions = [self._cuts[node].functions() for node in layer.tolist()]
        corners = np.unique(np.concatenate([_corners(own, box) for own, box in zip(functions, boxes)]))
        corners = corners[np.diff(corners, prepend=-np.inf) > SOLVER_TOLERANCE * (high - low)]
        if self._wanted and len(corners) > KEEPING * width:
            corners = corners[np.diff(corners, prepend=-np.inf) > SLIVER * (high - low) / width]
        shift = self._laps * GOLDEN % 1 if self._wanted else 0.5  # else coarse slopes would stand still, and seem right
        middles = _most_telling((corners[1:] + corners[:-1]) / 2, functions, int(KEEPING * width), shift)
        points = np.append(middles, _most_telling(corners, functions, width - len(middles), shift))
        if len(points) < FIRST_WIDTH:
            points = np.append(points, np.linspace(low, high, FIRST_WIDTH))
        wanted = [self._wanted[node][:, 0] for node in layer.tolist() if node in self._wanted]
        return np.unique(np.concatenate([points, boxes.ravel(), *wanted]))[:, None]

    def _residual(self, node: int, swept: Swept) -> float:
        """The most by which the cost of deciding well exceeds the node's cuts. It is convex, so chords lie above it."""
        box, functions, states = self._sweeps.box(node), self._cuts[node].functions(), swept.points[:, 0]
        inside = (box[0] <= states) & (states <= box[1])
        if not np.isin(box, states).all() or not np.isfinite(swept.costs[inside]).all():
            return np.inf
        candidates = np.append(kinks(functions, box), states[inside])
        chords = np.interp(candidates, states[inside], swept.costs[inside])
        return float((chords - highest_of(functions, candidates[:, None])[0]).max())

    def _excess(self, residuals: Mapping[int, float], before: Mapping[int, Floats]) -> float:
        """The residuals add up along the graph, with whatever a successor's cuts have risen since their use."""
        sweeps = self._sweeps
        excess = np.zeros(len(sweeps.lifts))  # of the policy's cost after each node, over the cuts that were used there
        for section in sweeps.sections:
            returning = np.zeros(len(excess))  # the weight with which the seam's excess enters a node's
            returning[section.seam] = 1
            for layer in section.layers:
                own = [residuals[node] for node in layer.tolist()] + sweeps.lifts[layer]
                excess[layer] = own + sweeps.passed_on(layer, excess, np.max)
                returning[layer] = sweeps.passed_on(layer, returning, np.max)
            if (returning[section.seam] >= 1).any():
                return np.inf
            at_seam = [
                (excess[node] - sweeps.lifts[node] + self._greatest_rise(node, before[node])) / (1 - returning[node])
                for node in section.seam.tolist()
            ]
            nodes = section.nodes
            excess[nodes] += returning[nodes] * max([0.0, *at_seam]) - sweeps.lifts[nodes]
        return max(float(sweeps.passed_on(sweeps.passes.root.nodes, excess, np.max)[0]), 0.0)

    def _greatest_rise(self, node: int, before: Floats) -> float:
        points = kinks(before, self._sweeps.box(node))[:, None]
        return float((highest_of(self._cuts[node].functions(), points)[0] - highest_of(before, points)[0]).max())


def _corners(functions: Floats, ends: Floats) -> Floats:
    """The kinks, without those between copies of one cut, which only rounding tells apart."""
    points = kinks(functions, (ends[:1], ends[1:]))
    slopes = functions[highest_of(functions, (points[1:, None] + points[:-1, None]) / 2)[1], 1]
    is_bent = np.abs(np.diff(slopes)) > SOLVER_TOLERANCE * np.abs(slopes[1:])
    return points[np.concatenate([[True], is_bent, [True]])]


def _most_telling(points: Floats, functions: list[Floats], count: int, shift: float) -> Floats:
    """So many of these rising points that tangents miss about as much between any two: the miss is the product of
    their distance and their change of slope. A `shift` from 0 to 1 moves each on towards the next."""
    if len(points) <= count:
        return points
    slopes = sum(own[highest_of(own, points[:, None])[1], 1] for own in functions)
    misses = np.sqrt(np.diff(points) * np.abs(np.diff(slopes)))
    lengths = np.append(0, np.cumsum(misses + misses.mean()))
    return points[np.unique(np.searchsorted(lengths, (np.arange(count) + shift) / count * lengths[-1]))]

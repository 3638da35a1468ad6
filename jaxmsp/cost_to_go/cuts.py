"""The outer approximation of one node's cost-to-go."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.model.program import Floats, Ints

IMPROVEMENT = 1e-11  # a cut that rises by less than this share above the others at its own state is rounding noise
LAST_PLACES = 4e-16
FIXED = -1  # the owner of a row that selection never drops


class Cuts:
    """Rows `g'z >= a` over the links z = (outgoing states, parts, total), in the model's units, for a minimum.

    The total is the cost-to-go. With one cut for each outcome there is a part for each, and mixing rows tie the
    total to them. A feasibility cut involves the states alone.

    Selection is level-one dominance: a cut is active while it is the highest at one of the states where cuts were
    made. No cut is ever lost, so one that a later state needs comes back.
    """

    def __init__(self, states: int, parts: int = 0, select: bool = True) -> None:
        self.states, self.parts, self.select = states, parts, select
        self.version = 0  # changes with the active rows
        self.epoch = 0  # changes when a row stops being valid, which outdates every copy of one
        self.box: tuple[Floats, Floats] | None = None  # while set, the outgoing state must stay in here
        self.clear()

    def clear(self) -> None:
        """Forget every row."""
        functions = max(self.parts, 1)
        self.bounded = False  # until then the total is held at 0, and the node's value bounds nothing
        self.rows = Growing(self.states + self.parts + 2)  # g, then a
        self.owners = Growing(dtype=int)  # the function that each row bounds
        self.points = Growing(self.states)
        self.origins: dict[int, Any] = {}  # what gave rise to each feasibility cut, by its row
        self._heights, self._highest = Growing(functions), Growing(functions, dtype=int)  # at each point
        self._mixtures: set[bytes] = set()
        self._append_floor(0.0)
        self.epoch += 1

    def active(self) -> Ints:
        """The rows that the node's LP holds."""
        keep = self.owners.array == FIXED if self.select else np.ones(len(self.owners), bool)
        keep[self._highest.array.ravel()] = True
        keep[0] = not self.bounded
        return np.flatnonzero(keep)

    def add_floor(self, value: float) -> None:
        """Add a constant that is known to lie below the cost-to-go."""
        self._append_floor(value)
        self._become_bounded()

    def replace(self, affine: Floats) -> None:
        """Make the total the highest of these functions, each an intercept and a slope. Feasibility cuts stay."""
        excluding, origins = self.rows.array[list(self.origins)], self.origins.values()
        self.clear()
        self.origins = dict(enumerate(origins, len(self.rows)))
        self._append(excluding, FIXED)
        links = np.zeros((len(affine), self.parts))
        self._append(np.column_stack([-affine[:, 1:], links, np.ones(len(affine)), affine[:, 0]]), FIXED)
        self._become_bounded()

    def add(self, point: Floats, heights: Floats, slopes: Floats, weights: Floats | None = None) -> None:
        """Offer cuts through `heights` at `point`: one of the total, or one of each part with the `weights` that mix
        the parts there. Only those that rise above the known ones at `point` are kept."""
        if weights is not None and weights.tobytes() not in self._mixtures:
            self._mixtures.add(weights.tobytes())
            self._append(np.concatenate([np.zeros(self.states), -weights, [1, 0]])[None], FIXED)
        known, highest = self._highest_at(point)
        rounding = LAST_PLACES * (np.abs(slopes) @ np.abs(point))  # of an intercept, which may be far from the point
        heights = heights - rounding
        better = np.flatnonzero(heights - IMPROVEMENT * np.abs(heights) - 10 * rounding > known)
        if len(better):
            known[better], highest[better] = heights[better], self._keep(point, better, heights[better], slopes[better])
        if len(better) or (self.select and not np.isin(highest, self._highest.array).all()):  # a dropped cut returns
            self.points.extend(point[None])
            self._heights.extend(known[None])
            self._highest.extend(highest[None])
            self.version += 1

    def exclude(self, point: Floats, violation: float, slope: Floats, origin: Any = None) -> None:
        """Add the feasibility cut `violation + slope'(x - point) <= 0`, unless a parallel one is as deep."""
        row = np.concatenate([-slope, np.zeros(self.parts + 1), [violation - slope @ point]])
        known = self.rows.array[list(self.origins)]
        parallel = np.abs(known[:, :-1] - row[:-1]).max(axis=1) <= IMPROVEMENT * np.abs(row[:-1]).max()
        if (known[parallel, -1] < row[-1] - 1e-6 * violation).all():
            self.origins[len(self.rows)] = origin
            self._append(row[None], FIXED)

    def values(self, points: Floats) -> Floats:
        """The approximation of the total at each point; -inf if there is none yet."""
        if not self.bounded:
            return np.full(len(points), -np.inf)
        active = self.active()
        rows, owners = self.rows.array[active], self.owners.array[active]
        heights = rows[:, -1] - points @ rows[:, : self.states].T
        if self.parts:
            parts = np.full((self.parts, len(points)), -np.inf if len(self.points) else 0.0)
            np.maximum.at(parts, owners[owners != FIXED], heights.T[owners != FIXED])
            heights -= parts.T @ rows[:, self.states : -2].T
        return heights[:, rows[:, -2] > 0].max(axis=1)

    def arrays(self) -> dict[str, np.ndarray]:
        """The approximation, free of this class's layout. An affine function is its value at 0, then its slope.

        Each of `cuts` lies below the function that `owners` names. `floors` lie below the total, and are never dropped.
        `feasibility` cuts are at most 0. The total is at least each of the `mixtures` of the parts. `highest`
        names the cut of each function that selection keeps for each of the `points`.
        """
        rows, owners = self.rows.array[1:], self.owners.array[1:]  # the first row only stands in for missing cuts
        affine = np.hstack([rows[:, -1:], -rows[:, : self.states]])
        on_total = (owners == FIXED) & (rows[:, -2] > 0)
        mixing = on_total & rows[:, self.states : -2].any(axis=1)
        return {
            "cuts": affine[owners != FIXED],
            "owners": owners[owners != FIXED],
            "floors": affine[on_total & ~mixing],
            "feasibility": affine[(owners == FIXED) & ~on_total],
            "mixtures": -rows[mixing, self.states : -2],
            "points": self.points.array,
            "highest": np.searchsorted(1 + np.flatnonzero(owners != FIXED), self._highest.array),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Become the approximation that `arrays` describe. Without `highest`, select among its cuts anew."""
        cuts, owners, mixtures, points = (arrays[name] for name in ("cuts", "owners", "mixtures", "points"))

        def as_rows(affine: Floats, links: Floats | list[int]) -> Floats:
            return np.hstack([-affine[:, 1:], np.broadcast_to(links, (len(affine), self.parts + 1)), affine[:, :1]])

        self.clear()
        self.origins = dict.fromkeys(range(1, 1 + len(arrays["feasibility"])))
        self._mixtures = {weights.tobytes() for weights in mixtures}
        self._append(as_rows(arrays["feasibility"], [0]), FIXED)
        self._append(as_rows(arrays["floors"], [0] * self.parts + [1]), FIXED)
        self._append(
            as_rows(np.zeros((len(mixtures), self.states + 1)), np.c_[-mixtures, np.ones(len(mixtures))]), FIXED
        )
        numbers = len(self.rows) + np.arange(len(cuts))
        self._append(as_rows(cuts, owners[:, None] == np.arange(self.parts + 1)), owners)
        self.bounded = len(cuts) + len(arrays["floors"]) > 0

        shape = (len(points), max(self.parts, 1))
        heights, highest = np.full(shape, -np.inf), np.zeros(shape, int)
        for function in np.unique(owners):
            own = owners == function
            heights[:, function], best = highest_of(cuts[own], points)
            highest[:, function] = numbers[own][best]
        if (
            "highest" in arrays
        ):  # rounding decides between cuts that meet at a point, and decisions depend on which stay
            highest = numbers[arrays["highest"]]
        self.points.extend(points)
        self._heights.extend(heights)
        self._highest.extend(highest)

    def _keep(self, point: Floats, functions: Ints, heights: Floats, slopes: Floats) -> Ints:
        """Store a cut of each of these functions, and return their rows."""
        rows = np.zeros((len(functions), self.states + self.parts + 2))
        rows[:, : self.states], rows[:, -1] = -slopes, heights - slopes @ point
        rows[np.arange(len(functions)), self.states + functions] = 1
        numbers = np.arange(len(self.rows), len(self.rows) + len(functions))
        self._append(rows, functions)
        elsewhere = self.points.array @ slopes.T + rows[:, -1]
        known = self._heights.array[:, functions] if self.parts else self._heights.array
        at, cut = np.divmod(np.flatnonzero(elsewhere > known), len(functions))
        self._heights.array[at, functions[cut]], self._highest.array[at, functions[cut]] = (
            elsewhere[at, cut],
            numbers[cut],
        )
        self._become_bounded()
        return numbers

    def _highest_at(self, point: Floats) -> tuple[Floats, Ints]:
        """The height of each function at `point`, and the row that gives it."""
        rows, owners = self.rows.array, self.owners.array
        heights = rows @ np.concatenate([-point, np.zeros(self.parts + 1), [1]])
        heights[owners == FIXED] = -np.inf
        if not self.parts:
            highest = heights.argmax(axis=0, keepdims=True)
        else:
            order = np.lexsort((heights, owners))
            highest = order[np.searchsorted(owners[order], np.arange(self.parts), side="right") - 1]
        return heights[highest], highest

    def _append_floor(self, value: float) -> None:
        self._append(np.concatenate([np.zeros(self.states + self.parts), [1, value]])[None], FIXED)

    def _append(self, rows: Floats, owners: int | Ints) -> None:
        self.rows.extend(rows)
        self.owners.extend(np.full(len(rows), owners))
        self.version += 1

    def _become_bounded(self) -> None:
        self.epoch += not self.bounded
        self.bounded = True


def highest_of(affine: Floats, points: Floats) -> tuple[Floats, Ints]:
    """At each point: the height of the highest of these functions, and which one it is."""
    extended, best = np.c_[np.ones(len(points)), points], np.empty(len(points), int)
    step = max(2**18 // len(affine), 1)  # so many points' heights stay in the processor's cache
    for start in range(0, len(points), step):
        best[start : start + step] = (extended[start : start + step] @ affine.T).argmax(axis=1)
    return (extended * affine[best]).sum(axis=1), best

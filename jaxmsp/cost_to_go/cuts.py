"""The outer approximation of one node's cost-to-go."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmsp.cost_to_go.affine import highest_of
from jaxmsp.cost_to_go.expansion import Expansion
from jaxmsp.cost_to_go.growing import Growing
from jaxmsp.model.program import Bools, Floats, Ints
from jaxmsp_kernels.core.cut_rules import IMPROVEMENT, lowered
from jaxmsp_kernels.core.tolerances import DEEPER_CUT, ROUNDING

MOST_AT_ONCE = 64  # new cuts, which are compared with each other
FIXED = -1  # the owner of a row that selection never drops


class Expanded(NamedTuple):
    """Further cuts of a cost-to-go, in the binary digits of its integer states. Only a MILP can hold them."""

    expansion: Expansion
    cuts: Cuts


class Cuts:
    """Rows `g'z >= a` over the links z = (outgoing states, parts, total), in the model's units, for a minimum.

    The total is the cost-to-go. With one cut for each outcome there is a part for each, and mixing rows tie the
    total to them. A feasibility cut involves the states alone.

    Selection is level-one dominance: a cut is active while it is the highest at one of the states where cuts were
    made. Only `renew` loses a cut, so one that a later state needs comes back.
    """

    def __init__(self, states: int, parts: int = 0, select: bool = True) -> None:
        self.states, self.parts, self.select = states, parts, select
        self.version = 0  # changes with the active rows
        self.epoch = 0  # changes when a row stops being valid, which outdates every copy of one
        self.box: tuple[Floats, Floats] | None = None  # in which a finished policy keeps the outgoing state
        self.expanded: Expanded | None = None
        self.clear()

    def clear(self) -> None:
        """Forget every row."""
        functions = max(self.parts, 1)
        self.bounded = False  # until then the total is held at 0, and the node's value bounds nothing
        self.rows = Growing(self.states + self.parts + 2)  # g, then a
        self.owners = Growing(dtype=int)  # the function that each row bounds
        self.points = Growing(self.states)
        self.futile = 0  # the cuts that were offered, and did not rise above the known ones
        self.origins: dict[int, Any] = {}  # what gave rise to each feasibility cut, by its row
        self._heights, self._highest = Growing(functions), Growing(functions, dtype=int)  # at each point
        self._mixtures: set[bytes] = set()
        self._append_lower_bound(0.0)
        self.epoch += 1

    def active(self) -> Ints:
        """The rows that the node's LP holds."""
        keep = self.owners.array == FIXED if self.select else np.ones(len(self.owners), bool)
        keep[self._highest.array.ravel()] = True
        keep[0] = not self.bounded
        return np.flatnonzero(keep)

    def add_lower_bound(self, value: float) -> None:
        """Add a constant that is known to lie below the cost-to-go."""
        self._append_lower_bound(value)
        self._become_bounded()

    def add_floor(self, affine: Floats) -> None:
        """The same for an affine function, given as its value at 0 and its slope. Selection never drops it."""
        self._append(np.concatenate([-affine[1:], np.zeros(self.parts), [1, affine[0]]])[None], FIXED)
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

    def add(self, points: Floats, heights: Floats, slopes: Floats) -> None:
        """Offer a cut of the total through each of the `heights` at its row of `points`. Only those are kept that rise
        above the others there."""
        if len(points) > MOST_AT_ONCE:
            for start in range(0, len(points), MOST_AT_ONCE):
                self.add(*(part[start : start + MOST_AT_ONCE] for part in (points, heights, slopes)))
            return
        heights, margins = lowered(points, heights, slopes)
        offered = self._as_rows(points, heights, slopes, np.zeros(len(points), int))
        known, highest = self._highest_at(points)
        crossed = _heights_at(points, offered)
        better = _rising(heights - margins, known, crossed)
        self.futile += len(points) - len(better)
        if better:
            crossed = crossed[:, better]
            highest = np.where(crossed.max(axis=1) > known, len(self.rows) + crossed.argmax(axis=1), highest)
            known = np.maximum(known, crossed.max(axis=1))
            self._keep(offered[better])
        recorded = np.zeros(len(points), bool)
        if self.select and len(better) < len(points):
            recorded = ~self._is_highest()[highest]  # a dropped cut returns
        recorded[better] = True
        if recorded.any():
            self._record(points[recorded], known[recorded, None], highest[recorded, None])

    def renew(self, affine: Floats, points: Floats, alone: bool) -> int:
        """Take cuts of the total, each made at its row of `points`, and drop for good those that are then the highest
        at no point. With `alone` all earlier cuts and floors go. Returns how many earlier cuts were dropped."""
        arrays, origins, new = self.arrays(), list(self.origins.values()), len(affine)
        if alone:
            arrays["floors"] = arrays["floors"][:0]
        else:
            affine, points = np.vstack([affine, arrays["cuts"]]), np.vstack([points, arrays["points"]])
        kept, witnesses = np.unique(highest_of(affine, points)[1], return_index=True)
        numbers, dropped = np.arange(len(kept)), len(arrays["cuts"]) - int((kept >= new).sum())
        arrays.update(cuts=affine[kept], owners=0 * numbers, points=points[witnesses], highest=numbers[:, None])
        self.restore(arrays)
        self.origins = dict(enumerate(origins, 1))
        return dropped

    def lift(self, amount: float) -> None:
        """Raise every cut and floor of a total that has no parts."""
        self.rows.array[self.rows.array[:, -2] > 0, -1] += amount
        self._heights.array[:] += amount
        self.version += 1
        self.epoch += 1

    def functions(self) -> Floats:
        """The active cuts and floors of a total that has no parts, each as its value at 0 and its slope."""
        rows = self.rows.array[self.active()]
        rows = rows[rows[:, -2] > 0]
        return np.hstack([rows[:, -1:], -rows[:, : self.states]])

    def feasibility_cuts(self) -> Floats:
        """Likewise. Each is at most 0 at a state that has a future."""
        rows = self.rows.array[list(self.origins)]
        return np.hstack([rows[:, -1:], -rows[:, : self.states]])

    def add_parts(self, point: Floats, heights: Floats, slopes: Floats, weights: Floats) -> None:
        """Offer a cut of each part through its height at `point`, with the `weights` that mix the parts there."""
        if weights.tobytes() not in self._mixtures:
            self._mixtures.add(weights.tobytes())
            self._append(np.concatenate([np.zeros(self.states), -weights, [1, 0]])[None], FIXED)
        heights, margins = lowered(point, heights, slopes)
        known, highest = self._highest_of_parts(point)
        better = np.flatnonzero(heights - margins > known)
        self.futile += not len(better)
        if len(better):
            rows = self._as_rows(point, heights[better], slopes[better], better)
            known[better], highest[better] = _heights_at(point[None], rows)[0], len(self.rows) + np.arange(len(better))
            self._keep_parts(rows, better)
        if len(better) or (self.select and not self._is_highest()[highest].all()):
            self._record(point[None], known[None], highest[None])

    def exclude(self, point: Floats, violation: float, slope: Floats, origin: Any = None) -> None:
        """Add the feasibility cut `violation + slope'(x - point) <= 0`, unless a parallel one is as deep."""
        row = np.concatenate([-slope, np.zeros(self.parts + 1), [violation - slope @ point]])
        known = self.rows.array[list(self.origins)]
        parallel = np.abs(known[:, :-1] - row[:-1]).max(axis=1) <= IMPROVEMENT * np.abs(row[:-1]).max()
        if (known[parallel, -1] < row[-1] - DEEPER_CUT * violation).all():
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

    def all_values(self, points: Floats) -> Floats:
        """The same with the expanded cuts."""
        if self.expanded is None:
            return self.values(points)
        return np.maximum(self.values(points), self.expanded.cuts.values(self.expanded.expansion.coordinates(points)))

    @property
    def revision(self) -> tuple[int, int]:
        """It changes with the active rows, the expanded ones included."""
        return self.version, self.expanded.cuts.version if self.expanded else 0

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
        if "highest" in arrays:  # rounding decides between cuts that meet, and decisions depend on which stay
            highest = numbers[arrays["highest"]]
        self._record(points, heights, highest)

    def _as_rows(self, points: Floats, heights: Floats, slopes: Floats, functions: Ints) -> Floats:
        rows = np.zeros((len(functions), self.states + self.parts + 2))
        rows[:, : self.states], rows[:, -1] = -slopes, heights - (slopes * points).sum(axis=1)
        rows[np.arange(len(functions)), self.states + functions] = 1
        return rows

    def _keep(self, rows: Floats) -> None:
        """Store cuts of the total. They take over the points at which they are the highest."""
        elsewhere = _sure_intercepts(rows)[:, None] - rows[:, : self.states] @ self.points.array.T
        tops = elsewhere.max(axis=0)
        won = np.flatnonzero(tops > self._heights.array[:, 0])
        self._heights.array[won, 0] = tops[won]
        self._highest.array[won, 0] = len(self.rows) + elsewhere[:, won].argmax(axis=0)
        self._append(rows, 0)
        self._become_bounded()

    def _keep_parts(self, rows: Floats, parts: Ints) -> None:
        """The same for one cut of each of these parts."""
        elsewhere = _heights_at(self.points.array, rows)
        won, cut = np.nonzero(elsewhere > self._heights.array[:, parts])
        self._heights.array[won, parts[cut]] = elsewhere[won, cut]
        self._highest.array[won, parts[cut]] = len(self.rows) + cut
        self._append(rows, parts)
        self._become_bounded()

    def _highest_at(self, points: Floats) -> tuple[Floats, Ints]:
        """The height of the highest cut at each point, and its row."""
        heights = _heights_at(points, self.rows.array)
        heights[:, np.flatnonzero(self.owners.array == FIXED)] = -np.inf
        highest = heights.argmax(axis=1)
        return heights[np.arange(len(points)), highest], highest

    def _highest_of_parts(self, point: Floats) -> tuple[Floats, Ints]:
        """The height of each part at `point`, and the row that gives it."""
        owners = self.owners.array
        heights = np.where(owners == FIXED, -np.inf, _heights_at(point[None], self.rows.array)[0])
        order = np.lexsort((heights, owners))
        highest = order[np.searchsorted(owners[order], np.arange(self.parts), side="right") - 1]
        return heights[highest], highest

    def _is_highest(self) -> Bools:
        """For each row, whether it is the highest of its function at some point."""
        found = np.zeros(len(self.rows), bool)
        found[self._highest.array.ravel()] = True
        return found

    def _record(self, points: Floats, heights: Floats, highest: Ints) -> None:
        self.points.extend(points)
        self._heights.extend(heights)
        self._highest.extend(highest)
        self.version += 1

    def _append_lower_bound(self, value: float) -> None:
        self._append(np.concatenate([np.zeros(self.states + self.parts), [1, value]])[None], FIXED)

    def _append(self, rows: Floats, owners: int | Ints) -> None:
        self.rows.extend(rows)
        self.owners.extend(np.full(len(rows), owners))
        self.version += 1

    def _become_bounded(self) -> None:
        self.epoch += not self.bounded
        self.bounded = True


def feasibility_cuts_in(costs_to_go: Iterable[Cuts]) -> int:
    return sum(len(cost_to_go.origins) for cost_to_go in costs_to_go)


def _heights_at(points: Floats, rows: Floats) -> Floats:
    """The heights that are sure, as (points, rows)."""
    return _sure_intercepts(rows) - points @ rows[:, : points.shape[1]].T


def _sure_intercepts(rows: Floats) -> Floats:
    """Else the rounding of a steep cut, at the foot of its slope, would outbid every flat one."""
    return rows[:, -1] - ROUNDING * np.abs(rows[:, -1])


def _rising(heights: Floats, known: Floats, crossed: Floats) -> list[int]:
    """The cuts whose `heights` beat the `known` ones, and those of the cuts chosen before them. `crossed` holds the
    height of each cut at each one's point."""
    is_beaten, chosen = (crossed >= heights[:, None]).tolist(), list[int]()
    for cut in np.flatnonzero(heights > known).tolist():
        if not any(is_beaten[cut][earlier] for earlier in chosen):
            chosen.append(cut)
    return chosen

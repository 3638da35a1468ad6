"""How far one set of cuts lies above another, over a whole box of states."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxmsp.cost_to_go.affine import heights_at, highest_of
from jaxmsp.lp.form import LP
from jaxmsp.lp.highs import unchecked_duals
from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import Box
from jaxmsp_kernels.core.tolerances import ROUNDING


def kinks(affine: Floats, box: Box) -> Floats:
    """For one state: the ends of the box, and between them the points where the highest function changes, in order."""
    pieces: list[tuple[float, float]] = []
    starts: list[float] = []
    (low,), (high,) = box
    for intercept, slope in affine[np.lexsort(affine.T)].tolist():
        start = -np.inf
        while pieces:
            if slope > pieces[-1][1]:
                start = (pieces[-1][0] - intercept) / (slope - pieces[-1][1])
                if start > starts[-1]:
                    break
            del pieces[-1], starts[-1]
            start = -np.inf
        pieces.append((intercept, slope))
        starts.append(start)
    return np.array([low, *(start for start in starts if low < start < high), high])


def least_rise(new: Floats, old: Floats, box: Box, check: Callable[[], None]) -> float:
    """A number that the highest of `new` exceeds the highest of `old` by, at every state of the box.

    With several states it is 0 or less as soon as nothing more can be shown. `check` is called before each LP.
    """
    extent = np.append(1, np.abs(box).max(axis=0))
    rounding = ROUNDING * (np.abs(np.vstack([new, old])) @ extent).max()
    if len(box[0]) == 1:
        points = kinks(new, box)[:, None]
        return float((highest_of(new, points)[0] - highest_of(old, points)[0]).min() - rounding)
    return _least_by_lps(new, old, box, check) - rounding


def _least_by_lps(new: Floats, old: Floats, box: Box, check: Callable[[], None]) -> float:
    """One LP for each old cut that may be the nearest. Its duals mix the new cuts, and only the mixture counts."""
    centre, radii = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
    new, old = (np.column_stack([heights_at(cuts, centre), cuts[:, 1:] * radii]) for cuts in (new, old))

    def above_old(minorant: Floats) -> Floats:
        return minorant[0] - old[:, 0] - np.abs(minorant[1:] - old[:, 1:]).sum(axis=1)

    rises, is_solved = np.max([above_old(cut) for cut in new], axis=0), np.zeros(len(old), bool)
    unit, upper = np.abs(new[:, 1:]).max(initial=0) or 1.0, np.append(np.ones(len(radii)), np.inf)
    rows, sides = np.column_stack([-new[:, 1:] / unit, np.ones(len(new))]), (new[:, 0] - new[:, 0].max()) / unit
    lp = LP(np.zeros(len(upper)), -upper, upper, sparse.csr_array(rows), sides, np.full(len(new), np.inf))
    duals_under = unchecked_duals(lp)
    while not is_solved[nearest := rises.argmin()]:
        check()
        is_solved[nearest] = True
        duals = duals_under(np.append(-old[nearest, 1:] / unit, 1))
        if duals is not None and (weights := np.maximum(duals, 0)).any():
            rises = np.maximum(rises, above_old(weights @ new / weights.sum()))
        if rises[nearest] <= 0:
            break
    return float(rises.min())

"""Affine functions of the state, and their maximum. Each is a row: its value at 0, then its slope."""

from __future__ import annotations

import numpy as np

from jaxmsp.model.program import Floats, Ints


def through(points: Floats, heights: Floats, slopes: Floats) -> Floats:
    """The function with each slope that has each height at each point."""
    return np.column_stack([heights - (slopes * points).sum(axis=1), slopes])


def heights_at(affine: Floats, points: Floats) -> Floats:
    """As (points, functions), or as (functions,) for one point."""
    return affine[:, 0] + points @ affine[:, 1:].T


def highest_of(affine: Floats, points: Floats) -> tuple[Floats, Ints]:
    """At each of very many points: the height of the highest of these functions, and which one it is."""
    extended, best = np.c_[np.ones(len(points)), points], np.empty(len(points), int)
    step = max(2**18 // len(affine), 1)  # so many points' heights stay in the processor's cache
    for start in range(0, len(points), step):
        best[start : start + step] = (extended[start : start + step] @ affine.T).argmax(axis=1)
    return (extended * affine[best]).sum(axis=1), best

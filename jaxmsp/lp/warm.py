"""Lanes in HiGHS."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmsp.lp.highs import OUT_OF_REACH
from jaxmsp.model.program import Floats
from jaxmsp_kernels.core.certificates import ROUNDING
from jaxmsp_kernels.core.lanes import Candidate, Lane


def candidates(points: Floats, all_duals: Floats, cuts: Floats, iterations: Any) -> Candidate:
    """From HiGHS's solutions (lanes first) of LPs whose last rows are `cuts`."""
    rows, links = all_duals.shape[1] - len(cuts), cuts.shape[1] - 1
    misses = cuts[:, -1] - ROUNDING * np.abs(cuts[:, -1]) - points[:, -links:] @ cuts[:, :-1].T
    cut = np.maximum(all_duals[:, rows:], 0) @ cuts
    return Candidate(points, all_duals[:, :rows], cut, misses.max(axis=1, initial=0), iterations)


def within_reach(lanes: Lane) -> Lane:
    """The lanes without the bounds that only stand for "no limit". Certify their answers on the lanes as given."""
    lower, row_lower = (np.where(side < -OUT_OF_REACH, -np.inf, side) for side in (lanes.lower, lanes.row_lower))
    upper, row_upper = (np.where(side > OUT_OF_REACH, np.inf, side) for side in (lanes.upper, lanes.row_upper))
    return lanes._replace(lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

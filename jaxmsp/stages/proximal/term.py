"""The proximal term, in units that come from the states reached and the slopes seen, and from no stage's scaling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmsp.model.program import Floats
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.tolerances import LOOSE_RATIO, NOISE, ZERO_STATE


class ProximalTerm(NamedTuple):
    """(weight * money / 2) * sum(((state - centre) / sizes)^2), in the model's units.

    At a weight of 1, a typical slope moves each state by about its size.
    """

    centre: Floats
    sizes: Floats
    money: float
    weight: float

    @staticmethod
    def around(
        centre: Floats, weight: float, objective_size: float, points: Floats, slopes: Floats, family: Family
    ) -> ProximalTerm:
        """The term for minorants with these `slopes`, made at these `points`.

        `money` is a state's part in the objective. It is at most its share of `objective_size`, so that a penalty's
        slope cannot stiffen the term. A state that has stayed near 0 gets the size at which it would matter. The
        family's units serve only until something has been seen.
        """
        units, count = family.scaling.columns[family.outgoing], max(len(centre), 1)
        reached = np.maximum(np.abs(centre), _typical(points))
        reached = np.where(reached > ZERO_STATE * units, reached, 0)
        slope = _typical(slopes)
        swing = float(slope @ reached)
        if swing > 0 and objective_size > NOISE * swing:
            money = min(swing, objective_size) / count
        else:
            money = (swing or max(objective_size, float(slope @ units)) or family.scaling.cost) / count
        mattering = np.divide(money, slope, out=np.zeros(len(slope)), where=slope > 0)
        sizes = np.maximum(reached, np.minimum(mattering, LOOSE_RATIO * np.maximum(reached, units)))
        return ProximalTerm(centre, np.where(sizes > 0, sizes, units), money, weight)

    def at(self, state: Floats) -> float:
        return self.weight * self.money / 2 * float((((state - self.centre) / self.sizes) ** 2).sum())


def _typical(rows: Floats) -> Floats:
    """The lower median of each column's sizes that are not 0, or 0 if all are."""
    sizes = np.sort(np.abs(np.vstack([rows, np.zeros(rows.shape[1])])), axis=0)
    present = (sizes > NOISE * sizes[-1]).sum(axis=0)
    return sizes[len(sizes) - 1 - present // 2, np.arange(sizes.shape[1])]

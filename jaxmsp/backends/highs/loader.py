"""Which cuts a warm HiGHS holds, as it moves between a family's nodes and their cuts grow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import JaxmspError
from jaxmsp.lp.ties import Ties
from jaxmsp.lp.warm import WarmLanes
from jaxmsp.model.program import Ints
from jaxmsp.subproblem.family import Family
from jaxmsp_kernels.core.certificates import Accuracy
from jaxmsp_kernels.core.lanes import Candidate, Lane

# From a cost-to-go and its rows that HiGHS holds, to those that it should hold.
RowChoice = Callable[[Cuts, Ints], Ints]


def only_active(cost_to_go: Cuts, loaded: Ints) -> Ints:
    return cost_to_go.active()


def active_or_loaded(cost_to_go: Cuts, loaded: Ints) -> Ints:
    """Deleting a tight row costs HiGHS its basis, so dropped cuts stay until they are a fifth of all."""
    active = cost_to_go.active()
    both = np.union1d(active, loaded)
    return both if len(active) >= 0.8 * len(both) else active


class WarmHighs:
    """The fast way: each lane starts from the basis of the one before. Its answers are only candidates."""

    def __init__(self, family: Family, rows_of: RowChoice) -> None:
        self._family, self._rows_of = family, rows_of
        self._forget()

    def _forget(self) -> None:
        self._warm: WarmLanes | None = None
        self._cost_to_go: tuple[Cuts | None, int, int] = (None, 0, 0)  # with its epoch and version
        self._loaded: Ints = np.empty(0, int)  # the cost-to-go's rows, in HiGHS's order

    def solve(self, cost_to_go: Cuts, lanes: Lane, deciding: Accuracy | None = None) -> Candidate:
        """Lanes without an optimum get NaN. For `deciding`, only the active cuts count, and ties are broken."""
        warm = self._warm = self._warm or WarmLanes(lanes, self._family.shape.links)
        try:
            if self._cost_to_go != (cost_to_go, cost_to_go.epoch, cost_to_go.version):
                self._load_cuts(warm, cost_to_go, self._rows_of)
            if deciding and len(self._loaded) > len(cost_to_go.active()):
                self._load_cuts(warm, cost_to_go, only_active)
            return warm.solve(lanes, Ties(self._family.preference, deciding) if deciding else None)
        except JaxmspError:
            self._forget()  # HiGHS holds some of the refused data
            raise

    def _load_cuts(self, warm: WarmLanes, cost_to_go: Cuts, rows_of: RowChoice) -> None:
        valid = self._cost_to_go[:2] == (cost_to_go, cost_to_go.epoch)
        wanted = rows_of(cost_to_go, self._loaded if valid else self._loaded[:0])
        keep = np.isin(self._loaded, wanted) & valid
        new = np.setdiff1d(wanted, self._loaded[keep], assume_unique=True)
        warm.change_cuts(keep, self._family.scaled_cuts(cost_to_go.rows.array[new]))
        self._loaded = np.concatenate([self._loaded[keep], new])
        self._cost_to_go = cost_to_go, cost_to_go.epoch, cost_to_go.version

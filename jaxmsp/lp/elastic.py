"""The LP of least violation, whose duals prove another LP infeasible."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jaxmsp.lp.form import LP
from jaxmsp.model.program import Floats


def elastic(lp: LP, units: Floats) -> LP:
    """Each row may be missed, at a cost of 1 for each of its `units`. A row whose unit is 0 is left out.

    The new columns are what is added to each of the other rows' activities, and then what is taken from it.
    """
    counts = units > 0
    slacks = sparse.diags_array(units, format="csc")[:, np.flatnonzero(counts)]
    costless = lp._replace(
        cost=np.zeros(len(lp.cost)),
        matrix=sparse.diags_array(counts.astype(float)) @ lp.matrix,
        row_lower=np.where(counts, lp.row_lower, -np.inf),
        row_upper=np.where(counts, lp.row_upper, np.inf),
    )
    return costless.with_columns(np.ones(2 * slacks.shape[1]), sparse.hstack([slacks, -slacks]))

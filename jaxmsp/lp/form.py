"""An LP."""

from __future__ import annotations

from typing import NamedTuple

from scipy import sparse

from jaxmsp.model.program import Floats


class LP(NamedTuple):
    """min cost'x  subject to  lower <= x <= upper,  row_lower <= matrix x <= row_upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

"""What a large policy leaves out of its file. With hundreds of states each cut and each trial point takes kilobytes,
and most of them no longer bear on any decision."""

from __future__ import annotations

import numpy as np

from jaxmsp.policy.files.archive import Arrays

MOST_BYTES = 2**24  # of cuts and points that are saved in full


def thinned(arrays: Arrays) -> Arrays:
    """A cost-to-go with selection, as in `Cuts.arrays`, with only the cuts that its LP holds and one point for each."""
    highest = arrays["highest"]
    kept, first_places = np.unique(highest, return_index=True)
    witnesses = np.unique(first_places // highest.shape[1])
    return arrays | {
        "cuts": arrays["cuts"][kept],
        "owners": arrays["owners"][kept],
        "points": arrays["points"][witnesses],
        "highest": np.searchsorted(kept, highest[witnesses]),
    }

"""One node's cuts, as the end of another model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from jaxmsp.model.ending import Ending
from jaxmsp.policy.valuation import check_has_cuts
from jaxmsp.stages.stages import Stages


def ending_after(stages: Stages, number: int) -> Ending:
    """With every cut, also those that selection has set aside: the other model goes to other states."""
    check_has_cuts(stages, number)
    node, cuts = stages.problem.nodes[number], stages.costs_to_go[number]
    caveat = (
        f'The end value is the cuts of "{stages.problem.name}" after node {node.name}. Bounds hold for the model with '
        "that end value, which is close to the true one only near the states that its training visited."
    )
    return ending_of(node.program.states, cuts.arrays(), caveat)


def guide_after(stages: Stages, number: int) -> Ending:
    """Only the cuts that the node's own LP holds, and none that excludes a state."""
    cuts = stages.costs_to_go[number]
    arrays = cuts.arrays()
    kept = np.unique(arrays["highest"]) if cuts.select else np.arange(len(arrays["cuts"]))
    arrays |= {"cuts": arrays["cuts"][kept], "owners": arrays["owners"][kept], "feasibility": arrays["cuts"][:0]}
    return ending_of(stages.problem.nodes[number].program.states, arrays)


def ending_of(states: Sequence[str], arrays: Mapping[str, np.ndarray], caveat: str = "") -> Ending:
    """`arrays` are as in `Cuts.arrays`."""
    cuts, floors, limits, mixtures = (arrays[name] for name in ("cuts", "floors", "feasibility", "mixtures"))
    parts = mixtures.shape[1] if len(cuts) else 0
    mixtures = mixtures if parts else np.empty((0, 0))
    columns = np.append(arrays["owners"], np.full(len(floors), parts))
    bounding = sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), parts + 1))
    mixing = sparse.csr_array(np.c_[-mixtures, np.ones(len(mixtures))])
    links = sparse.vstack([bounding, mixing, sparse.csr_array((len(limits), parts + 1))], format="csr")
    functions = np.vstack([cuts, floors, np.zeros((len(mixtures), 1 + len(states))), limits])
    constants = floors[~floors[:, 1:].any(axis=1), 0]
    return Ending(tuple(states), links, functions, float(constants.max(initial=-np.inf)), caveat)

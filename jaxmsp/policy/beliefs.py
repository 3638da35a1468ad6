"""The belief that a user gives, and the full states that a policy with saddle cuts decides at."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmsp.errors import InputError, listing
from jaxmsp.model.expression import as_numbers
from jaxmsp.model.program import Floats
from jaxmsp.model.signals import Signals
from jaxmsp.stages.saddle.stages import SaddleStages
from jaxmsp.stages.stages import Stages
from jaxmsp_kernels.core.tolerances import PROBABILITY_ROUNDING


def full_states(stages: Stages, number: int, states: Floats, belief: Any, is_first: bool) -> Floats:
    """The model's own states with the belief at a node, in as many rows as either has.

    Where no belief is given, a node that `is_first` starts from the model's own.
    """
    if belief is not None and not stages.problem.hidden:
        raise InputError("The model has no hidden nodes, so its policy takes no belief.")
    if not isinstance(stages, SaddleStages):
        return states
    signals = stages.signals
    if not stages.problem.hidden or (belief is None and is_first):
        return signals.entering(states, None)
    beliefs = _as_beliefs(signals, number, belief)
    if len(states) != len(beliefs) and 1 not in (len(states), len(beliefs)):
        raise InputError(f"The batch has {len(states)} states, but {len(beliefs)} beliefs.")
    count = max(len(states), len(beliefs))
    return signals.entering(np.broadcast_to(states, (count, states.shape[1])), beliefs)


def is_batch(belief: Any) -> bool:
    return belief is not None and (
        max(map(np.ndim, belief.values()), default=0) > 0 if isinstance(belief, Mapping) else np.ndim(belief) > 1
    )


def _as_beliefs(signals: Signals, number: int, belief: Any) -> Floats:
    """As (rows, widest list)."""
    numbers, nodes = signals.lists[number], signals.given.nodes
    names = listing([nodes[member].name for member in numbers], 5)
    wanted = f"a probability for each of the nodes {names}"
    if belief is None and len(numbers) > 1:
        raise InputError(f"Node {nodes[number].name} is hidden, so the policy needs a belief there: {wanted}.")
    if isinstance(belief, Mapping):
        shares = {signals.given.number(label): as_numbers(share) for label, share in belief.items()}
        if not shares.keys() <= set(numbers) or len({share.shape for share in shares.values()}) != 1:
            raise InputError(f"The belief at node {nodes[number].name} must be {wanted}, and for no other.")
        belief = np.stack(np.broadcast_arrays(*(shares.get(member, 0.0) for member in numbers)), axis=-1)
    rows = np.atleast_2d(as_numbers([1.0] if belief is None else belief))
    if rows.ndim > 2 or not len(rows) or rows.shape[1] not in (len(numbers), signals.widest):
        raise InputError(f"The belief at node {nodes[number].name} has shape {np.shape(belief)}. It must be {wanted}.")
    rows = np.pad(rows, ((0, 0), (0, signals.widest - rows.shape[1])))
    totals = rows[:, signals.possible(number)].sum(axis=1, keepdims=True)
    if not ((rows >= 0).all() and np.allclose([totals[:, 0], rows.sum(axis=1)], 1, rtol=0, atol=PROBABILITY_ROUNDING)):
        raise InputError(
            f"The belief at node {nodes[number].name} must be {wanted}, with a sum of 1 over those that can be reached."
        )
    return rows / totals

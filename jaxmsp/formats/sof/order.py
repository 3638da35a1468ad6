"""An order for a file's nodes and states that does not depend on its keys, whose order means nothing in JSON."""

from __future__ import annotations

import re
from collections.abc import Iterable

from jaxmsp.formats.sof.document import Json, field, inside


def node_order(nodes: Json, first: Iterable[str]) -> list[str]:
    """By the fewest steps from the root, and then by name. Nodes that no edge leads to come last."""
    order: dict[str, None] = {}
    layer = set(first)
    while names := sorted((name for name in layer if name in nodes and name not in order), key=_natural):
        order.update(dict.fromkeys(names))
        layer = set()
        for name in names:
            with inside(f'node "{name}"'):
                layer.update(field(nodes[name], "successors", dict, {}))
    return [*order, *sorted(nodes.keys() - order, key=_natural)]


def state_order(states: Iterable[str], subproblem: Json) -> list[str]:
    """As the subproblem's array of variables has their incoming values."""
    with inside("variables"):
        variables = field(field(subproblem, "subproblem", dict), "variables", list)
        places = {field(variable, "name", str): place for place, variable in enumerate(variables)}
    carriers = field(subproblem, "state_variables", dict)

    def place(state: str) -> int:
        with inside(f'state "{state}"'):
            return places.get(field(carriers[state], "in", str), -1) if state in carriers else -1

    return sorted(states, key=lambda state: (place(state), state))


def _natural(name: str) -> tuple[str, str]:
    """Sorts "week 9" before "week 10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name

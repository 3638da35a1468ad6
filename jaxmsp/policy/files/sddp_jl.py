"""Cuts to and from the JSON of SDDP.jl's `write_cuts_to_file`.

There a cut's `intercept` is its height at its `state`, or at 0 without one, and values are in the model's own sense.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxmsp.cost_to_go.affine import highest_of
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.errors import InputError, JaxmspWarning, listing
from jaxmsp.files import atomic_write
from jaxmsp.formats.text import read_text
from jaxmsp.model.ending import Ending
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Program
from jaxmsp.policy.endings import ending_of
from jaxmsp.policy.files.archive import FilePath, require
from jaxmsp.policy.files.julia_names import nodes_from_one, states_from_one
from jaxmsp.policy.files.saving import MOST_PARTS, restored
from jaxmsp.stages.context import Context
from jaxmsp.stages.stages import Stages, first_cuts
from jaxmsp_kernels.core.tolerances import LARGEST_NUMBER

Json = dict[str, Any]


def write_cuts(path: FilePath, stages: Stages, from_one: bool = False) -> None:
    """Warns of whatever the policy has that the file cannot hold."""
    problem = stages.problem
    labels = nodes_from_one(problem) if from_one else [node.name for node in problem.nodes]
    document = []
    for number, (node, cost_to_go) in enumerate(zip(problem.nodes, stages.costs_to_go)):
        states = states_from_one(node.program) if from_one else node.program.states
        document.append({"node": labels[number]} | _node_entry(problem, number, cost_to_go, states))
    with atomic_write(path) as file:
        file.write(json.dumps(document, allow_nan=False).encode())

    caveats = {
        "SDDP.jl has no feasibility cuts, so those of {} are left out. Without them the policy may reach states "
        "from which a later node is infeasible.": [bool(cost_to_go.origins) for cost_to_go in stages.costs_to_go],
        "The policy holds the states of {} at the best decision found, which the file cannot say. The cuts alone "
        "may lead to a worse decision.": [cost_to_go.box is not None for cost_to_go in stages.costs_to_go],
        "The cuts of {} in the binary digits of integer states are left out. The other cuts hold, but may lead to "
        "worse decisions.": [cost_to_go.expanded is not None for cost_to_go in stages.costs_to_go],
        "The realizations of {} may be numbered otherwise than in SDDP.jl. Simulate with these cuts there, or add "
        "single cuts, but do not add multi cuts to them.": [cost_to_go.parts > 0 for cost_to_go in stages.costs_to_go],
    }
    for caveat, concerned in caveats.items():
        if any(concerned):
            _warn(path, caveat, problem, np.flatnonzero(concerned).tolist())


def stages_of_cuts(path: FilePath, problem: Problem, context: Context) -> Stages:
    """A policy of the file's cuts, all of them. Nothing shows that they are valid, so no run trains on from them."""
    document = _document(path)
    costs_to_go, seen = first_cuts(problem), set()
    numbers = _node_numbers(path, problem, {_node_name(entry) for entry in document})
    for entry in document:
        name = _node_name(entry)
        try:
            require(name in numbers, f"the model has no such node. Its first nodes are {_listed(problem, range(4))}")
            require(name not in seen, "it is listed twice")
            seen.add(name)
            cost_to_go = _cost_to_go(entry, partial(_state_names, problem.nodes[numbers[name]].program), problem.sign)
            if cost_to_go.bounded:
                require(not problem.is_last(numbers[name]), "it has cuts, but in the model nothing follows it")
                costs_to_go[numbers[name]] = cost_to_go
        except ValueError as error:
            raise InputError(f'{path}, node "{name:.80}": {error}.') from None
    if bare := [
        number
        for number, cost_to_go in enumerate(costs_to_go)
        if not cost_to_go.bounded and problem.depths[number] >= 0
    ]:
        _warn(path, "There are no cuts for {}, so decisions there ignore the future.", problem, bare)
    return Stages(problem, context, costs_to_go)


class OutsideCuts:
    """The cuts in a file, apart from any model."""

    def __init__(self, path: FilePath) -> None:
        self._path, self._entries = path, dict[str, Json]()
        for entry in _document(path):
            if self._entries.setdefault(_node_name(entry), entry) is not entry:
                raise InputError(f'{path}, node "{_node_name(entry):.80}": it is listed twice.')

    def __repr__(self) -> str:
        return f"<Cuts of {len(self._entries):,} node(s) from {self._path}>"

    def _ending(self, node: object, sign: float) -> Ending:
        if (name := str(node)) not in self._entries:
            names = listing([f'"{other:.80}"' for other in self._entries], 6) or "none"
            raise InputError(f'{self._path}: there is no node "{name:.80}". The nodes of the file are {names}.')
        try:
            states = _own_state_names(self._entries[name])
            cuts = _cost_to_go(self._entries[name], lambda _: states, sign)
            require(cuts.bounded, "it has no cuts")
        except ValueError as error:
            raise InputError(f'{self._path}, node "{name:.80}": {error}.') from None
        caveat = (
            f"The end value is the cuts of node {name} in {self._path}. Bounds hold for the model with that end value."
        )
        return ending_of(states, cuts.arrays(), caveat)


def read_cuts(path: FilePath) -> OutsideCuts:
    """Open the cuts of another tool's long-term model, for `Stage.end_value`. They may be of only some nodes.

    Args:
        path: A file in the JSON of SDDP.jl's `write_cuts_to_file`, in the sense of the model that will use it.

    Returns:
        The cuts. Their nodes and states have the names that the file gives them.

    Raises:
        InputError: The file cannot be read, or is not of that form.
    """
    return OutsideCuts(path)


def _document(path: FilePath) -> list[Json]:
    try:
        document = json.loads(read_text(Path(path)), parse_int=float)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON, or it is cut short ({error}).") from None
    if not (isinstance(document, list) and all(isinstance(entry, dict) and "node" in entry for entry in document)):
        raise InputError(
            f'{path}: these are not SDDP.jl\'s cuts, which are an array of objects that each have a "node".'
        )
    return document


def _node_name(entry: Json) -> str:
    name = entry["node"]
    return str(int(name) if type(name) is float and name.is_integer() else name)


def _node_numbers(path: FilePath, problem: Problem, listed: set[str]) -> dict[str, int]:
    """The number of each node by its name in the file. SDDP.jl lists every node, which shows how the file counts."""
    own, from_one = [node.name for node in problem.nodes], nodes_from_one(problem)
    if listed != set(own) and listed == set(from_one):
        own = from_one
    elif own != from_one and listed and listed.isdisjoint(set(own) - set(from_one)) and listed & set(from_one):
        raise InputError(
            f"{path}: the file seems to count its nodes from 1, as Julia does, and the model counts from 0. But it "
            f"lists {len(listed):,} node(s) that do not match the model's {len(own):,}. List every node once."
        )
    return {name: number for number, name in enumerate(own)}


def _node_entry(problem: Problem, number: int, cost_to_go: Cuts, names: Sequence[str]) -> Json:
    arrays = cost_to_go.arrays()
    points = arrays["points"]
    entry: Json = {"single_cuts": [], "multi_cuts": [], "risk_set_cuts": arrays["mixtures"].tolist()}
    if problem.is_last(number):
        return entry

    def written(affine: Floats, point: Floats | None) -> Json:
        intercept, *slope = (problem.sign * affine + 0.0).tolist()
        cut = {"intercept": intercept, "coefficients": dict(zip(names, slope))}
        if point is None:
            return cut
        return cut | {"intercept": intercept + point @ slope, "state": dict(zip(names, point.tolist()))}

    for function in np.unique(arrays["owners"]).tolist():
        own = arrays["cuts"][arrays["owners"] == function]
        cuts = list(map(written, own, _tightest(own, points)))
        if cost_to_go.parts:
            entry["multi_cuts"] += [cut | {"realization": function + 1} for cut in cuts]
        else:
            entry["single_cuts"] += cuts
    entry["single_cuts"] += [written(floor, points[0] if len(points) else None) for floor in arrays["floors"]]
    return entry


def _tightest(cuts: Floats, points: Floats) -> list[Floats | None]:
    """For each cut, the point at which it comes closest to the highest. SDDP.jl selects among cuts at these."""
    if not len(points):
        return [None] * len(cuts)
    shortfalls = np.c_[-highest_of(cuts, points)[0], points]  # at each point, as a function of a cut's slope
    return list(points[highest_of(shortfalls, cuts[:, 1:])[1]])


def _cost_to_go(entry: Json, states_of: Callable[[list[Any]], Sequence[str]], sign: float) -> Cuts:
    """`states_of` names the states as the cuts spell them."""
    single, multi, mixtures = (entry.get(key, []) for key in ("single_cuts", "multi_cuts", "risk_set_cuts"))
    require(all(isinstance(part, list) for part in (single, multi, mixtures)), "its cuts must be arrays")
    require(all(isinstance(weights, list) for weights in mixtures), '"risk_set_cuts" must be an array of arrays')
    names = states_of([*single, *multi])
    parts = len(mixtures[0]) if mixtures else 0
    require(all(len(weights) == parts <= MOST_PARTS for weights in mixtures), '"risk_set_cuts" have wrong lengths')
    on_total, on_parts = (
        sign * np.reshape([_affine(cut, names) for cut in cuts], (len(cuts), 1 + len(names)))
        for cuts in (single, multi)
    )
    realizations = [cut.get("realization") for cut in multi]
    known = all(type(k) is float and k.is_integer() and 1 <= k <= parts for k in realizations)
    require(known, f'each multi cut needs a "realization" among the {parts} of "risk_set_cuts"')
    points = dict.fromkeys(tuple(_point(cut, names)) for cut in (multi if parts else single))
    arrays = {
        "cuts": on_parts if parts else on_total,
        "owners": np.array(realizations, int) - 1 if parts else np.zeros(len(single), int),
        "floors": on_total if parts else on_total[:0],
        "feasibility": on_total[:0],
        "mixtures": np.reshape([_numbers(weights) for weights in mixtures], (len(mixtures), parts)),
        "points": np.reshape(list(points), (len(points), len(names))),
    }
    return restored(len(names), parts, False, arrays)


def _state_names(program: Program, cuts: list[Any]) -> Sequence[str]:
    """The model's states as the first of these cuts spells them."""
    spelt = cuts[0].get("coefficients") if cuts and isinstance(cuts[0], dict) else None
    from_one = states_from_one(program, spelt) if isinstance(spelt, dict) else []
    return from_one if from_one and set(from_one) == set(spelt or ()) else program.states


def _own_state_names(entry: Json) -> list[str]:
    """Those of the node's first cut."""
    cuts = [cut for key in ("single_cuts", "multi_cuts") if isinstance(entry.get(key), list) for cut in entry[key]]
    coefficients = cuts[0].get("coefficients") if cuts and isinstance(cuts[0], dict) else None
    return list(coefficients) if isinstance(coefficients, dict) else []


def _affine(cut: Any, names: Sequence[str]) -> Floats:
    """The cut's value at 0, then its slope."""
    require(
        isinstance(cut, dict) and {"intercept", "coefficients"} <= cut.keys(), "a cut lacks intercept or coefficients"
    )
    slope = _by_state(cut["coefficients"], names)
    return np.r_[_numbers([cut["intercept"]]) - slope @ _point(cut, names), slope]


def _point(cut: Json, names: Sequence[str]) -> Floats:
    return _by_state(cut["state"], names) if "state" in cut else np.zeros(len(names))


def _by_state(values: Any, names: Sequence[str]) -> Floats:
    require(isinstance(values, dict), "a cut's coefficients and state must be objects")
    if odd := sorted(values.keys() ^ set(names)):
        some = ", ".join(names[:6])
        raise ValueError(f'the state "{odd[0]:.80}" is in only one of a cut and the model, whose states include {some}')
    return _numbers([values[name] for name in names])


def _numbers(values: list[Any]) -> Floats:
    for value in values:
        if not (type(value) is float and abs(value) <= LARGEST_NUMBER):
            raise ValueError(f"expected a finite number, but found {value!r:.40}")
    return np.array(values, float)


def _listed(problem: Problem, numbers: Sequence[int]) -> str:
    return ", ".join(problem.nodes[number].name for number in numbers[:4] if number < len(problem.nodes))


def _warn(path: FilePath, caveat: str, problem: Problem, numbers: Sequence[int]) -> None:
    nodes = f"node{'s' * (len(numbers) > 1)} {_listed(problem, numbers)}"
    more = f" and {len(numbers) - 4:,} more" if len(numbers) > 4 else ""
    warnings.warn(f"{path}: {caveat.format(nodes + more)}", JaxmspWarning, stacklevel=3)

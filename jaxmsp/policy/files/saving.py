"""Saving a policy and loading it again. docs/policy-format.md describes the file."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmsp import __version__
from jaxmsp.cost_to_go.cuts import Cuts, Expanded
from jaxmsp.cost_to_go.expansion import MOST_DIGITS, Expansion
from jaxmsp.cost_to_go.hull import UpperFunctions
from jaxmsp.cost_to_go.risk import CVaR, Expectation, Mixture, RiskMeasure, WorstCase, is_ours
from jaxmsp.cost_to_go.robust import Entropic, ModifiedChiSquared, Wasserstein
from jaxmsp.errors import InputError
from jaxmsp.model.problem import Problem
from jaxmsp.policy.files import archive, fingerprint
from jaxmsp.policy.files.archive import Arrays, FilePath, require
from jaxmsp.stages.stages import Stages

MOST_PARTS = 10_000  # of a cost-to-go that is read; in memory each of its cuts has an entry for every part
_COLUMNS = ("states", "parts", "select", "cuts", "floors", "feasibility", "mixtures", "points", "box")
NEEDS = "A policy needs the sense, graph, states, variables and number of constraints that it was trained with."
_MEMORY, _EXPANDED = "memory/", "expanded/"
_MEASURES: dict[str, Callable[..., RiskMeasure]] = {
    kind.__name__: kind for kind in (Expectation, WorstCase, CVaR, Entropic, ModifiedChiSquared, Wasserstein)
}


@dataclass(frozen=True)
class Origin:
    """The run that made a policy: what it takes to train on."""

    method: str
    proven: bool  # whether the cuts are known to lie below the cost-to-go
    data: Callable[[], str]  # gives the fingerprint, which only a run that is saved has to pay for
    iterations: int  # with those of the runs that it resumed
    memory: dict[str, Any]  # the method's own: arrays, and values that JSON can hold
    risk: Sequence[RiskMeasure] | None  # after each node, then the root; None if a file did not hold them
    initial: list[float] | None = None  # the initial state that went into `data`; None if a file did not hold it


class Saved(NamedTuple):
    costs_to_go: list[Cuts]  # of each node
    origin: Origin | None  # None if no method of ours made the cuts
    upper: UpperFunctions | None  # None if the cuts decide
    problem: Problem  # the model, with its nodes and states in the order that these have


def save(
    path: FilePath, problem: Problem, stages: Stages, origin: Origin | None = None, upper: UpperFunctions | None = None
) -> None:
    """`problem` is the model as given; `stages` may have been trained on a sample of it."""
    expanded = _packed_expansions(stages.costs_to_go)
    header: dict[str, Any] = {
        "version": 1 if upper is None and not expanded else 2,
        "writer": f"jaxmsp {__version__}",
        "model": {"name": problem.name, "sense": problem.sense, "nodes": len(problem.nodes)},
        "structure": fingerprint.of_structure(problem),
        "columns": _COLUMNS,
        "training": None,
    }
    arrays = _packed(stages.costs_to_go) | expanded
    if upper is not None:
        header["upper"] = {"lipschitz": upper.lipschitz}
        arrays["hull_sizes"] = np.array([len(table) for table in upper.tables])
        arrays["hulls"] = np.concatenate([table.ravel() for table in upper.tables])
    if origin is not None:
        arrays |= {_MEMORY + name: value for name, value in origin.memory.items() if isinstance(value, np.ndarray)}
        values = {name: value for name, value in origin.memory.items() if not isinstance(value, np.ndarray)}
        header["training"] = vars(origin) | {"data": origin.data(), "memory": values, "risk": _described(origin.risk)}
    archive.write(path, header, arrays)


def read(path: FilePath, problem: Problem) -> Saved:
    header, arrays = archive.read(path)
    with archive.refusing_damage(path):
        fitting = fingerprint.with_structure(problem, header["structure"])
        if fitting is None:
            model = header["model"]
            raise InputError(
                f'{path}: this is the policy of another model: "{model["name"]:.80}", with {model["nodes"]:,} nodes. '
                + NEEDS
            )
        origin = header["training"] and _origin(header["training"], arrays, fitting)
        costs_to_go = _unpacked(arrays, [len(node.program.states) for node in fitting.nodes])
        expanded = {name.removeprefix(_EXPANDED): array for name, array in arrays.items() if name.startswith(_EXPANDED)}
        if expanded:
            _unpack_expansions(expanded, costs_to_go, fitting)
        upper = _upper_functions(header["upper"], arrays, fitting) if header["version"] >= 2 and not expanded else None
        return Saved(costs_to_go, origin, upper, fitting)


def restored(states: int, parts: int, select: bool, arrays: Arrays) -> Cuts:
    """The cost-to-go that `arrays` describe, as in `Cuts.arrays`. Raises ValueError if they describe none."""
    require(parts <= MOST_PARTS, f"a cost-to-go has more than {MOST_PARTS:,} parts")
    require(all(np.isfinite(array).all() for array in arrays.values()), "a number is not finite")
    require((arrays["mixtures"] >= 0).all() and arrays["mixtures"].any(axis=1).all(), "a mixture has wrong weights")
    if len(arrays["cuts"]) or len(arrays["mixtures"]):
        require(np.array_equal(np.unique(arrays["owners"]), range(max(parts, 1))), "not every part has a cut")
        require(len(arrays["mixtures"]) or not parts, "nothing mixes the parts")
        require(len(arrays["points"]) or not select, "there is no point to select cuts at")
    cost_to_go = Cuts(states, parts, select)
    cost_to_go.restore(arrays)
    return cost_to_go


def _packed(costs_to_go: Sequence[Cuts]) -> Arrays:
    """A table with a row for each distinct cost-to-go, and their arrays of each kind end to end."""
    numbers = {cost_to_go: number for number, cost_to_go in enumerate(dict.fromkeys(costs_to_go))}
    pieces = [cost_to_go.arrays() | {"box": np.array(cost_to_go.box or (), float)} for cost_to_go in numbers]
    table = [
        [cost_to_go.states, cost_to_go.parts, cost_to_go.select, *(len(piece[name]) for name in _COLUMNS[3:])]
        for cost_to_go, piece in zip(numbers, pieces)
    ]
    joined = {name: np.concatenate([piece[name].ravel() for piece in pieces]) for name in pieces[0]}
    return {
        "nodes": np.array([numbers[cost_to_go] for cost_to_go in costs_to_go]),
        "futures": np.array(table),
        **joined,
    }


def _packed_expansions(costs_to_go: Sequence[Cuts]) -> Arrays:
    """The cuts in binary digits, packed like the others, with their nodes and each state's origin and digits."""
    expanded = {number: cost_to_go.expanded for number, cost_to_go in enumerate(costs_to_go) if cost_to_go.expanded}
    if not expanded:
        return {}
    arrays = _packed([cuts for _, cuts in expanded.values()])
    arrays["of"] = np.array(list(expanded))
    arrays["origins"] = np.concatenate([expansion.origins for expansion, _ in expanded.values()])
    arrays["digits"] = np.concatenate([expansion.digits for expansion, _ in expanded.values()])
    return {_EXPANDED + name: array for name, array in arrays.items()}


def _unpack_expansions(arrays: Arrays, costs_to_go: list[Cuts], problem: Problem) -> None:
    numbers, origins, digits = arrays["of"].tolist(), arrays["origins"].astype(float), arrays["digits"]
    require(all(type(number) is int and 0 <= number < len(costs_to_go) for number in numbers), "digits have no node")
    require(not any(map(problem.is_last, numbers)), "a last node has digits")
    ends = np.cumsum([costs_to_go[number].states for number in numbers])
    require(origins.shape == digits.shape == (ends[-1],), "the digits are not those of the model's states")
    require(digits.dtype.kind == "i" and ((digits >= 0) & (digits <= MOST_DIGITS)).all(), "a count is impossible")
    require(np.isfinite(origins).all() and not origins[digits == 0].any(), "an origin is impossible")
    expansions = list(map(Expansion, np.split(origins, ends[:-1]), np.split(digits, ends[:-1])))
    stores = _unpacked(arrays, [len(expansion.owners) for expansion in expansions])
    require(not any(cuts.parts for cuts in stores), "cuts in digits have parts")
    for number, expansion, cuts in zip(numbers, expansions, stores):
        costs_to_go[number].expanded = Expanded(expansion, cuts)


def _unpacked(arrays: Arrays, states_wanted: list[int]) -> list[Cuts]:
    table, numbers = arrays["futures"], arrays["nodes"]
    require(all(arrays[name].dtype.kind == "i" for name in ("futures", "nodes", "owners")), "a count is not whole")
    require(len(table) <= len(numbers) and min(table.min(), numbers.min()) >= 0, "a count is impossible")
    require(np.array_equal(table[numbers, 0], states_wanted), "its states are not the model's")
    require(len(np.unique(numbers)) == len(table), "a cost-to-go belongs to no node")
    left, costs_to_go = dict(arrays), []

    def take(name: str, *shape: int) -> np.ndarray:
        taken, left[name] = left[name][: math.prod(shape)], left[name][math.prod(shape) :]
        return taken.reshape(shape)

    for states, parts, select, cuts, floors, feasibility, mixtures, points, sides in table.tolist():
        require(not points or cuts, "there are points without cuts")
        require(states or points <= cuts, "there are more points than a node without states can have")
        require(parts or not mixtures, "there are mixtures without parts")
        own = {
            "cuts": take("cuts", cuts, 1 + states),
            "owners": take("owners", cuts),
            "floors": take("floors", floors, 1 + states),
            "feasibility": take("feasibility", feasibility, 1 + states),
            "mixtures": take("mixtures", mixtures, parts),
            "points": take("points", points, states),
        }
        if "highest" in arrays:
            own["highest"] = take("highest", points, max(parts, 1))
            require(
                own["highest"].dtype.kind == "i" and ((own["highest"] >= 0) & (own["highest"] < cuts)).all(),
                "a point names no cut",
            )
            require(
                (own["owners"][own["highest"]] == np.arange(max(parts, 1))).all(), "a point names another part's cut"
            )
        costs_to_go.append(restored(states, parts, bool(select), own))
        if sides:
            lower, upper = take("box", sides, states)
            require((lower <= upper).all(), "a box is empty")
            costs_to_go[-1].box = lower, upper
    require(not any(left[name].size for name in ("owners", *_COLUMNS[3:])), "numbers are left over")
    return [costs_to_go[number] for number in numbers]


def _origin(training: dict[str, Any], arrays: Arrays, problem: Problem) -> Origin:
    memory = {name.removeprefix(_MEMORY): array for name, array in arrays.items() if name.startswith(_MEMORY)}
    method, data, iterations = str(training["method"]), str(training["data"]), int(training["iterations"])
    risk = None if training.get("risk") is None else _measures(training["risk"], len(problem.nodes) + 1)
    proven, initial = training["proven"] is True, training.get("initial")
    return Origin(method, proven, lambda: data, iterations, training["memory"] | memory, risk, initial)


def _upper_functions(entry: dict[str, Any], arrays: Arrays, problem: Problem) -> UpperFunctions:
    sizes, numbers, lipschitz = arrays["hull_sizes"], arrays["hulls"].astype(float), entry["lipschitz"]
    require(lipschitz is None or 0 < lipschitz < math.inf, "the Lipschitz constant is impossible")
    require(sizes.dtype.kind == "i" and sizes.shape == (len(problem.nodes),), "the hulls are not the model's")
    require(sizes.min() >= 0 and np.isfinite(numbers).all(), "a hull is impossible")
    require(not any(problem.is_last(node) for node in np.flatnonzero(sizes).tolist()), "a last node has a hull")
    shapes = [(size, 1 + len(node.program.states)) for size, node in zip(sizes.tolist(), problem.nodes)]
    require(numbers.shape == (sum(map(math.prod, shapes)),), "the hulls do not have their sizes")
    parts = np.split(numbers, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return UpperFunctions([part.reshape(shape) for part, shape in zip(parts, shapes)], lipschitz)


def _described(risk: Sequence[RiskMeasure] | None) -> list[dict[str, Any]] | None:
    """One entry if all measures are the same. A file holds no code, so a user's own function leaves them unknown."""
    if risk is None or not all(map(is_ours, risk)):
        return None
    return list(map(_entry, risk if len(set(risk)) > 1 else risk[:1]))


def _entry(measure: RiskMeasure) -> dict[str, Any]:
    if isinstance(measure, Mixture):
        return {"name": "Mixture", "parts": [[share, _entry(part)] for share, part in measure.parts]}
    settings = {name: float(value) if value < np.inf else None for name, value in vars(measure).items()}
    return {"name": type(measure).__name__, **settings}


def _measure(entry: dict[str, Any]) -> RiskMeasure:
    if entry["name"] == "Mixture":
        return Mixture(tuple((float(share), _measure(part)) for share, part in entry["parts"])).simplified()
    settings = {name: np.inf if value is None else value for name, value in entry.items() if name != "name"}
    return _MEASURES[entry["name"]](**settings)


def _measures(entries: list[dict[str, Any]], count: int) -> list[RiskMeasure]:
    require(len(entries) in (1, count), "the risk measures are not the model's")
    try:
        measures = list(map(_measure, entries))
    except InputError as error:
        raise ValueError(error) from None
    return measures * (count // len(measures))

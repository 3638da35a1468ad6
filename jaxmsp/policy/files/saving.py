"""Saving a policy and loading it again. docs/policy-format.md describes the file."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from jaxmsp.model.program import Ints
from jaxmsp.policy.files import archive, fingerprint
from jaxmsp.policy.files.archive import Arrays, FilePath, require
from jaxmsp.policy.files.outline import ABSENT, Contents, Outline, first_difference
from jaxmsp.policy.files.thinning import MOST_BYTES, thinned
from jaxmsp.stages.stages import Stages

MOST_PARTS = 10_000  # of a cost-to-go that is read; in memory each of its cuts has an entry for every part
_COLUMNS = ("states", "parts", "select", "cuts", "floors", "feasibility", "mixtures", "points", "box")
NEEDS = "A policy needs the sense, nodes, states, variables and number of constraints that it was trained with."
_MEMORY, _EXPANDED, _OUTLINE, _CONTENTS = "memory/", "expanded/", "outline/", "contents/"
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
    contents: Callable[[], Contents] | None = None  # gives the same as `data` for each node; None likewise


class Saved(NamedTuple):
    costs_to_go: list[Cuts]  # of each node
    origin: Origin | None  # None if no method of ours made the cuts
    upper: UpperFunctions | None  # None if the cuts decide
    problem: Problem  # the model, with its nodes and states in the order that these have


class Stored(NamedTuple):
    """A policy apart from its model."""

    name: str  # of that model
    sense: str
    structure: str  # its fingerprint
    outline: Outline
    costs_to_go: Sequence[Cuts]
    origin: Origin | None
    upper: UpperFunctions | None

    def for_deciding(self, problem: Problem, refusal: str) -> Saved:
        """At work on a model whose nodes it has. The edges may differ. If it lacks one, the `refusal` says why."""
        if fitting := fingerprint.with_structure(problem, self.structure):
            return Saved(list(self.costs_to_go), self.origin, self.upper, fitting)
        wanted = Outline.of(problem)
        places = self.outline.places_by_name(wanted)
        if found := self.other_sense(problem) or first_difference(problem, self.outline.differences(wanted, places)):
            raise InputError(f"{refusal}: {found}. {NEEDS}")
        return self.at(places, problem)

    def other_sense(self, problem: Problem) -> str | None:
        return None if problem.sense == self.sense else "one minimises and the other maximises"

    def at(self, places: Ints, problem: Problem) -> Saved:
        """For the problem whose nodes are at these places here. An absent one has no cuts."""
        origin, upper, widths = self.origin, self.upper, [len(node.program.states) for node in problem.nodes]
        pairs = list(zip(places.tolist(), widths))
        costs_to_go = [Cuts(width) if place == ABSENT else self.costs_to_go[place] for place, width in pairs]
        if upper is not None:
            tables = [np.empty((0, 1 + width)) if place == ABSENT else upper.tables[place] for place, width in pairs]
            upper = UpperFunctions(tables, upper.lipschitz)
        if origin is not None:
            risk = origin.risk and [origin.risk[place] for place in (*places, -1)]
            contents = origin.contents
            origin = replace(origin, risk=risk, contents=contents and (lambda: contents().at(places)))
        return Saved(costs_to_go, origin, upper, problem)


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
    arrays = _packed(stages.costs_to_go) | expanded | _named(_OUTLINE, Outline.of(problem))
    if upper is not None:
        header["upper"] = {"lipschitz": upper.lipschitz}
        arrays["hull_sizes"] = np.array([len(table) for table in upper.tables])
        arrays["hulls"] = np.concatenate([table.ravel() for table in upper.tables])
    if origin is not None:
        arrays |= {_MEMORY + name: value for name, value in origin.memory.items() if isinstance(value, np.ndarray)}
        values = {name: value for name, value in origin.memory.items() if not isinstance(value, np.ndarray)}
        header["training"] = vars(origin) | {"data": origin.data(), "memory": values, "risk": _described(origin.risk)}
        del header["training"]["contents"]
        arrays |= _named(_CONTENTS, origin.contents()) if origin.contents else {}
    archive.write(path, header, arrays)


def read(path: FilePath, problem: Problem) -> Saved:
    stored = opened(path, problem)
    return stored.for_deciding(problem, f'{path}: this is the policy of another model, "{stored.name:.80}"')


def opened(path: FilePath, problem: Problem) -> Stored:
    """The first releases saved no outline, so their files open only beside a `problem` of their own structure."""
    header, arrays = archive.read(path)
    with archive.refusing_damage(path):
        model, structure = header["model"], header["structure"]
        if fitting := fingerprint.with_structure(problem, structure):
            outline, sense = Outline.of(fitting), str(fitting.sense)
        elif columns := _columns(arrays, _OUTLINE, Outline._fields, len(arrays["nodes"])):
            outline, sense = Outline(*columns), str(model["sense"])
        else:
            raise InputError(
                f'{path}: this is the policy of another model: "{model["name"]:.80}", with {model["nodes"]:,} nodes. '
                f"{NEEDS} A file of this age needs the same edges too: load it with its own model, and save it again."
            )
        origin = header["training"] and _origin(header["training"], arrays, len(outline.names))
        costs_to_go = _unpacked(arrays, outline.widths.tolist())
        expanded = {name.removeprefix(_EXPANDED): array for name, array in arrays.items() if name.startswith(_EXPANDED)}
        if expanded:
            _unpack_expansions(expanded, costs_to_go, outline)
        upper = _upper_functions(header["upper"], arrays, outline) if header["version"] >= 2 and not expanded else None
        return Stored(str(model["name"]), sense, structure, outline, costs_to_go, origin, upper)


def _named(prefix: str, columns: Outline | Contents) -> Arrays:
    return {prefix + name: column for name, column in columns._asdict().items()}


def _columns(arrays: Arrays, prefix: str, names: Sequence[str], nodes: int) -> list[np.ndarray]:
    """Those that `_named` saved, if the file has any."""
    if prefix + names[0] not in arrays:
        return []
    columns = [arrays[prefix + name] for name in names]
    for name, column in zip(names, columns):
        kind = "b" if name.startswith("is_") else "f" if name == "floors" else "i"
        require(column.shape == (nodes,) and column.dtype.kind == kind, f"{prefix}{name} does not describe the nodes")
    require(prefix != _CONTENTS or columns[0].min() >= 0, "a node's identity is impossible")
    return columns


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
    if sum(piece["cuts"].nbytes + piece["points"].nbytes for piece in pieces) > MOST_BYTES:
        pieces = [thinned(piece) if cost_to_go.select else piece for cost_to_go, piece in zip(numbers, pieces)]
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


def _unpack_expansions(arrays: Arrays, costs_to_go: list[Cuts], outline: Outline) -> None:
    numbers, origins, digits = arrays["of"].tolist(), arrays["origins"].astype(float), arrays["digits"]
    require(all(type(number) is int and 0 <= number < len(costs_to_go) for number in numbers), "digits have no node")
    require(not outline.is_last[numbers].any(), "a last node has digits")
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


def _origin(training: dict[str, Any], arrays: Arrays, nodes: int) -> Origin:
    memory = {name.removeprefix(_MEMORY): array for name, array in arrays.items() if name.startswith(_MEMORY)}
    method, data, iterations = str(training["method"]), str(training["data"]), int(training["iterations"])
    risk = None if training.get("risk") is None else _measures(training["risk"], nodes + 1)
    proven, initial = training["proven"] is True, training.get("initial")
    columns = _columns(arrays, _CONTENTS, Contents._fields, nodes)
    contents = (lambda: Contents(*columns)) if columns else None
    return Origin(method, proven, lambda: data, iterations, training["memory"] | memory, risk, initial, contents)


def _upper_functions(entry: dict[str, Any], arrays: Arrays, outline: Outline) -> UpperFunctions:
    sizes, numbers, lipschitz = arrays["hull_sizes"], arrays["hulls"].astype(float), entry["lipschitz"]
    require(lipschitz is None or 0 < lipschitz < math.inf, "the Lipschitz constant is impossible")
    require(sizes.dtype.kind == "i" and sizes.shape == outline.names.shape, "the hulls are not the model's")
    require(sizes.min() >= 0 and np.isfinite(numbers).all(), "a hull is impossible")
    require(not sizes[outline.is_last].any(), "a last node has a hull")
    shapes = list(zip(sizes.tolist(), (1 + outline.widths).tolist()))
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

"""Saving a policy and loading it again. docs/policy-format.md describes the file."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxmsp import __version__
from jaxmsp.errors import InputError
from jaxmsp.future.cuts import Cuts
from jaxmsp.model.problem import Problem
from jaxmsp.policy import archive, fingerprint
from jaxmsp.policy.archive import Arrays, FilePath, require
from jaxmsp.stage.ladder import Workshop
from jaxmsp.stage.stages import Stages

MOST_PARTS = 10_000  # of a future that is read; in memory each of its cuts has an entry for every part
_COLUMNS = ("states", "parts", "select", "cuts", "floors", "feasibility", "mixtures", "points", "box")
_MEMORY = "memory/"


@dataclass(frozen=True)
class Origin:
    """The run that made a policy: what it takes to train on."""

    method: str
    proven: bool  # whether the cuts are known to lie below the cost-to-go
    data: Callable[[], str]  # gives the fingerprint, which only a run that is saved has to pay for
    iterations: int  # with those of the runs that it resumed
    memory: dict[str, Any]  # the method's own: arrays, and values that JSON can hold


class Saved(NamedTuple):
    futures: list[Cuts]  # of each node
    origin: Origin | None  # None if no method of ours made the cuts


ORIGINS: WeakKeyDictionary[Stages, Origin] = WeakKeyDictionary()  # so that a policy saved later can be resumed too


def save(path: FilePath, problem: Problem, stages: Stages) -> None:
    """`problem` is the model as given; `stages` may have been trained on a sample of it."""
    header: dict[str, Any] = {
        "writer": f"jaxmsp {__version__}",
        "model": {"name": problem.name, "sense": problem.sense, "nodes": len(problem.nodes)},
        "structure": fingerprint.of_structure(problem),
        "columns": _COLUMNS,
        "training": None,
    }
    arrays = _packed(stages.futures)
    if origin := ORIGINS.get(stages):
        arrays |= {_MEMORY + name: value for name, value in origin.memory.items() if isinstance(value, np.ndarray)}
        values = {name: value for name, value in origin.memory.items() if not isinstance(value, np.ndarray)}
        header["training"] = vars(origin) | {"data": origin.data(), "memory": values}
    archive.write(path, header, arrays)


def load(path: FilePath, problem: Problem, workshop: Workshop) -> Stages:
    """The saved policy at work on `problem`, whose data may differ from those that it was trained on."""
    futures, origin = read(path, problem)
    stages = Stages(problem, workshop, futures)
    if origin:
        ORIGINS[stages] = origin
    return stages


def read(path: FilePath, problem: Problem) -> Saved:
    header, arrays = archive.read(path)
    with archive.refusing_damage(path):
        if header["structure"] != fingerprint.of_structure(problem):
            model = header["model"]
            raise InputError(
                f'{path}: this is the policy of another model: "{model["name"]:.80}", with {model["nodes"]:,} nodes. '
                "A policy needs the sense, graph, states, variables and number of constraints that it was trained with."
            )
        return Saved(_unpacked(arrays, problem), header["training"] and _origin(header["training"], arrays))


def restored(states: int, parts: int, select: bool, arrays: Arrays) -> Cuts:
    """The future that `arrays` describe, as in `Cuts.arrays`. Raises ValueError if they describe none."""
    require(parts <= MOST_PARTS, f"a cost-to-go has more than {MOST_PARTS:,} parts")
    require(all(np.isfinite(array).all() for array in arrays.values()), "a number is not finite")
    require((arrays["mixtures"] >= 0).all() and arrays["mixtures"].any(axis=1).all(), "a mixture has wrong weights")
    if len(arrays["cuts"]) or len(arrays["mixtures"]):
        require(np.array_equal(np.unique(arrays["owners"]), range(max(parts, 1))), "not every part has a cut")
        require(len(arrays["mixtures"]) or not parts, "nothing mixes the parts")
        require(len(arrays["points"]) or not select, "there is no point to select cuts at")
    future = Cuts(states, parts, select)
    future.restore(arrays)
    return future


def _packed(futures: Sequence[Cuts]) -> Arrays:
    """A table with a row for each distinct future, and their arrays of each kind end to end."""
    numbers = {future: number for number, future in enumerate(dict.fromkeys(futures))}
    pieces = [future.arrays() | {"box": np.array(future.box or (), float)} for future in numbers]
    table = [
        [future.states, future.parts, future.select, *(len(piece[name]) for name in _COLUMNS[3:])]
        for future, piece in zip(numbers, pieces)
    ]
    joined = {name: np.concatenate([piece[name].ravel() for piece in pieces]) for name in pieces[0]}
    return {"nodes": np.array([numbers[future] for future in futures]), "futures": np.array(table), **joined}


def _unpacked(arrays: Arrays, problem: Problem) -> list[Cuts]:
    table, numbers = arrays["futures"], arrays["nodes"]
    require(all(arrays[name].dtype.kind == "i" for name in ("futures", "nodes", "owners")), "a count is not whole")
    require(len(table) <= len(numbers) and min(table.min(), numbers.min()) >= 0, "a count is impossible")
    states_wanted = [len(node.program.states) for node in problem.nodes]
    require(np.array_equal(table[numbers, 0], states_wanted), "its states are not the model's")
    require(len(np.unique(numbers)) == len(table), "a cost-to-go belongs to no node")
    left, futures = dict(arrays), []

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
        futures.append(restored(states, parts, bool(select), own))
        if sides:
            lower, upper = take("box", sides, states)
            require((lower <= upper).all(), "a box is empty")
            futures[-1].box = lower, upper
    require(not any(left[name].size for name in ("owners", *_COLUMNS[3:])), "numbers are left over")
    return [futures[number] for number in numbers]


def _origin(training: dict[str, Any], arrays: Arrays) -> Origin:
    memory = {name.removeprefix(_MEMORY): array for name, array in arrays.items() if name.startswith(_MEMORY)}
    method, data, iterations = str(training["method"]), str(training["data"]), int(training["iterations"])
    return Origin(method, training["proven"] is True, lambda: data, iterations, training["memory"] | memory)

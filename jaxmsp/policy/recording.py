"""Following a policy, and writing down what it does."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats, Ints
from jaxmsp.policy import readings
from jaxmsp.policy.following import Follower
from jaxmsp.policy.hull_rule import HullRule
from jaxmsp.policy.naming import Catalogue, unknown
from jaxmsp.policy.paths import Batch, groups
from jaxmsp.policy.simulation import ENDED, Record, Simulation
from jaxmsp.stages.diagnosis import explain
from jaxmsp.stages.stages import Stages


def simulate(
    problem: Problem,
    stages: Stages,
    batches: Iterable[Batch],
    paths: int,
    keep: Collection[str] | None,
    hulls: HullRule | None,
) -> Simulation:
    """`keep` names the values and constraints to record; None is all of them."""
    value_names, dual_names = _catalogues(problem, keep)
    programs = [node.program for node in problem.nodes]
    nodes, costs, discounts = _Layers(paths, fill=ENDED), _Layers(paths), _Layers(paths)
    values = _NamedLayers(paths, value_names, map(readings.value_names, programs))
    duals = _NamedLayers(paths, dual_names, (program.constraints for program in programs))

    follower, start, failure = Follower(stages, hulls), 0, None
    for batch in batches:
        for stage, step, made in follower.moves(batch, details=keep is None or bool(keep)):
            rows = start + step.paths
            nodes.at(stage)[rows], discounts.at(stage)[rows] = step.nodes, step.discounts
            costs.at(stage)[rows] = problem.sign * made.costs + 0.0
            if value_names.columns:
                values.write(stage, rows, step.nodes, readings.values(made), made.lanes)
            if dual_names.columns:
                duals.write(stage, rows, step.nodes, readings.duals(stages, made), made.lanes)
            if failure is None and not made.solved.feasible.all():
                request, infeasible = made.first_infeasible(problem)
                failure = explain(stages, infeasible, f"so path {rows[request]} ends at stage {stage}")
        start += batch.size

    longest = len(nodes.layers)
    record = Record(*(array.stacked(longest) for array in (nodes, costs, discounts, values, duals)))
    simulation = Simulation(problem, record, value_names, dual_names)
    follower.warn_of_untrained_nodes()
    if failure:
        lead = f"The policy is infeasible on {np.count_nonzero(~simulation.feasible):,} of {paths:,} paths."
        warnings.warn(f"{lead} {failure}", JaxmspWarning, stacklevel=3)
    return simulation


def _catalogues(problem: Problem, keep: Collection[str] | None) -> tuple[Catalogue, Catalogue]:
    programs = [node.program for node in problem.nodes]
    values, duals = Catalogue.of(programs, readings.value_names), Catalogue.of(programs, readings.dual_names)
    for name in keep or ():
        if name not in values and name not in duals:
            raise InputError(unknown(name, "value or constraint", values.names + duals.names))
    return (values, duals) if keep is None else (values.only(keep), duals.only(keep))


class _Layers:
    """An array (paths, stages, *shape) that grows by stages, since the longest path is not known beforehand."""

    def __init__(self, paths: int, *shape: int, fill: float = np.nan) -> None:
        self._shape, self._fill = (paths, *shape), fill
        self.layers: list[np.ndarray] = []

    def at(self, stage: int) -> np.ndarray:
        while len(self.layers) <= stage:
            self.layers.append(np.full(self._shape, self._fill))
        return self.layers[stage]

    def stacked(self, stages: int) -> np.ndarray:
        """Each layer is freed as it is copied, so that the memory is not needed twice."""
        whole = np.empty((stages, *self._shape), type(self._fill))
        for stage in reversed(range(stages)):
            whole[stage] = self.layers.pop() if stage < len(self.layers) else self._fill
        return whole.swapaxes(0, 1)


class _NamedLayers(_Layers):
    def __init__(self, paths: int, catalogue: Catalogue, names_by_node: Iterable[tuple[str, ...]]) -> None:
        super().__init__(paths, len(catalogue.columns))
        layouts: dict[tuple[str, ...], int] = {}
        self._layout_of = np.array([layouts.setdefault(names, len(layouts)) for names in names_by_node])
        self._matches = [catalogue.matching(names) for names in layouts]

    def write(self, stage: int, paths: Ints, nodes: Ints, table: Floats, lanes: Ints) -> None:
        """Give each path its lane's row of `table`, whose columns are named by the path's node."""
        for layout, own in groups(self._layout_of[nodes]):
            columns, sources = self._matches[layout]
            self.at(stage)[np.ix_(paths[own], columns)] = table[np.ix_(lanes[own], sources)]

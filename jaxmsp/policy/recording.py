"""Following a policy, and writing down what it does."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable

import numpy as np

from jaxmsp.errors import InputError, JaxmspWarning
from jaxmsp.model.problem import Problem
from jaxmsp.model.spelling import unknown
from jaxmsp.policy import readings
from jaxmsp.policy.following import Follower
from jaxmsp.policy.hull_rule import HullRule
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.paths import PathBatch
from jaxmsp.policy.simulation import ENDED, Record, Simulation
from jaxmsp.policy.stage_tables import StageTables
from jaxmsp.stages.diagnosis import explain
from jaxmsp.stages.stages import Stages


def simulate(
    problem: Problem,
    stages: Stages,
    batches: Iterable[PathBatch],
    paths: int,
    keep: Collection[str] | None,
    hulls: HullRule | None,
) -> Simulation:
    """`keep` names the values and constraints to record; None is all of them."""
    value_names, dual_names = catalogues(stages.problem, keep)
    programs = [node.program for node in stages.problem.nodes]
    nodes, costs, discounts = _Layers(paths, fill=ENDED), _Layers(paths), _Layers(paths)
    values = StageTables(paths, value_names, map(readings.value_names, programs))
    duals = StageTables(paths, dual_names, (program.constraints for program in programs))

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

    record = Record(nodes.stacked(), costs.stacked(), discounts.stacked(), values, duals)
    simulation = Simulation(problem, record, value_names, dual_names)
    follower.warn_of_untrained_nodes()
    if failure:
        lead = f"The policy is infeasible on {np.count_nonzero(~simulation.feasible):,} of {paths:,} paths."
        warnings.warn(f"{lead} {failure}", JaxmspWarning, stacklevel=3)
    return simulation


def catalogues(problem: Problem, keep: Collection[str] | None) -> tuple[Catalogue, Catalogue]:
    programs = [node.program for node in problem.nodes]
    values, duals = Catalogue.of(programs, readings.shown_names), Catalogue.of(programs, readings.dual_names)
    for name in keep or ():
        if name not in values and name not in duals:
            raise InputError(unknown(name, "value or constraint", values.names + duals.names))
    return (values, duals) if keep is None else (values.only(keep), duals.only(keep))


class _Layers:
    """An array (paths, stages) that grows by stages, since the longest path is not known beforehand."""

    def __init__(self, paths: int, fill: float = np.nan) -> None:
        self._paths, self._fill = paths, fill
        self.layers: list[np.ndarray] = []

    def at(self, stage: int) -> np.ndarray:
        while len(self.layers) <= stage:
            self.layers.append(np.full(self._paths, self._fill))
        return self.layers[stage]

    def stacked(self) -> np.ndarray:
        """Each layer is freed as it is copied, so that the memory is not needed twice."""
        whole = np.empty((len(self.layers), self._paths), type(self._fill))
        for stage in reversed(range(len(whole))):
            whole[stage] = self.layers.pop()
        return whole.swapaxes(0, 1)

"""A trained policy, and all that can be done with it. docs/policies.md is the reference."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from jaxmsp.backends.choice import Backend
from jaxmsp.cost_to_go.hull import UpperFunctions
from jaxmsp.cost_to_go.risk import ROOT, RiskMeasure
from jaxmsp.errors import InputError, JaxmspWarning, check_counts
from jaxmsp.model.builder import Model
from jaxmsp.model.ending import Ending
from jaxmsp.model.problem import Problem
from jaxmsp.policy import decision, endings, fitted, recording, series, valuation
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.files import fingerprint, result_file, saving, sddp_jl, series_file, stage_file
from jaxmsp.policy.files.outline import Outline
from jaxmsp.policy.following import Follower
from jaxmsp.policy.hull_rule import HullRule
from jaxmsp.policy.paths import listed, sampled
from jaxmsp.policy.simulation import Simulation
from jaxmsp.stages.context import Context
from jaxmsp.stages.saddle.stages import open_stages
from jaxmsp.stages.stages import Stages, open_context

FilePath = str | PathLike[str]
VALIDATION = "validation"


class Policy:
    """A decision for every node, state and outcome. All values are in the model's own units and sense.

    A policy comes from `solve(model).policy`, `Policy.load` or `Policy.from_cuts`.
    """

    def __init__(
        self, problem: Problem, stages: Stages, origin: saving.Origin | None = None, upper: UpperFunctions | None = None
    ) -> None:
        """`problem` is the model as given; `stages` may have been trained on a sample of it."""
        if problem.has_integers and (upper is not None or any(cuts.box is not None for cuts in stages.costs_to_go)):
            raise InputError(
                "This policy was trained on a relaxation, and decides by upper functions or a fixed first stage, so it "
                "cannot decide in whole numbers. Give it the relaxed model (--relax-integers), or train on this one."
            )
        self._problem, self._stages, self._origin, self._upper = problem, stages, origin, upper

    @property
    def risk(self) -> RiskMeasure | dict[object, RiskMeasure] | None:
        """The risk measure that the policy was trained with, as `solve` takes it.

        It is None if that is not known: for another tool's cuts, or after loading if it was a function of your own.
        """
        if self._origin is None or self._origin.risk is None:
            return None
        *measures, at_root = self._origin.risk
        if all(measure == at_root for measure in measures):
            return at_root
        labels = [node.name if node.label is None else node.label for node in self._problem.nodes]
        return dict([(ROOT, at_root), *zip(labels, measures)])

    @cached_property
    def _hulls(self) -> HullRule | None:
        return None if self._upper is None else HullRule(self._stages, self._upper)

    def decide(
        self,
        node: object,
        state: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        belief: Any = None,
    ) -> decision.Decision:
        """The decision at a node. One more leading axis on the values makes a batch of decisions.

        Args:
            node: The node's label or name. In a fitted chain, a stage's number stands for its nearest node.
            state: The incoming states by name. A first node needs none.
            random: The random values by name. One that is certain need not be given. A fitted process takes its
                own value.
            belief: At a hidden node, the probability of each node of its list once the outcome is known, as a
                simulation reports it or by label. The model's first decision needs none.

        Returns:
            Each variable, outgoing state and random value by name, with `cost`, `cost_to_go` and `duals`.

        Raises:
            InputError: The node or a name is unknown, or a value is missing or has the wrong shape.
            NoOptimumError: No decision is feasible. The message names the conflicting constraints.
        """
        number = fitted.node_to_decide_at(self._problem, node, random)
        return decision.decide(self._problem, self._stages, number, state, random, self._hulls, belief)

    def cost_to_go(self, node: object, state: Mapping[str, Any], belief: Any = None) -> valuation.CostToGo:
        """The cuts' cost-to-go after a node, and its slopes. One more leading axis on the states makes a batch.

        Args:
            node: The node's label or name.
            state: Its outgoing states by name.
            belief: At a hidden node, the probability of each node of its list, as for `decide`.

        Returns:
            The `value`, and the `slopes` by state. Minus a reservoir's slope is the value of its water.

        Raises:
            InputError: The node has no cuts, or a state is unknown, missing or has the wrong shape.
        """
        return valuation.cost_to_go(self._stages, self._problem.number(node), state, belief)

    def estimate(
        self, paths: int, seed: int = 0, *, start: object = None, state: Mapping[str, Any] | None = None
    ) -> Estimate:
        """The policy's mean total on fresh paths. The memory does not grow with their number.

        Args:
            paths: How many paths to follow, at least 2.
            seed: The seed of the paths.
            start: The node at which they start, in place of the model's first.
            state: The state that enters it, by name.

        Returns:
            The `mean` and its `half_width` at 95%. Both are infinite if a path is infeasible.

        Raises:
            InputError: `paths` or `seed` is not a whole number, or the start is unknown or lacks a state.
        """
        check_counts(paths=(paths, 2), seed=(seed, 0))
        problem = decision.starting_at(self._problem, self._stages, start, state)
        follower, batches = Follower(self._stages, self._hulls), sampled(problem, paths, seed)
        estimate = Estimate.of_batches(self._problem.sign * follower.totals(batch) for batch in batches)
        follower.warn_of_untrained_nodes()
        return estimate

    def simulate(
        self,
        paths: int | Mapping[str, Any] | FilePath,
        seed: int = 0,
        *,
        keep: Iterable[str] | None = None,
        stages: int | None = None,
        model: Model | None = None,
        start: object = None,
        state: Mapping[str, Any] | None = None,
    ) -> Simulation:
        """Follow the policy, and record what it does.

        Args:
            paths: A number of fresh paths, "validation" for the scenarios in the model's file, or series of the random
                values as a dict of arrays or a CSV file. A fitted process takes its own values, also as a record with
                dates, which gives a path for each year.
            seed: The seed of fresh paths.
            keep: The names of the values and constraints to record. The default is all.
            stages: Follow only this many stages.
            model: A model to run on whose nodes the policy has, with other distributions, edges or data.
            start: The node at which the paths start, in place of the model's first.
            state: The state that enters it, by name. Only a first node has one by default.

        Returns:
            Each recorded value by name as (paths, stages, *shape), with `totals`, `costs`, `duals` and `estimate`.

        Raises:
            InputError: A name is unknown, the series do not fit the graph, or `model` has another structure.
        """
        policy = self if model is None else self._applied_to(model)
        check_counts(seed=(seed, 0), stages=(1 if stages is None else stages, 1))
        problem = decision.starting_at(policy._problem, policy._stages, start, state)
        if start is not None and isinstance(paths, str) and paths == VALIDATION:
            raise InputError("The validation scenarios name their own first nodes, so they take no start.")
        names = None if keep is None else [keep] if isinstance(keep, str) else list(keep)
        if isinstance(paths, str | PathLike) or hasattr(paths, "keys"):
            simulation = policy._replay(problem, series_of(problem, paths, stages), names)
        else:
            check_counts(paths=(paths, 1))
            batches = sampled(problem, paths, seed, stages)
            simulation = recording.simulate(policy._problem, policy._stages, batches, paths, names, policy._hulls)
        if policy._problem is not self._problem:
            simulation._other_model = model
        return simulation

    def save(self, path: FilePath) -> None:
        """Save the policy, for `Policy.load` and `solve(resume=...)`.

        Args:
            path: The file to write.

        Raises:
            InputError: It cannot be written. An earlier file stays as it was.
        """
        saving.save(path, self._problem, self._stages, self._origin, self._upper)

    @staticmethod
    def load(path: FilePath, model: Model, backend: Backend | str = "auto") -> Policy:
        """Open a saved policy.

        Args:
            path: The file that `save` or `solve(output=...)` wrote.
            model: A model whose nodes the policy was trained on. Its data and edges may differ.
            backend: What solves the stage LPs: a name or a `Backend`.

        Returns:
            The policy at work on `model`.

        Raises:
            InputError: The file is damaged, too new, or the policy of another model.
        """
        problem = problem_of(model)
        context, saved = _context(backend), saving.read(path, problem)
        return Policy(saved.problem, open_stages(saved.problem, context, saved.costs_to_go), saved.origin, saved.upper)

    def write_cuts(self, path: FilePath, *, from_one: bool = False) -> None:
        """Write the cuts as SDDP.jl's `read_cuts_from_file` takes them. A warning names what the file cannot hold.

        Args:
            path: The JSON file to write.
            from_one: Count the nodes and the elements of arrays from 1, for a model that was written in Julia.

        Raises:
            InputError: It cannot be written.
        """
        self._problem.require_convex("A file of SDDP.jl's cuts", "Use save.")
        sddp_jl.write_cuts(path, self._stages, from_one)
        if self._upper is not None:
            message = (
                "The policy decides by its upper functions, which the file cannot hold. Its cuts may decide worse."
            )
            warnings.warn(message, JaxmspWarning, stacklevel=2)

    @staticmethod
    def from_cuts(path: FilePath, model: Model, backend: Backend | str = "auto") -> Policy:
        """Open the cuts that SDDP.jl's `write_cuts_to_file` wrote.

        Args:
            path: The JSON file.
            model: The model that the cuts belong to. The file may count its nodes and elements from 1.
            backend: What solves the stage LPs: a name or a `Backend`.

        Returns:
            The policy of those cuts. Nothing shows that they are valid, so training cannot go on from it.

        Raises:
            InputError: The file is damaged, or its nodes or states are not the model's.
        """
        problem = problem_of(model)
        problem.require_convex("A file of SDDP.jl's cuts")
        return Policy(problem, sddp_jl.stages_of_cuts(path, problem, _context(backend)))

    def write_stage(
        self,
        path: FilePath,
        node: object,
        state: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
    ) -> None:
        """Write one stage with all its cuts, as an LP in the model's own units and sense.

        Args:
            path: The file to write. Its suffix is `.lp` or `.mps`.
            node: The node, as for `decide`.
            state: The incoming states by name. They become fixed columns.
            random: The random values by name.

        Raises:
            InputError: A name is unknown, a value is missing, the node has no cuts, or the file cannot be written.
        """
        number = fitted.node_to_decide_at(self._problem, node, random)
        self._problem.require_convex("write_stage")
        states, outcomes, batched = decision.requests(self._problem, number, state, random)
        if batched:
            raise InputError("A file holds one stage. Give each state and random value without a leading axis.")
        stage_file.write_stage(Path(path), self._stages, number, states[0], outcomes[0])

    def write_result(self, path: FilePath) -> None:
        """Write the StochOptFormat result file, for the validation scenarios of the model's file.

        Args:
            path: The JSON file to write.

        Raises:
            InputError: The model has no validation scenarios, or the file cannot be written.
        """
        result_file.write_result(path, self._problem, self.simulate(VALIDATION))

    def __repr__(self) -> str:
        return f"<Policy of {self._problem.name!r}>"

    def _ending(self, node: object, sign: float) -> Ending:
        """For `Stage.end_value`. The policy knows its own sense, so that of the other model does not matter."""
        self._problem.require_convex("An end value", "Join the two models into one graph.")
        return endings.ending_after(self._stages, self._problem.number(node))

    def _replay(self, started: Problem, given: series.Series, keep: list[str] | None) -> Simulation:
        """`started` is the policy's problem with the start of the series."""
        batches, count = listed(started, given.scenarios), len(given.scenarios)
        simulation = recording.simulate(self._problem, self._stages, batches, count, keep, self._hulls)
        simulation._label(given)
        return simulation

    def _stored(self) -> saving.Stored:
        problem, structure = self._problem, fingerprint.of_structure(self._problem)
        cuts = self._stages.costs_to_go
        return saving.Stored(
            problem.name, problem.sense, structure, Outline.of(problem), cuts, self._origin, self._upper
        )

    def _applied_to(self, model: Model) -> Policy:
        problem = problem_of(model)
        saved = self._stored().for_deciding(problem, f'The policy does not fit the model "{problem.name}"')
        return Policy(
            saved.problem, open_stages(saved.problem, self._stages.context, saved.costs_to_go), upper=saved.upper
        )


def series_of(problem: Problem, source: Any, stages: int | None) -> series.Series:
    """The paths that a user gave, with at most so many stages."""
    found = _whole_series(problem, source, stages)
    return found._replace(scenarios=[scenario[:stages] for scenario in found.scenarios])


def _whole_series(problem: Problem, source: Any, stages: int | None) -> series.Series:
    is_file = isinstance(source, str | PathLike)
    if is_file and source == VALIDATION:
        if not problem.validation:
            raise InputError("The model has no validation scenarios. They come from StochOptFormat, PyPSA or linopy.")
        return series.Series(list(problem.validation), range(len(problem.validation)))
    if problem.nodes[problem.first_nodes[0]].processes:
        from jaxmsp.policy import records  # here, so that other runs do not wait for the readers of dates to load

        if not is_file:
            return records.from_values(problem, source, stages)
        if by_year := records.from_file(problem, Path(source), stages):
            return by_year
    return (
        series_file.from_csv(problem, Path(source), stages) if is_file else series.from_arrays(problem, source, stages)
    )


def problem_of(model: Model) -> Problem:
    if not isinstance(model, Model):
        raise InputError(f"A Model is needed, not {model!r:.80}. For a file, pass jaxmsp.read(path).")
    return model.problem


def _context(backend: Backend | str) -> Context:
    return open_context(backend if isinstance(backend, Backend) else Backend(backend))

"""What a decision is worth, and what it is worth to model the uncertainty or to be rid of it.

See Birge and Louveaux, Introduction to Stochastic Programming, chapter 4. Everything here is of the expected cost.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxmsp.analysis import variants
from jaxmsp.analysis.planning import Planner, foreseen
from jaxmsp.backends.choice import Backend
from jaxmsp.cost_to_go.risk import measures_by_node
from jaxmsp.errors import InputError, NoOptimumError, check_counts
from jaxmsp.methods.extensive.form import solve_extensive
from jaxmsp.model.builder import Model
from jaxmsp.model.extensive import extensive_form, tree_size
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.sampling import Samples
from jaxmsp.passes import mean_data
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.whole_tree import WholeTree
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.following import Follower
from jaxmsp.policy.paths import PathBatch, Step, sampled
from jaxmsp.policy.policy import problem_of
from jaxmsp.solving import solve
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.stages import Stages, open_context
from jaxmsp.summaries import rounded
from jaxmsp_kernels.core.tolerances import DIFFERENCE_GAP

LARGEST_FORESEEN = 2000  # vertices of a tree whose every path is solved by itself, or `paths` if that is more

Start = tuple[int, tuple[float, ...]]  # a first node and its outcome
Starts = Mapping[Start, float]  # each with its weight from the root


@dataclass(frozen=True)
class Value:
    """A number in the model's own units. Unless it is exact, it is an estimate within `half_width` at 95%."""

    value: float
    exact: bool = True
    half_width: float = 0.0

    def __str__(self) -> str:
        if self.exact:
            return f"{self.value:.10g} (exact)"
        return f"{rounded(self.value, 7)} ± {rounded(self.half_width, 3)} (estimate)"


@dataclass(frozen=True)
class Information:
    stochastic: Value  # the optimum; if it is an estimate, then of a trained policy's cost
    mean_value: Value  # of the first stage that is best for the mean data, when the later stages adapt
    wait_and_see: Value  # of knowing each path beforehand
    vss: Value  # the value of the stochastic solution: how much better `stochastic` is than `mean_value`
    evpi: Value  # the expected value of perfect information: how much better `wait_and_see` is than `stochastic`


def evaluate(
    model: Model,
    first_stage: Mapping[str, Any],
    *,
    samples: Samples | int | Literal["all"] | None = None,
    paths: int = 2000,
    seed: int = 0,
    backend: Backend | str = "auto",
) -> Value:
    """The expected objective when part of the first stage is fixed, and all else is chosen well.

    Args:
        model: A model whose first stage is not random.
        first_stage: The values of the fixed variables and outgoing states, by name.
        samples: The most outcomes of a node in training, as for `solve`.
        paths: The number of fresh paths for whatever cannot be proven.
        seed: The seed of all sampling.
        backend: What solves the stage LPs: a name or a `Backend`.

    Returns:
        The `value`, whether it is `exact`, and if not its `half_width`. It is infinite for an infeasible decision.

    Raises:
        InputError: A name is unknown, or the first stage is random.
        NoOptimumError: The model is unbounded.
    """
    problem = problem_of(model)
    problem.require_convex("evaluate")
    return _Appraiser(samples, paths, seed, backend).with_fixed(problem, first_stage).value(problem.sign)


def value_of_information(
    model: Model,
    *,
    samples: Samples | int | Literal["all"] | None = None,
    paths: int = 500,
    seed: int = 0,
    backend: Backend | str = "auto",
) -> Information:
    """The value of the stochastic solution, and the expected value of perfect information.

    Args:
        model: A model without cycles. If its first stage is random, the mean-value decision sees that outcome.
        samples: The most outcomes of a node in training, as for `solve`.
        paths: The number of fresh paths for whatever cannot be proven.
        seed: The seed of all sampling.
        backend: What solves the stage LPs: a name or a `Backend`.

    Returns:
        `vss` and `evpi`, with the objectives that they compare: `stochastic`, `mean_value` and `wait_and_see`.

    Raises:
        InputError: The model is not of that kind, or has no optimum with its data at their means.
        NoOptimumError: The model is infeasible or unbounded.
    """
    problem, appraiser = problem_of(model), _Appraiser(samples, paths, seed, backend)
    problem.require_convex("value_of_information")
    if problem.cycles:
        raise InputError("The value of information needs a finite horizon, and this model has a cycle.")
    if problem.has_certain_start:
        naive = appraiser.with_fixed(problem, _mean_value_decision(problem))
    else:
        naive = appraiser.after_mean_value_plans(problem)
    stochastic, clairvoyant = appraiser.optimum(problem), appraiser.wait_and_see(problem)
    values = (cost.value(problem.sign) for cost in (stochastic, naive, clairvoyant))
    return Information(*values, vss=naive.above(stochastic), evpi=stochastic.above(clairvoyant))  # type: ignore[misc]


class _Cost(NamedTuple):
    """An expected cost, for a minimum."""

    exact: float | None
    totals: Callable[[], Floats]  # on the paths that all costs share, so that their differences scatter little

    @staticmethod
    def certain(cost: float) -> _Cost:
        return _Cost(cost, lambda: np.full(2, cost))

    def value(self, sign: float) -> Value:
        return _estimated(sign * self.totals()) if self.exact is None else Value(sign * self.exact + 0.0)

    def above(self, other: _Cost) -> Value:
        """By how much this exceeds a cost that is known to be no higher."""
        if self.exact == math.inf or other.exact == -math.inf:
            return Value(math.inf)
        if self.exact is not None and other.exact is not None:
            difference = self.exact - other.exact
            return Value(difference if difference > DIFFERENCE_GAP * abs(other.exact) else 0.0)
        with np.errstate(invalid="ignore"):  # where both policies fail, their difference is not known
            return _estimated(self.totals() - other.totals())


def _estimated(totals: Floats) -> Value:
    estimate = Estimate.of_batches([totals])
    return Value(estimate.mean, exact=False, half_width=estimate.half_width)


class _Appraiser:
    def __init__(self, samples: Any, paths: int, seed: int, backend: Backend | str) -> None:
        check_counts(paths=(paths, 2), seed=(seed, 0))
        self._samples = samples if isinstance(samples, Samples) else Samples(samples)
        self._backend = backend if isinstance(backend, Backend) else Backend(backend)
        self._paths, self._seed = paths, seed

    def optimum(self, problem: Problem, batches: Callable[[], Iterator[PathBatch]] | None = None) -> _Cost:
        """The `batches` stand in for the problem's own paths."""
        result = solve(
            Model.of(problem), gap=DIFFERENCE_GAP, samples=self._samples, seed=self._seed, backend=self._backend
        )
        if result.status == "interrupted":
            raise KeyboardInterrupt
        assert result.policy is not None
        attained = result.upper_bound if problem.sense == "min" else result.lower_bound
        exact = problem.sign * attained if result.status == "optimal" and attained is not None else None
        return _Cost(exact, cache(partial(self._totals, problem, result.policy._stages, batches)))

    def with_fixed(self, problem: Problem, decision: Mapping[str, Any]) -> _Cost:
        fixed, settled = variants.with_first_stage(problem, decision)
        try:
            return self._recourse(fixed) if settled and problem.ends_by_second_stage else self.optimum(fixed)
        except NoOptimumError as error:
            if error.status == "unbounded":
                raise
            return _Cost.certain(math.inf)

    def after_mean_value_plans(self, problem: Problem) -> _Cost:
        """Each outcome of a random first stage gets its own plan. Of very many, only those of the paths do."""
        plans = _FirstPlans(problem)
        is_whole = sum(problem.nodes[number].noise.count for number in problem.first_nodes) <= self._paths
        settled = plans.settled(_all_starts(problem) if is_whole else self._sampled_starts(problem))
        try:
            cost = self.optimum(settled, lambda: map(plans.followed, sampled(problem, self._paths, self._seed)))
        except NoOptimumError as error:
            if error.status == "unbounded":
                raise
            return _Cost.certain(math.inf)
        return cost if is_whole else cost._replace(exact=None)

    def wait_and_see(self, problem: Problem) -> _Cost:
        def totals() -> Floats:
            chains = variants.sampled_chains(problem, self._paths, self._seed)
            return np.array([foreseen(path) for path in chains])

        if tree_size(problem) > max(LARGEST_FORESEEN, self._paths):
            return _Cost(None, cache(totals))
        return _Cost(math.fsum(chance * foreseen(path) for chance, path in variants.all_chains(problem)), totals)

    def _recourse(self, problem: Problem) -> _Cost:
        """With the first of two stages settled, one pass over the outcomes gives the cost, and nothing is trained."""
        stages, first = Stages(problem, open_context(self._backend)), variants.first_node(problem)
        if not problem.is_last(first):
            origin = np.zeros((1, stages.costs_to_go[first].states))
            stages.costs_to_go[first].add(origin, np.zeros(1), origin)  # a flat cut, which decides nothing
        if self._samples.applied_to(problem, self._seed) is not problem:
            totals = self._totals(problem, stages)
            return _Cost(math.inf if np.isinf(totals).any() else None, lambda: totals)
        passes = Passes(Cases(stages, averaged=True), measures_by_node(problem, None))
        branches, lanes, _ = passes.solve_root()
        return _Cost(WholeTree(passes, branches, lanes).value, partial(self._totals, problem, stages))

    def _sampled_starts(self, problem: Problem) -> Starts:
        weights = Counter[Start]()
        for batch in sampled(problem, self._paths, self._seed, stages=1):
            (step,) = batch.steps
            weights.update(_starts_of(problem, step))
        return {start: count / self._paths * sum(problem.first.values()) for start, count in weights.items()}

    def _totals(
        self, problem: Problem, stages: Stages, batches: Callable[[], Iterator[PathBatch]] | None = None
    ) -> Floats:
        follower, paths = Follower(stages), batches() if batches else sampled(problem, self._paths, self._seed)
        totals = np.concatenate([follower.totals(batch) for batch in paths])
        follower.warn_of_untrained_nodes()
        return totals


class _FirstPlans:
    """For each outcome of the first stage, the decision that is best if all later data are at their means."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._planner = problem, Planner(problem)
        self._rows: dict[Start, Floats] = {}  # the cost of each plan, and then its outgoing state
        self._numbers: dict[int, int] = {}  # of the node that stands for each first node

    def settled(self, starts: Starts) -> Problem:
        """The problem in which these starts follow their plans."""
        by_node: dict[int, list[Start]] = defaultdict(list)
        for start in starts:
            number, outcome = start
            with _needing_a_mean_value_optimum():
                self._rows[start] = np.hstack(self._planner.plan(number, self._problem.initial, np.array(outcome)))
            by_node[number].append(start)
        self._numbers = {number: new for new, number in enumerate(by_node, len(self._problem.nodes))}
        tables = {
            number: (np.array([self._rows[start] for start in own]), np.array([starts[start] for start in own]))
            for number, own in by_node.items()
        }
        return variants.with_settled_starts(self._problem, tables)

    def followed(self, batch: PathBatch) -> PathBatch:
        """The same paths in the settled problem."""
        step = next(batch.steps)
        starts = _starts_of(self._problem, step)
        outcomes = np.zeros((len(starts), max(map(len, self._rows.values()))))
        for padded, start in zip(outcomes, starts):
            padded[: len(self._rows[start])] = self._rows[start]
        first = step._replace(nodes=np.array([self._numbers[number] for number, _ in starts]), outcomes=outcomes)
        return batch._replace(steps=chain([first], batch.steps))


def _all_starts(problem: Problem) -> Starts:
    starts: dict[Start, float] = defaultdict(float)
    for number in problem.first_nodes:
        for outcome, probability in zip(*problem.nodes[number].noise.outcomes()):
            starts[number, tuple(outcome)] += problem.first[number] * probability
    return starts


def _starts_of(problem: Problem, step: Step) -> list[Start]:
    pairs = zip(step.nodes.tolist(), step.outcomes)
    return [(number, tuple(outcome[: problem.nodes[number].noise.size])) for number, outcome in pairs]


@contextmanager
def _needing_a_mean_value_optimum() -> Iterator[None]:
    try:
        yield
    except NoOptimumError as error:
        raise InputError(
            f"With its data at their means the model is {error.status}, so it gives no decision."
        ) from None


def _mean_value_decision(problem: Problem) -> dict[str, float]:
    """The first stage's outgoing states in the model whose data are all at their means."""
    program, form = problem.nodes[variants.first_node(problem)].program, extensive_form(mean_data.at_mean(problem))
    with _needing_a_mean_value_optimum():
        values = solve_extensive(form).values
    assert form.first_stage is not None
    names = [program.variables[column] for column in program.outgoing]
    return {name: float(values[form.first_stage[name]]) for name in names}

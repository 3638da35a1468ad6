"""The entry point: check the options, pick the method, and train."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from importlib import import_module
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

from jaxmsp.backends.choice import Backend
from jaxmsp.cost_to_go.ambiguity import as_risk_sees_it
from jaxmsp.cost_to_go.risk import Risk, measures_by_node
from jaxmsp.errors import InputError, NoOptimumError
from jaxmsp.files import is_same_file
from jaxmsp.methods import METHODS
from jaxmsp.model.builder import Model
from jaxmsp.model.sampling import Samples
from jaxmsp.passes.verdicts import verdict
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime import hosts
from jaxmsp.stages.stages import open_context
from jaxmsp.training import resuming
from jaxmsp.training.guides import guides_of
from jaxmsp.training.loop import Training
from jaxmsp.training.result import Progress, Result
from jaxmsp.training.stopping import BoundReached, Callback, IterationLimit, Rule, TimeLimit
from jaxmsp.training.task import Method, Task

Stopper = Rule | Callable[[Progress], object]


@hosts.explaining_losses()
def solve(
    model: Model,
    method: Method | str = "auto",
    *,
    gap: float = 1e-4,
    iterations: int | None = None,
    time_limit: float | None = None,
    stop_at_bound: float | None = None,
    stop: Stopper | Iterable[Stopper] = (),
    risk: Risk | None = None,
    samples: Samples | int | Literal["all"] | None = None,
    seed: int = 0,
    backend: Backend | str = "auto",
    future_bound: float | None = None,
    simulate: int | None = None,
    output: str | PathLike[str] | None = None,
    resume: str | PathLike[str] | Result | Policy | None = None,
    progress: Callable[[Progress], object] | None = None,
    workers: int | None = None,
    warm_start: str | PathLike[str] | Result | Policy | None = None,
    forward: Model | Mapping[str, Any] | str | PathLike[str] | None = None,
) -> Result:
    """Train a policy for a model, and bound its optimum.

    Args:
        model: A `Model`, as built in Python or given by `read`.
        method: A name such as "sddp", "bounds", "sd" or "extensive", or settings such as `SDDP(paths=4)`.
        gap: Stop when the proven bounds are within this relative gap.
        iterations: Stop after so many iterations.
        time_limit: Stop after so many seconds.
        stop_at_bound: Stop when the bound from the cuts reaches this value.
        stop: One or more further rules: `Stalling`, `StatisticalGap`, or a function of the latest progress.
        risk: The risk measure of every branching, or a dict or function that gives each node's. By default the mean.
        samples: The most outcomes of a node: a count, "all" or `Samples`. A node with more is sampled.
        seed: The seed of all sampling.
        backend: What solves the stage LPs: a name or a `Backend`.
        future_bound: A bound on every cost-to-go, for where one is needed and none can be derived.
        simulate: Estimate the final policy's cost on so many fresh paths.
        output: A file in which the policy is saved, as training goes and when it ends.
        resume: A policy to train on from: its file, a `Result` or a `Policy`. The model may start later, or elsewhere.
        progress: A function that is called with each entry of the history.
        workers: How many share the work. By default one for each core. The same seed and workers repeat a run.
        warm_start: Any policy with the same states, in the same forms. Its trial states are used, and not its cuts.
        forward: Series as `Policy.simulate` takes them, or a model with the same nodes and states. Each iteration
            also cuts at the states that they lead to.

    Returns:
        The bounds, the policy and the reason for stopping. Ctrl-C gives a result too, with the status "interrupted".

    Raises:
        InputError: An option is wrong, or does not suit the model or the method.
        NoOptimumError: The model is infeasible or unbounded.
        JaxmspError: No solver could certify one of the LPs.
    """
    if not isinstance(model, Model):
        raise InputError(f"solve needs a Model, not {model!r:.80}. To solve a file, pass jaxmsp.read(path).")
    _check(Real, 0, gap=gap, time_limit=time_limit)
    _check(Real, -math.inf, stop_at_bound=stop_at_bound, future_bound=future_bound)
    _check(Integral, 0, seed=seed)
    _check(Integral, 1, iterations=iterations, workers=workers)
    _check(Integral, 2, simulate=simulate)
    if not isinstance(output, str | PathLike | None):
        raise InputError(f"output must be the path of a file, not {output!r:.80}.")
    for name, policy in (("resume", resume), ("warm_start", warm_start)):
        if not isinstance(policy, str | PathLike | Result | Policy | None):
            raise InputError(f"{name} must be the path of a file, a Result or a Policy, not {policy!r:.80}.")
    if output is not None and any(is_same_file(output, file) for file in model.files):
        raise InputError(f"{output}: the model was read from that file. Choose another name for the output.")
    settings, problem = method if isinstance(method, Method) else method_named(method), model.problem
    if not settings.gives_policy and (simulate or output or resume):
        raise InputError(f"The {settings.name} method gives no policy to simulate, save or resume.")
    if settings.needs_convexity and problem.has_integers:
        raise InputError(
            f"The {settings.name} method needs a convex cost-to-go, and this model has integer variables. "
            "Use the method sddp or extensive, or solve the relaxation with --relax-integers."
        )
    if not settings.takes_saddles:
        problem.require_convex(f"The {settings.name} method", "Use the method sddp or extensive.")
    if warm_start is not None or forward is not None:
        problem.require_convex("--warm-start" if forward is None else "forward=", "Leave it out.")
    if not settings.has_bound and stop_at_bound is not None:
        raise InputError(
            f"The {settings.name} method has no bound from cuts, so --stop-at-bound does not apply. "
            "Use --iterations or --time-limit."
        )
    if not (settings.has_bound and settings.gives_policy) and (warm_start is not None or forward is not None):
        raise InputError(
            f"The {settings.name} method makes no cuts at given states, so it takes neither a warm start nor paths to "
            "train along. Use the method sddp."
        )
    if resume is not None:  # its outcomes are compared with those that the earlier run trained on
        problem = as_risk_sees_it(problem, measures_by_node(problem, risk))
    earlier = None if resume is None else resuming.opened(resume, problem)
    if earlier is not None:
        problem = earlier.saved.problem

    measures = measures_by_node(problem, risk)
    task = Task(
        given=as_risk_sees_it(problem, measures),
        samples=samples if isinstance(samples, Samples) else Samples(samples),
        risk=measures,
        gap=gap,
        seed=seed,
        context=open_context(backend if isinstance(backend, Backend) else Backend(backend), gap, workers),
        future_bound=None if future_bound is None else problem.sign * future_bound,
        time_limit=time_limit,
        simulate=simulate,
    )
    rules: list[Rule] = [] if stop_at_bound is None else [BoundReached(stop_at_bound, problem.sign)]
    rules += [rule if isinstance(rule, Rule) else Callback(rule) for rule in ([stop] if callable(stop) else stop)]
    rules += [] if iterations is None else [IterationLimit(iterations)]
    rules += [] if time_limit is None else [TimeLimit(time_limit)]

    observers = [progress] if progress else []
    try:
        return Training(task, settings, output, earlier, guides_of(task, warm_start, forward)).run(rules, observers)
    except NoOptimumError as error:
        raise verdict(task, settings, error) from None


def method_named(name: str, **settings: Any) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"The method must be one of {', '.join(METHODS)}, or settings such as SDDP(), not {name!r}.")
    module, kind = METHODS[name].rsplit(".", 1)
    method = getattr(import_module(f"jaxmsp.methods.{module}"), kind)
    for setting in settings.keys() - {field.name for field in fields(method)}:
        raise InputError(f"--{setting.replace('_', '-')} does not apply to the method {method.name}.")
    return method(**settings)


def _check(kind: type, least: float, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and not (isinstance(value, kind) and least <= value < math.inf):  # type: ignore[operator]
            wanted = ("a whole number" if kind is Integral else "a number") + f" of at least {least}" * (least >= 0)
            raise InputError(f"{name} must be {wanted}, not {value!r}.")

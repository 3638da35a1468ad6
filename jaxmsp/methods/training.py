"""The one loop that drives every method, and the report at its end."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxmsp.methods.result import Progress, Result
from jaxmsp.methods.stopping import Rule, Stop
from jaxmsp.methods.task import Task, Trainer
from jaxmsp.stage.ladder import RUNGS
from jaxmsp.stage.runtime import COMPILER

LOG = logging.getLogger("jaxmsp")
DEFAULT_PATHS = 2000  # for the estimate of a policy that converged without a proof
INTERRUPTED = Stop("interrupted", "Ctrl-C stopped the run. The bounds so far hold, but prove no more than they say.")


class Training:
    def __init__(self, task: Task, name: str) -> None:
        self.task, self.name, self.history = task, name, list[Progress]()
        self._started, self._compiled_before = time.perf_counter(), COMPILER.seconds

    def run(self, trainer: Trainer, rules: Sequence[Rule], observers: Sequence[Callable[[Progress], object]]) -> Stop:
        """Iterate until the gap is proven, a rule speaks, or the user presses Ctrl-C."""
        with _patient_interrupts() as interrupted:
            stop = None
            while stop is None:
                trainer.iterate()
                self.history.append(self._progress(trainer))
                LOG.debug("%s", self.history[-1])
                for observe in observers:
                    observe(self.history[-1])
                stop = self._proof(trainer) or (INTERRUPTED if interrupted.is_set() else None)
                stop = stop or next(filter(None, (rule(self.history) for rule in rules)), None)
                stop = stop or trainer.own_stop(self.history, patient=bool(rules))
            trainer.finish(hurried=stop is INTERRUPTED)
        LOG.info("%s stopped after %d iterations: %s", self.name, len(self.history), stop.reason)
        return stop if stop is INTERRUPTED else self._proof(trainer) or stop

    def result(self, trainer: Trainer, stop: Stop) -> Result:
        task, policy, sign = self.task, trainer.policy(), self.task.given.sign
        unproven = stop.status == "converged" and (trainer.sampled or not np.isfinite(trainer.upper))
        paths = task.simulate or (DEFAULT_PATHS if unproven else 0)
        estimate, notes = trainer.final_estimate, trainer.notes()
        if estimate is None and policy and paths and stop is not INTERRUPTED:
            estimate = policy.estimate(paths, seed=task.seed)
            if not np.isfinite(estimate.mean):
                estimate = None
                notes.append("The policy met an infeasible stage on a simulated path, so it has no estimate.")
            elif not task.risk_neutral:
                notes.append(
                    "The estimate is of the policy's mean cost, not of its risk, so it does not bound the objective."
                )
        bounds = (-np.inf, np.inf) if trainer.sampled else (trainer.lower, max(trainer.upper, trainer.lower))
        lower, upper = (_finite(sign * bound) for bound in bounds[:: int(sign)])
        counts, verifier = task.workshop.counts, task.workshop.verifier
        return Result(
            status=stop.status,
            reason=stop.reason,
            objective=_finite(sign * trainer.objective),
            lower_bound=lower,
            upper_bound=upper,
            estimate=estimate,
            first_stage=trainer.first_stage,
            lp_solves={rung: counts[rung] for rung in RUNGS},
            fallbacks=counts["fallback"],
            verify=verifier and verifier.summary,
            sense=task.given.sense,
            method=self.name,
            device=task.workshop.placement.name,
            iterations=len(self.history),
            seconds={"total": time.perf_counter() - self._started, "compile": COMPILER.seconds - self._compiled_before},
            replications=trainer.replications,
            notes=(*notes, *self._caveats(trainer)),
            history=tuple(self.history),
            policy=policy,
        )

    def _proof(self, trainer: Trainer) -> Stop | None:
        if not self.task.closes(trainer.lower, trainer.upper):
            return None
        within = f"The bounds are within the gap of {self.task.gap:g}, which proves"
        if trainer.sampled:
            return Stop("converged", f"{within} the optimum of the sample, and not that of the model as given.")
        return Stop("optimal", f"{within} the optimum.")

    def _progress(self, trainer: Trainer) -> Progress:
        sign, workshop = self.task.given.sign, self.task.workshop
        return Progress(
            iteration=len(self.history) + 1,
            seconds=time.perf_counter() - self._started,
            objective=_finite(sign * trainer.objective),
            policy_bound=_finite(sign * trainer.upper),
            estimate=trainer.estimate,
            lp_solves=sum(workshop.counts[rung] for rung in RUNGS),
            device=workshop.placement.name,
        )

    def _caveats(self, trainer: Trainer) -> Iterator[str]:
        task, counts = self.task, self.task.workshop.counts
        if trainer.sampled:
            size = max(new.noise.count for old, new in zip(task.given.nodes, task.finite.nodes) if old is not new)
            yield f"The objective is that of a sample of {size:,} outcomes a node (--samples), so it bounds nothing."
        if task.future_bound is not None:
            yield "The bound from the cuts holds only if the future bound that you gave does."
        if task.workshop.backend.name == "auto" and counts["highs"] > counts["fallback"] and trainer.policy():
            yield "Stages too large for the simplex kernel went to HiGHS on all cores, which is faster for them here."
        if counts["inexact"]:
            yield f"{counts['inexact']:,} lanes could not be solved to full accuracy. Their cuts are valid, but weaker."


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if np.isfinite(value) else None


@contextmanager
def _patient_interrupts() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the iteration can end. A second one raises at once."""
    interrupted = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

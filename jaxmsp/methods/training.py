"""The one loop that drives every method, and the report at its end."""

from __future__ import annotations

import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from jaxmsp.errors import InputError, JaxmspError, JaxmspWarning
from jaxmsp.methods.checkpoints import Checkpoints, check_writable
from jaxmsp.methods.result import Progress, Result
from jaxmsp.methods.stopping import Rule, Stop
from jaxmsp.methods.task import Method, Task
from jaxmsp.policy import fingerprint
from jaxmsp.policy.archive import FilePath
from jaxmsp.policy.policy import Policy
from jaxmsp.stage import hosts
from jaxmsp.stage.ladder import RUNGS
from jaxmsp.stage.runtime import COMPILER
from jaxmsp.stage.threads import cores, one_blas_thread

LOG = logging.getLogger("jaxmsp")
CROSSING = 1e-5  # relative; more than the lanes' tolerances can add up to
DEFAULT_PATHS = 2000  # for the estimate of a policy that converged without a proof
INTERRUPTED = Stop("interrupted", "Ctrl-C stopped the run. The bounds so far hold, but prove no more than they say.")


class Training:
    def __init__(self, task: Task, method: Method, output: FilePath | None, resume: FilePath | None) -> None:
        self.task, self.name, self.history = task, method.name, list[Progress]()
        self._started, self._compiled_before = time.perf_counter(), COMPILER.seconds
        if output is not None:
            check_writable(output)
        self._trainer = method.start(task)
        self._checkpoints = Checkpoints(task, method, self._trainer, output)
        if resume is not None:
            self._checkpoints.resume(resume)
        if hosts.count() > 1:
            self._check_hosts_start_alike(method, saves=output is not None)

    def run(self, rules: Sequence[Rule], observers: Sequence[Callable[[Progress], object]]) -> Result:
        """Iterate until the gap is proven, a rule speaks, or the user presses Ctrl-C. Then save and report."""
        trainer, checkpoints = self._trainer, self._checkpoints
        with _patient_interrupts() as interrupted, one_blas_thread():
            stop = None
            while stop is None:
                trainer.iterate()
                self.history.append(self._progress())
                LOG.debug("%s", self.history[-1])
                for observe in observers:
                    observe(self.history[-1])
                stop = self._proof() or (INTERRUPTED if interrupted.is_set() else None)
                stop = stop or next(filter(None, (rule(self.history) for rule in rules)), None)
                stop = stop or trainer.own_stop(self.history, patient=bool(rules))
                stop, due = self._agreed(stop, checkpoints.due)
                if due and not stop:
                    checkpoints.save(len(self.history))
            trainer.finish(hurried=stop == INTERRUPTED)
            policy = trainer.policy()
            checkpoints.keep(policy, len(self.history))
        LOG.info("%s stopped after %d iterations: %s", self.name, len(self.history), stop.reason)
        return self._result(policy, stop if stop == INTERRUPTED else self._proof() or stop)

    def _check_hosts_start_alike(self, method: Method, saves: bool) -> None:
        task, workshop, checkpoints = self.task, self.task.workshop, self._checkpoints
        options = repr(method), repr(workshop.backend), task.seed, task.gap, task.simulate, saves, cores()
        start = fingerprint.digest(checkpoints.data(), checkpoints.earlier_iterations, options)
        if len(set(hosts.gather(start))) > 1:
            raise InputError("The processes differ in their model, options or resumed policy. Give all the same ones.")

    def _agreed(self, stop: Stop | None, due: bool) -> tuple[Stop | None, bool]:
        """What all processes do next: stop if any of them would, and save if a checkpoint is due on any."""
        latest = self.history[-1]
        stops, dues, states = zip(*hosts.gather((stop, due, (latest.objective, latest.lp_solves))))
        if states.count(states[0]) < len(states):
            raise JaxmspError(
                f"The processes computed different numbers in iteration {latest.iteration:,}, so the run cannot be "
                "trusted. They need the same options, processor type and library versions."
            )
        return next((Stop(*stop) for stop in stops if stop), None), any(dues)

    def _result(self, policy: Policy | None, stop: Stop) -> Result:
        task, trainer, sign = self.task, self._trainer, self.task.given.sign
        unproven = stop.status == "converged" and (trainer.sampled or not np.isfinite(trainer.upper))
        paths = task.simulate or (DEFAULT_PATHS if unproven else 0)
        estimate, notes = trainer.final_estimate, list(trainer.notes())
        if failure := self._checkpoints.failure:
            notes.append(f"The final policy was not saved, though any earlier checkpoint is intact. {failure}")
            warnings.warn(notes[-1], JaxmspWarning, stacklevel=4)
        if estimate is None and policy and paths and stop != INTERRUPTED:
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
            verify=verifier.summary if verifier else None,
            sense=task.given.sense,
            method=self.name,
            device=task.workshop.placement.name,
            iterations=len(self.history),
            seconds={"total": time.perf_counter() - self._started, "compile": COMPILER.seconds - self._compiled_before},
            replications=trainer.replications,
            notes=(*notes, *self._caveats()),
            unsaved=self._checkpoints.failure is not None,
            history=tuple(self.history),
            policy=policy,
        )

    def _proof(self) -> Stop | None:
        trainer = self._trainer
        if not trainer.within(self.task.gap):
            return None
        if trainer.lower - trainer.upper > CROSSING * abs(trainer.upper) + 1e3 * trainer.rounding:
            bounds = " and ".join(f"{self.task.given.sign * bound:.10g}" for bound in (trainer.lower, trainer.upper))
            raise JaxmspError(
                f"The bounds {bounds} have crossed, so one is wrong. Check any future bound, Lipschitz constant or "
                "risk measure of your own. Otherwise the model's data span too many orders of magnitude."
            )
        within = f"The bounds are within the gap of {self.task.gap:g}, which proves"
        if trainer.sampled:
            return Stop("converged", f"{within} the optimum of the sample, and not that of the model as given.")
        return Stop("optimal", f"{within} the optimum.")

    def _progress(self) -> Progress:
        trainer, sign, workshop = self._trainer, self.task.given.sign, self.task.workshop
        return Progress(
            iteration=len(self.history) + 1,
            seconds=time.perf_counter() - self._started,
            objective=_finite(sign * trainer.objective),
            policy_bound=_finite(sign * trainer.upper),
            estimate=trainer.estimate,
            lp_solves=sum(workshop.counts[rung] for rung in RUNGS),
            device=workshop.placement.name,
        )

    def _caveats(self) -> Iterator[str]:
        task, trainer, counts = self.task, self._trainer, self.task.workshop.counts
        if trainer.sampled:
            size = max(new.noise.count for old, new in zip(task.given.nodes, task.finite.nodes) if old is not new)
            yield f"The objective is that of a sample of {size:,} outcomes a node (--samples), so it bounds nothing."
        if earlier := self._checkpoints.earlier_iterations:
            yield f"The run went on from a saved policy, which had {earlier:,} iterations behind it."
        if task.future_bound is not None and trainer.uses_future_bound():
            yield "The bound from the cuts holds only if the future bound that you gave does."
        elif task.future_bound is not None:
            yield "The future bound that you gave was not needed, and nothing rests on it."
        if task.workshop.backend.name == "auto" and counts["highs"] > counts["fallback"] and trainer.policy():
            yield "Stages too large for the simplex kernel to gain much on a CPU went to HiGHS on all cores."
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

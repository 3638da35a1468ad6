"""The one loop that drives every method, and the report at its end."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext

import numpy as np

from jaxmsp.errors import InputError, JaxmspError, JaxmspWarning
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.files import fingerprint
from jaxmsp.policy.files.archive import FilePath
from jaxmsp.policy.policy import Policy
from jaxmsp.runtime import hosts
from jaxmsp.runtime.compiler import COMPILER
from jaxmsp.runtime.deadline import DeadlinePassed
from jaxmsp.runtime.threads import one_blas_thread
from jaxmsp.training.checkpoints import Checkpoints, check_writable
from jaxmsp.training.closing import Closing
from jaxmsp.training.guides import Guide
from jaxmsp.training.result import Progress, Result
from jaxmsp.training.resuming import Earlier
from jaxmsp.training.signals import deferred_signals
from jaxmsp.training.stopping import UNPROVEN, Rule, Stop, TimeLimit
from jaxmsp.training.task import Method, Task
from jaxmsp_kernels.core.tolerances import BOUND_ERROR

LOG = logging.getLogger("jaxmsp")
FAR = 0.05  # relative; under any rule, a policy that is known to cost this much more than its bound has not converged
DEFAULT_PATHS = 2000  # for the estimate of a policy that converged without a proof
INTERRUPTED = Stop(
    "interrupted", "Ctrl-C or SIGTERM stopped the run. The bounds so far hold, but prove no more than they say."
)
CONTRADICTED = Stop("stopped", f"The run reached the limit of the solvers' accuracy. {UNPROVEN}")


class Training:
    def __init__(
        self, task: Task, method: Method, output: FilePath | None, resume: Earlier | None, guides: Sequence[Guide] = ()
    ) -> None:
        self.task, self.name, self.history = task, method.name, list[Progress]()
        self._method, self._saves, self._guides = method, output is not None, guides
        self._started, self._compiled_before = time.perf_counter(), COMPILER.seconds
        if output is not None:
            check_writable(output)
        self._trainer = method.start(task)
        self._checkpoints = Checkpoints(task, method, self._trainer, output)
        if resume is not None:
            self._checkpoints.resume(resume)
        if hosts.count() > 1:
            self._check_hosts_start_alike(method, saves=self._saves)
        self._time_limit = min(hosts.gather(math.inf if task.time_limit is None else float(task.time_limit)))

    def run(self, rules: Sequence[Rule], observers: Sequence[Callable[[Progress], object]]) -> Result:
        """Iterate until the gap is proven, a rule speaks, or the user interrupts. Then save and report."""
        task, trainer, deadline = self.task, self._trainer, self.task.context.deadline
        with deferred_signals(deadline.interrupt, self._saves), one_blas_thread():
            try:
                stop, abandoned = self._train(rules, observers), False
            except DeadlinePassed:
                trainer.abandon()
                stop, abandoned = INTERRUPTED if deadline.interrupted() else TimeLimit(self._time_limit).stop, True
            closing = Closing(task, self._started + self._time_limit)
            evaluated = closing.evaluate(trainer)
            if self._crossed() or (evaluated and not abandoned):
                stop = self._proof() or stop
            closing.estimate_gap(trainer, self.history)
            policy = trainer.policy()
            self._checkpoints.keep(policy, len(self.history))

            estimate, paths = trainer.final_estimate, self._paths_to_simulate(stop, evaluated)
            if estimate is None and policy and paths:
                estimate = closing.simulate(policy, paths)
                if estimate and not evaluated:
                    trainer.settle_for(estimate)
            if deadline.interrupted():
                stop = INTERRUPTED
            elif not evaluated:
                closing.notes.append("The time limit cut the closing evaluation of the policy short.")
            LOG.info("%s stopped after %d iterations: %s", self.name, len(self.history), stop.reason)
            stop = self._unless_refuted(stop, estimate, by_default=not rules)
            return self._result(policy, stop, estimate, [*closing.notes, *self._doubts(estimate)])

    def _train(self, rules: Sequence[Rule], observers: Sequence[Callable[[Progress], object]]) -> Stop:
        """Raises DeadlinePassed if the run ends inside an iteration."""
        trainer, checkpoints, deadline = self._trainer, self._checkpoints, self.task.context.deadline
        with deadline.until(self._started + self._time_limit):
            while True:
                for guide in self._guides:
                    guide.lead(trainer)
                with nullcontext() if trainer.abandons_iterations else deadline.postponed():
                    trainer.iterate()
                self.history.append(self._progress())
                LOG.debug("%s", self.history[-1])
                for observe in observers:
                    observe(self.history[-1])
                is_led_on = any(guide.is_learning for guide in self._guides)
                stop = (None if is_led_on else self._proof()) or (INTERRUPTED if deadline.interrupted() else None)
                stop = stop or next(filter(None, (rule(self.history) for rule in rules)), None)
                stop, due, patient = self._agreed(stop, checkpoints.due, patient=bool(rules))
                stop = stop or (None if is_led_on else trainer.own_stop(self.history, patient))
                if stop:
                    return stop
                if due:
                    with deadline.postponed():
                        checkpoints.save(len(self.history))

    def _paths_to_simulate(self, stop: Stop, evaluated: bool) -> int:
        trainer = self._trainer
        if stop == INTERRUPTED:
            return 0
        unproven = stop.status == "converged" and (trainer.sampled or not np.isfinite(trainer.upper))
        if trainer.schedule and not (trainer.schedule.evaluates_tree or self.task.given.cycles):
            unproven = stop.status in ("converged", "optimal")  # such a proof gives a limit on the cost, not the cost
        unvalued = not (evaluated or self._method.has_bound)
        return self.task.simulate or (DEFAULT_PATHS if (unproven or unvalued) and trainer.simulates_by_default else 0)

    def _unless_refuted(self, stop: Stop, estimate: Estimate | None, by_default: bool) -> Stop:
        """A bound that stalls far from the policy's cost has not converged.

        In a cycle a simulation counts as evidence, since it weighs late costs that few training paths reach.
        """
        task, trainer = self.task, self._trainer
        if stop.status != "converged" or trainer.within(task.gap) or not np.isfinite(trainer.lower):
            return stop
        far = not trainer.is_near() if by_default else trainer.apart(max(FAR, task.gap))
        if estimate and task.given.cycles and task.risk_neutral and not trainer.sampled:
            least = task.given.sign * estimate.mean - estimate.half_width
            far |= least - trainer.lower > FAR * abs(trainer.lower) + trainer.resolution
        if not far:
            return stop
        return Stop("stopped", f"{stop.reason} The policy's cost is still far from the bound, so it has not converged.")

    def _doubts(self, estimate: Estimate | None) -> Iterator[str]:
        """No policy costs less than the bound, so an interval that says so is known to miss."""
        task, trainer = self.task, self._trainer
        if estimate is None or trainer.sampled or not task.risk_neutral or not np.isfinite(trainer.lower):
            return
        most = task.given.sign * estimate.mean + estimate.half_width
        if most < trainer.lower - BOUND_ERROR * abs(trainer.lower) - trainer.resolution:
            advice = " The bound and the gap's estimate say more." if trainer.gap_estimate is not None else ""
            yield (
                "The whole interval of the simulated estimate is better than the proven bound, so it is wrong. That "
                f"happens by chance once in 40 runs, and far more often where rare outcomes weigh much.{advice}"
            )

    def _check_hosts_start_alike(self, method: Method, saves: bool) -> None:
        task, context, checkpoints = self.task, self.task.context, self._checkpoints
        options = repr(method), repr(context.backend), task.seed, task.gap, task.simulate, saves, context.crew.workers
        start = fingerprint.digest(checkpoints.data(), checkpoints.earlier_iterations, options)
        if len(set(hosts.gather(start))) > 1:
            raise InputError("The processes differ in their model, options or resumed policy. Give all the same ones.")

    def _agreed(self, stop: Stop | None, due: bool, patient: bool) -> tuple[Stop | None, bool, bool]:
        """What all processes do next: they stop, save, or wait for a rule of the user's if any of them would."""
        latest = self.history[-1]
        stops, dues, patience, states = zip(*hosts.gather((stop, due, patient, (latest.objective, latest.lp_solves))))
        if states.count(states[0]) < len(states):
            raise JaxmspError(
                f"The processes computed different numbers in iteration {latest.iteration:,}, so the run cannot be "
                "trusted. They need the same options, processor type and library versions."
            )
        return next((Stop(*stop) for stop in stops if stop), None), any(dues), any(patience)

    def _result(self, policy: Policy | None, stop: Stop, estimate: Estimate | None, closing: list[str]) -> Result:
        task, trainer, sign = self.task, self._trainer, self.task.given.sign
        notes = [*trainer.notes(), *closing]
        if failure := self._checkpoints.failure:
            notes.append(f"The final policy was not saved, though any earlier checkpoint is intact. {failure}")
            warnings.warn(notes[-1], JaxmspWarning, stacklevel=4)
        objective, bounds = trainer.objective, (trainer.lower, max(trainer.upper, trainer.lower))
        if self._crossed():
            objective, bounds = trainer.upper, (trainer.upper, np.inf)
            notes.append(
                f"The policy's cost came out as {sign * trainer.upper:.10g}, beyond the cuts' bound of "
                f"{sign * trainer.lower:.10g}. Decisions meet their rows only to a tolerance, so that cost proves no "
                "bound from its side, and the weaker of the two stands as the bound from the cuts. Tighter limits on "
                "the largest variables, and smaller penalties, may help."
            )
        if trainer.sampled:
            bounds = -np.inf, np.inf
        lower, upper = (_finite(sign * bound) for bound in bounds[:: int(sign)])
        counts, verifier = task.context.counts, task.context.verifier
        return Result(
            status=stop.status,
            reason=stop.reason,
            objective=_finite(sign * objective),
            lower_bound=lower,
            upper_bound=upper,
            estimate=estimate,
            first_stage=trainer.first_stage,
            lp_solves=self.task.context.lp_solves,
            fallbacks=counts["fallback"],
            verify=verifier.summary if verifier else None,
            sense=task.given.sense,
            method=self.name,
            device=task.context.placement.name,
            iterations=len(self.history),
            seconds={"total": time.perf_counter() - self._started, "compile": COMPILER.seconds - self._compiled_before},
            replications=trainer.replications,
            notes=(*notes, *self._caveats()),
            unsaved=self._checkpoints.failure is not None,
            history=tuple(self.history),
            policy=policy,
            lanes_bounded=counts["bounded"],
            schedule=trainer.schedule,
            gap_estimate=trainer.gap_estimate,
        )

    def _crossed(self) -> bool:
        return self._trainer.lower > self._trainer.upper and self._trainer.apart(BOUND_ERROR)

    def _proof(self) -> Stop | None:
        trainer = self._trainer
        if not trainer.within(self.task.gap):
            return None
        if self._crossed():
            self._blame_assumptions()
            return CONTRADICTED
        within = f"The bounds are within the gap of {self.task.gap:g}, which proves"
        if trainer.sampled:
            return Stop("converged", f"{within} the optimum of the sample, and not that of the model as given.")
        return Stop("optimal", f"{within} the optimum.")

    def _blame_assumptions(self) -> None:
        """Bounds that cross refute what the user asked the run to assume, if anything."""
        sign, trainer, assumed = self.task.given.sign, self._trainer, []
        if self.task.future_bound is not None and trainer.uses_future_bound():
            assumed.append(f"future bound {sign * self.task.future_bound:.10g}")
        if (lipschitz := getattr(self._method, "lipschitz", None)) is not None:
            assumed.append(f"Lipschitz constant {lipschitz}")
        if assumed:
            raise InputError(
                f"The {' or the '.join(assumed)} is wrong: the bounds {sign * trainer.lower:.10g} and "
                f"{sign * trainer.upper:.10g} have crossed. Give a safer one, or none."
            )

    def _progress(self) -> Progress:
        trainer, sign, context = self._trainer, self.task.given.sign, self.task.context
        return Progress(
            iteration=len(self.history) + 1,
            seconds=time.perf_counter() - self._started,
            objective=_finite(sign * trainer.objective),
            policy_bound=_finite(sign * trainer.upper),
            estimate=trainer.estimate,
            lp_solves=sum(context.lp_solves.values()),
            device=context.placement.name,
            lanes_bounded=context.counts["bounded"],
            is_bound=self._method.has_bound,
            gap_estimate=trainer.gap_estimate,
        )

    def _caveats(self) -> Iterator[str]:
        task, trainer, counts = self.task, self._trainer, self.task.context.counts
        yield from task.given.caveats
        if trainer.sampled:
            size = max(new.noise.count for old, new in zip(task.given.nodes, task.finite.nodes) if old is not new)
            yield f"The objective is that of a sample of {size:,} outcomes a node (--samples), so it bounds nothing."
        if earlier := self._checkpoints.earlier_iterations:
            yield f"The run went on from a saved policy, which had {earlier:,} iterations behind it."
        if task.future_bound is not None and trainer.uses_future_bound():
            yield "The bound from the cuts holds only if the future bound that you gave does."
        elif task.future_bound is not None:
            yield "The future bound that you gave was not needed, and nothing rests on it."
        in_kernels = sum(task.context.lp_solves.values()) - counts["highs"] - counts["pool"]
        if in_kernels and (chosen := counts["highs"] - counts["fallback"]):
            yield (
                f"{chosen:,} LPs went to HiGHS by design: their stage was too large for a kernel or had too few LPs to "
                "pay for compiling one, or they were decisions, for which ipm and pdhg do not break ties."
            )
        if counts["milp"]:
            yield f"HiGHS also solved {counts['milp']:,} MILPs, for decisions and for cuts."
        if counts["inexact"]:
            yield f"{counts['inexact']:,} LPs could not be solved to full accuracy. Their cuts are valid, but weaker."


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if np.isfinite(value) else None

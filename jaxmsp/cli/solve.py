"""`jaxmsp solve`: train a policy and report on it."""

from __future__ import annotations

import signal
import threading
import time
from argparse import ArgumentParser, Namespace, _SubParsersAction
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmsp.backends.protocol import OFFERS
from jaxmsp.cli import hosts, models, outputs, streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.cli.progress import progress_display
from jaxmsp.errors import InputError, NoOptimumError
from jaxmsp.methods import METHODS

if TYPE_CHECKING:
    from jaxmsp.model.builder import Model
    from jaxmsp.training.result import Result

BACKENDS = ("auto", *OFFERS)
_INTEGER_CUTS = ("auto", "relaxed", "strengthened", "lagrangian")
_METHOD_SETTINGS = ("paths", "cuts", "lipschitz", "replications", "integer_cuts")
_KNOWN_ONLY_FROM_A_RESULT = (
    *("objective", "lower_bound", "upper_bound", "estimate", "gap_estimate", "first_stage"),
    *("lp_solves", "lanes_bounded", "fallbacks", "verify", "iterations", "replications", "schedule"),
)


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "solve",
        help="solve a model",
        description="Solve MODEL. The result goes to standard output; progress and warnings go to standard error.",
        epilog="Exit codes: 0 for a result, 2 for bad input, 3 for an infeasible or unbounded model, 130 after Ctrl-C.",
        usage="%(prog)s MODEL [options]",
        allow_abbrev=False,
    )
    models.add_options(parser)
    models.add_sampling_options(parser)

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=METHODS, default="auto", metavar="NAME", help=f"{', '.join(METHODS)} (default: auto)")
    add("--paths", metavar="N", type=values.whole(1), help="forward paths per iteration")
    add("--cuts", choices=("single", "multi"), help="one averaged cut, or one per outcome")
    add("--integer-cuts", choices=_INTEGER_CUTS, help="the cuts of a model with integers")
    add("--lipschitz", metavar="V", type=values.positive, help="for `bounds`: a limit on the cost-to-go's slope")
    add("--future-bound", metavar="V", type=values.number, help="a bound on every cost-to-go, if none can be derived")
    add("--replications", metavar="N", type=values.whole(1), help="independent runs of sd, sdr or msd")

    add = parser.add_argument_group("stopping").add_argument
    add("--gap", metavar="G", type=values.not_negative, default=1e-4, help="the proven relative gap (default: 1e-4)")
    add("--iterations", metavar="N", type=values.whole(1), help="stop after N iterations")
    add("--time-limit", metavar="S", type=values.positive, help="stop after S seconds")
    add("--stop-at-bound", metavar="V", type=values.number, help="stop when the bound from the cuts reaches V")

    about = "At every branching: (1 - L) times the mean, plus L times the mean of the worst A of the mass."
    add = parser.add_argument_group("risk", about).add_argument
    add("--cvar-tail", metavar="A", type=values.positive_fraction, help="the share of the mass that is the worst")
    add("--cvar-weight", metavar="L", type=values.fraction, help="the weight of that share (default: 1)")

    add = parser.add_argument_group("stage LPs").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="what solves them (default: auto)")
    add_device_options(add)
    add("--workers", metavar="N", type=values.whole(1), help="how many share them (default: one for each core)")
    add("--verify", metavar="F", type=values.fraction, default=0.0, help="solve a fraction F again with HiGHS")

    add = parser.add_argument_group("results").add_argument
    add("--simulate", metavar="N", type=values.whole(2), help="estimate the policy's cost on N fresh paths")
    add("--output", metavar="FILE", type=Path, help="save the policy")
    add("--resume", metavar="FILE", type=Path, help="train on from a saved policy")
    add("--warm-start", metavar="FILE", type=Path, help="start at the trial states of a policy with the same states")
    add("--report", metavar="FILE", type=Path, help="write one HTML page with the result and its pictures")
    add("--plot", metavar="FILE", type=Path, help="draw the convergence, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print one JSON object, and nothing else, on standard output")
    hosts.add_options(parser)
    return parser


def add_device_options(add: Callable[..., object]) -> None:
    add("--device", choices=("auto", "cpu", "gpu"), default="auto", help="where the kernels run (default: auto)")
    add("--precision", choices=("float64", "float32"), default="float64", help="of the kernels (default: float64)")


def run(options: Namespace) -> Exit:
    with hosts.joined(options), _sigterm_as_ctrl_c():
        return _report(options)


@contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    """A run that a scheduler ends is saved and reported too."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _report(options: Namespace) -> Exit:
    start = time.perf_counter()
    if options.cvar_weight is not None and options.cvar_tail is None:
        raise InputError("--cvar-weight needs --cvar-tail, the share of the mass that counts as the worst.")
    outputs.check_picture(options.plot)
    outputs.check_report(options.report)
    outputs.check_files([options.plot, options.report], [options.resume, options.warm_start])
    try:
        with streams.stdout_reserved(), models.opened(options) as model:
            outputs.check_files([options.output, options.plot, options.report], models.files(options, model))
            result = _solve(model, options)
    except NoOptimumError as error:
        if options.json:
            streams.print_json(_without_optimum(error, model, options, time.perf_counter() - start))
        raise
    if options.json:
        streams.print_json(result.to_json())
    else:
        from jaxmsp.training.result import summary

        print(summary(result, model.problem.name).text())
    if result.unsaved:
        return Exit.BAD_INPUT
    from jaxmsp.runtime.hosts import is_first

    if options.plot and is_first():
        from jaxmsp.policy.plots import plot_convergence

        outputs.save_picture(plot_convergence(result), options.plot)
    if options.report:
        from jaxmsp.analysis.report import write_report

        with streams.stdout_reserved(), progress_display():
            write_report(result, options.report, seed=options.seed, title=model.problem.name)
    return Exit.INTERRUPTED if result.status == "interrupted" else Exit.RESULT


def _solve(model: Model, options: Namespace) -> Result:
    from jaxmsp.runtime.compiler import own_process

    own_process()  # before anything else can start JAX

    from jaxmsp.backends.choice import Backend
    from jaxmsp.cost_to_go.risk import CVaR
    from jaxmsp.solving import method_named, solve

    settings = {name: value for name in _METHOD_SETTINGS if (value := getattr(options, name)) is not None}
    weight = 1.0 if options.cvar_weight is None else options.cvar_weight
    risk = models.own_risk(options) if options.cvar_tail is None else CVaR(options.cvar_tail, weight)
    with progress_display() as progress:
        result = solve(
            model,
            method_named(options.method, **settings) if settings or options.method != "auto" else "auto",
            gap=options.gap,
            iterations=options.iterations,
            time_limit=options.time_limit,
            stop_at_bound=options.stop_at_bound,
            risk=risk,
            samples=models.samples(options),
            seed=options.seed,
            backend=Backend(options.backend, options.device, options.precision, options.verify),
            future_bound=options.future_bound,
            simulate=options.simulate,
            output=options.output,
            resume=options.resume,
            warm_start=options.warm_start,
            progress=progress,
            workers=options.workers,
        )
    if risk is not None and options.cvar_tail is None:
        note = f"The objective is under the `risk` that {options.model} defines. For the mean, give --cvar-tail 1."
        return replace(result, notes=(*result.notes, note))
    return result


def _without_optimum(error: NoOptimumError, model: Model, options: Namespace, seconds: float) -> dict[str, Any]:
    """An object with the keys of a result. What only a result could tell is null."""
    return {
        "status": error.status,
        "reason": str(error),
        **dict.fromkeys(_KNOWN_ONLY_FROM_A_RESULT),
        "sense": model.problem.sense,
        "method": options.method,
        "device": options.device,
        "seconds": {"total": seconds, "compile": None},
        "notes": [],
        "unsaved": False,
    }

"""`jaxmsp simulate`: follow a saved policy along many paths."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace, _SubParsersAction
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxmsp.cli import models, outputs, policies, streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.cli.progress import progress_display
from jaxmsp.errors import InputError
from jaxmsp.summaries import Summary, Table, interval, number

if TYPE_CHECKING:
    from jaxmsp.model.builder import Model
    from jaxmsp.policy.estimate import Estimate
    from jaxmsp.policy.policy import Policy
    from jaxmsp.policy.simulation import Simulation

DEFAULT_PATHS = 1000
Paths = int | str | Path | dict[str, Path]


class Outcome(NamedTuple):
    paths: int
    infeasible_paths: int
    estimate: Estimate | None
    total: float | None = None  # of a lone path


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "simulate",
        help="follow a saved policy along many paths",
        description="Simulate a policy on MODEL, which may have other data than the policy was trained on.",
        usage="%(prog)s MODEL --policy FILE [options]",
        allow_abbrev=False,
    )
    models.add_options(parser)
    policies.add_options(parser)

    group = parser.add_argument_group("the paths")
    add = group.add_mutually_exclusive_group().add_argument
    about = f"so many fresh paths (default: {DEFAULT_PATHS}); or {policies.FILES_HELP}"
    add("--paths", metavar="N|FILE", type=_count_or_file, action="append", help=about)
    add("--series", metavar="FILE", type=Path, help="your own series of the random values, as CSV")
    add("--validation", action="store_true", help="the validation scenarios of a StochOptFormat file")
    group.add_argument("--seed", metavar="N", type=values.whole(0), default=0, help="of fresh paths (default: 0)")
    group.add_argument("--stages", metavar="N", type=values.whole(1), help="follow only the first N stages")

    add = parser.add_argument_group("results").add_argument
    add("--csv", metavar="FILE", type=Path, help="write a row for each stage of each path")
    add("--plot", metavar="FILE", type=Path, help="draw fan charts, as .png, .svg or .pdf (default: of the states)")
    add("--keep", metavar="NAME", action="append", help="a value or constraint to write and draw; may be repeated")
    add("--result-file", metavar="FILE", type=Path, help="with --validation: write the StochOptFormat result file")
    add("--json", action="store_true", help="print one JSON object, and nothing else, on standard output")
    return parser


def run(options: Namespace) -> Exit:
    _check(options)
    paths, files = _paths(options)
    with streams.stdout_reserved(), models.opened(options) as model:
        inputs = [*models.files(options, model), options.policy, options.sddp_cuts, *files]
        outputs.check_files([options.csv, options.plot, options.result_file], inputs)
        with progress_display():
            outcome = _simulate(policies.opened(options, model), model, paths, options)
    source = "series" if files else "validation scenarios" if options.validation else "fresh paths"
    notes = _notes(outcome, isinstance(paths, int), options)
    if options.json:
        estimate = outcome.estimate and asdict(outcome.estimate)
        streams.print_json(outcome._asdict() | {"estimate": estimate, "sense": model.problem.sense, "notes": notes})
    else:
        print(_summary(model.problem.name, source, outcome, notes))
    return Exit.RESULT


def _check(options: Namespace) -> None:
    if options.result_file and not options.validation:
        raise InputError("--result-file needs --validation: the file reports on the model's validation scenarios.")
    if options.keep and not (options.csv or options.plot):
        raise InputError("--keep chooses what --csv and --plot show. Give one of them too.")
    outputs.check_picture(options.plot)


def _count_or_file(text: str) -> int | str:
    try:
        float(text)
    except ValueError:
        return text
    return values.whole(1)(text)


def _paths(options: Namespace) -> tuple[Paths, list[Path]]:
    """What `Policy.simulate` takes, and the files that it will read. Of several counts the last holds."""
    if options.series:
        return options.series, [options.series]
    if options.validation:
        return "validation", []
    given = options.paths or [DEFAULT_PATHS]
    return (given[-1], []) if isinstance(given[-1], int) else policies.series_in(list(map(str, given)))


def _summary(name: str, source: str, outcome: Outcome, notes: list[str]) -> str:
    if estimate := outcome.estimate:
        row = "Estimate", interval(estimate.mean, estimate.half_width, estimate.paths)
    else:
        row = ("Estimate", "none") if outcome.total is None else ("Total", number(outcome.total))
    return Summary(f"{name}: simulated on {source}", "", [Table([row])], notes).text()


def _simulate(policy: Policy, model: Model, paths: Paths, options: Namespace) -> Outcome:
    if isinstance(paths, int) and paths > 1 and not (options.csv or options.plot or options.stages):
        estimate = policy.estimate(paths, options.seed)  # it keeps nothing, so any number of paths fits in memory
        if math.isfinite(estimate.mean):
            return Outcome(paths, 0, estimate)

    states = list(dict.fromkeys(name for node in model.problem.nodes for name in node.program.states))
    keep = options.keep or (None if options.csv else states if options.plot else ())
    if options.plot and options.keep:
        from jaxmsp.policy.plots import check_fans

        check_fans(model.problem, options.keep)
    simulation = policy.simulate(paths, options.seed, keep=keep, stages=options.stages)
    if options.csv:
        simulation.write_csv(options.csv)
    if options.plot:
        _draw(simulation, states, options)
    if options.result_file:
        policy.write_result(options.result_file)
    count, failed = len(simulation.totals), int((~simulation.feasible).sum())
    if failed:
        return Outcome(count, failed, None)
    return Outcome(count, 0, simulation.estimate, float(simulation.totals[0]) if count == 1 else None)


def _draw(simulation: Simulation, states: list[str], options: Namespace) -> None:
    from jaxmsp.policy.plots import DUAL, MOST_PANELS, plot_fans

    chosen = [name if name in simulation else DUAL + name for name in options.keep or ()]
    outputs.save_picture(plot_fans(simulation, *(chosen or [*states[: MOST_PANELS - 1], "stage_cost"])), options.plot)


def _notes(outcome: Outcome, are_fresh: bool, options: Namespace) -> list[str]:
    notes = []
    if outcome.infeasible_paths:
        notes.append(f"The policy is infeasible on {outcome.infeasible_paths:,} of {outcome.paths:,} paths.")
    if options.stages:
        notes.append(f"The totals are of the first {options.stages:,} stages only.")
    if outcome.estimate and not are_fresh:
        notes.append("The interval holds only if the given paths are independent draws from one distribution.")
    return notes

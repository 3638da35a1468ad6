"""`jaxmsp water-values`: what one more unit of a state is worth, by node and level."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmsp.cli import models, outputs, streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.cli.progress import progress_display
from jaxmsp.cli.solve import BACKENDS, add_device_options
from jaxmsp.errors import InputError

if TYPE_CHECKING:
    from jaxmsp.analysis.water_table import WaterValues
    from jaxmsp.model.builder import Model
    from jaxmsp.model.problem import Problem

DEFAULT_LEVELS = 11


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "water-values",
        help="tabulate what one more unit of a state is worth",
        description="Train until the water values of a state are right at every node and level, and print them.",
        usage="%(prog)s MODEL [--state NAME] [--levels V ...] [options]",
        allow_abbrev=False,
    )
    models.add_options(parser)
    add = parser.add_argument_group("the table").add_argument
    add("--state", metavar="NAME", help='a state, or an element such as "level[0]" (default: the only one)')
    about = f"of that state (default: {DEFAULT_LEVELS} from its lower to its upper bound)"
    add("--levels", metavar="V", nargs="+", type=values.number, help=about)
    about = "where other states stand (default: at their means under the policy)"
    add("--others", metavar="NAME=V", nargs="+", type=_setting, default=[], help=about)

    add = parser.add_argument_group("training").add_argument
    add("--policy", metavar="FILE", type=Path, help="go on from what `jaxmsp solve --output` saved, under its risk")
    add("--tolerance", metavar="F", type=values.positive, default=0.01, help="a share of each value (default: 0.01)")
    add("--laps", metavar="N", type=values.whole(1), default=64, help="the most sweeps over the graph (default: 64)")
    add("--backend", choices=BACKENDS, default="auto", help="what solves the stage LPs (default: auto)")
    add_device_options(add)

    add = parser.add_argument_group("results").add_argument
    add("--csv", metavar="FILE", type=Path, help="write a row for each node and level, with its value and error")
    add("--plot", metavar="FILE", type=Path, help="draw a heat map and bid curves, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print one JSON object, and nothing else, on standard output")
    return parser


def run(options: Namespace) -> Exit:
    outputs.check_picture(options.plot)
    with streams.stdout_reserved(), models.opened(options) as model:
        outputs.check_files([options.csv, options.plot], [*models.files(options, model), options.policy])
        with progress_display():
            table = _tabulate(model, options)
    if options.csv:
        table.write_csv(options.csv)
    if options.plot:
        outputs.save_picture(table.plot(), options.plot)
    if options.json:
        streams.print_json(_as_json(table))
    else:
        print(table)
    return Exit.RESULT


def _tabulate(model: Model, options: Namespace) -> WaterValues:
    from jaxmsp.runtime.compiler import own_process

    own_process()  # before anything else can start JAX

    from jaxmsp.analysis.water_values import element_of, water_values
    from jaxmsp.backends.choice import Backend
    from jaxmsp.policy.policy import Policy
    from jaxmsp.solving import solve

    element = element_of(model.problem, options.state or _only_state(model.problem))
    levels = options.levels or _across_bounds(model.problem, element)
    backend = Backend(options.backend, options.device, options.precision)
    start = (
        Policy.load(options.policy, model, backend)
        if options.policy
        else solve(model, "sddp", iterations=1, risk=models.own_risk(options), backend=backend)
    )
    return water_values(start, element, levels, dict(options.others), tolerance=options.tolerance, laps=options.laps)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise ArgumentTypeError(f'must be NAME=VALUE, not "{text}"')
    return name, values.number(value)


def _only_state(problem: Problem) -> str:
    names = list(dict.fromkeys(name for node in problem.nodes for name in node.program.states))
    if len(names) != 1:
        such_as = f', such as "{names[0]}"' if names else ""
        raise InputError(f"The model has {len(names)} states. Name one with --state{such_as}.")
    return names[0]


def _across_bounds(problem: Problem, element: str) -> list[float]:
    from jaxmsp.model.ranges import state_box

    limits = [
        float(side[node.program.states.index(name)])
        for number, node in enumerate(problem.nodes)
        if (name := problem.state_at(number, element)) in node.program.states
        for side in state_box(node)
    ]
    low, high = min(limits, default=-math.inf), max(limits, default=math.inf)
    if math.isinf(high - low):
        raise InputError(f'The state "{element}" lacks a bound, so its levels have no default. Give --levels.')
    return [*(low + (high - low) * step / (DEFAULT_LEVELS - 1) for step in range(DEFAULT_LEVELS - 1)), high]


def _as_json(table: WaterValues) -> dict[str, Any]:
    def rows(frame: Any) -> list[list[float | None]]:
        return [[cell if math.isfinite(cell) else None for cell in row] for row in frame.to_numpy().tolist()]

    return {
        "state": table.state,
        "nodes": [str(node) for node in table.values.index],
        "levels": table.values.columns.tolist(),
        "values": rows(table.values),
        "errors": rows(table.errors),
        "settled": table.settled,
        "laps": table.laps,
        "lp_solves": table.lp_solves,
        "fallbacks": table.fallbacks,
    }

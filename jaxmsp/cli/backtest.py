"""`jaxmsp backtest`: a saved policy beside perfect foresight and a rolling forecast."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _SubParsersAction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmsp.cli import models, outputs, policies, streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.cli.progress import progress_display

if TYPE_CHECKING:
    from jaxmsp.analysis.backtesting import Backtest


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "backtest",
        help="set a saved policy beside perfect foresight and a rolling forecast",
        description="Follow a policy, perfect foresight and a deterministic rolling forecast along the same paths.",
        usage="%(prog)s MODEL --policy FILE --paths FILE [options]",
        allow_abbrev=False,
    )
    models.add_options(parser)
    policies.add_options(parser)

    group = parser.add_argument_group("the paths")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--paths", "--series", metavar="FILE", action="append", help=policies.FILES_HELP)
    add("--validation", action="store_true", help="the validation scenarios of a StochOptFormat file")
    group.add_argument("--stages", metavar="N", type=values.whole(1), help="follow only the first N stages")

    add = parser.add_argument_group("results").add_argument
    add("--csv", metavar="FILE", type=Path, help="write the three totals of each path")
    add("--plot", metavar="FILE", type=Path, help="draw them, as .png, .svg or .pdf")
    add("--json", action="store_true", help="print one JSON object, and nothing else, on standard output")
    return parser


def run(options: Namespace) -> Exit:
    outputs.check_picture(options.plot)
    series, files = ("validation", []) if options.validation else policies.series_in(options.paths)
    with streams.stdout_reserved(), models.opened(options) as model:
        inputs = [*models.files(options, model), options.policy, options.sddp_cuts, *files]
        outputs.check_files([options.csv, options.plot], inputs)
        policy = policies.opened(options, model)

        from jaxmsp.analysis.backtesting import backtest

        with progress_display():
            test = backtest(policy, series, stages=options.stages)
        if options.csv:
            _write_totals(test, options.csv)
        if options.plot:
            outputs.save_picture(test.plot(), options.plot)
    if options.json:
        streams.print_json(_as_json(test) | {"sense": model.problem.sense, "notes": list(test.notes)})
    else:
        print(test)
    return Exit.RESULT


def _write_totals(test: Backtest, path: Path) -> None:
    from jaxmsp.policy.simulation import write_rows

    write_rows(path, [test.totals.index.name, *test.totals.columns], test.totals.itertuples())


def _as_json(test: Backtest) -> dict[str, Any]:
    totals, differences = test.totals.to_dict("list"), test.differences.to_dict("index")
    return {"paths": test.totals.index.tolist(), "totals": totals, "differences": differences}

"""`jaxmsp convert`: write a model in another format."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _SubParsersAction
from pathlib import Path

from jaxmsp.cli import models, outputs, streams
from jaxmsp.cli.exits import Exit


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "convert",
        help="write a model as StochOptFormat, or its extensive form as MPS",
        description="Write MODEL in the format that the suffix of OUT names.",
        usage="%(prog)s MODEL OUT [options]",
        allow_abbrev=False,
    )
    models.add_options(parser)
    models.add_sampling_options(parser)
    parser.add_argument(
        "out",
        metavar="OUT",
        type=Path,
        help=".sof.json or .sof.json.gz for StochOptFormat 1.0; .mps for the extensive form",
    )
    return parser


def run(options: Namespace) -> Exit:
    from jaxmsp.formats import write

    with streams.stdout_reserved(), models.opened(options) as model:
        outputs.check_files([options.out], models.files(options, model))
        write(model, options.out, samples=models.samples(options), seed=options.seed)
    streams.tell(f"Wrote {options.out}.")
    return Exit.RESULT

"""`jaxmsp bench`: how fast each backend is on this machine."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _SubParsersAction
from dataclasses import asdict

from jaxmsp.backends.protocol import OFFERS
from jaxmsp.cli import models, streams, values
from jaxmsp.cli.exits import Exit
from jaxmsp.cli.solve import BACKENDS, add_device_options
from jaxmsp.model.spelling import printable


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    parser = commands.add_parser(
        "bench",
        help="time each backend on this machine",
        description="Train MODEL briefly, then time each backend on fresh LPs of one stage, and on whole iterations.",
        usage="%(prog)s [MODEL] [options]",
        allow_abbrev=False,
    )
    models.add_options(parser, default="example:hydrothermal")
    models.add_sampling_options(parser)
    add = parser.add_argument_group("measurements").add_argument
    add("--backends", nargs="+", choices=BACKENDS, default=list(OFFERS), help="(default: all)")
    add("--batches", nargs="+", metavar="N", type=values.whole(1), default=[16, 256, 4096], help="LPs in a batch")
    add("--iterations", metavar="N", type=values.whole(1), default=20, help="of training first (default: 20)")
    add("--seconds", metavar="S", type=values.positive, default=1.0, help="for each row, at least (default: 1)")
    add_device_options(add)
    add("--json", action="store_true", help="print one JSON object, and nothing else, on standard output")
    return parser


def run(options: Namespace) -> Exit:
    from jaxmsp.runtime.compiler import own_process

    own_process()

    from jaxmsp.analysis.bench import Specimen, time_iterations
    from jaxmsp.backends.choice import Backend
    from jaxmsp.stages.stages import open_context

    backends = [Backend(name, options.device, options.precision) for name in options.backends]
    device = open_context(backends[0]).placement.name
    with streams.stdout_reserved(), models.opened(options) as model:
        specimen = Specimen.of(model, options.iterations, models.samples(options), options.seed)
    rows = (specimen.measure(backend, batch, options.seconds) for backend in backends for batch in options.batches)
    samples = models.samples(options)
    paces = (time_iterations(model, backend, options.seconds, samples, options.seed) for backend in backends)
    if options.json:
        measured = {"rows": [asdict(row) for row in rows], "training": [asdict(pace) for pace in paces]}
        streams.print_json({"device": device, "stage": str(specimen), **measured})
        return Exit.RESULT
    print(printable(f"{model.problem.name}, {specimen}, on {device} in {options.precision}"))
    print(f"{'backend':8}{'batch':>8}{'LPs/s':>12}{'error':>10}{'fallbacks':>11}")
    for row in rows:
        speed = f"{row.backend:8}{row.batch:8,}{row.lps_per_second:12,.0f}"
        print(f"{speed}{row.error:10.0e}{row.fallback_share:11.1%}", flush=True)
    print(f"\nWhole iterations\n{'backend':8}{'timed':>8}{'LPs/s':>12}{'seconds':>10}{'fallbacks':>11}")
    for pace in paces:
        speed = f"{pace.backend:8}{pace.iterations:8,}{pace.lps_per_second:12,.0f}"
        print(f"{speed}{pace.seconds_per_iteration:10.3f}{pace.fallback_share:11.1%}", flush=True)
    return Exit.RESULT

"""The simplex kernel and the `auto` rule beside `--backend highs`, on stages of many shapes."""

from __future__ import annotations

import jaxmsp as msp
from harness import read
from jaxmsp.analysis.bench import Specimen

SMALL = ("lake", "brazil-12", "transship", "environ-15", "cargo-4node-16")
LARGE = ("20term", "pltexpa-4-6", "jade-52", "plants-24", "ssn", "storm")


def main() -> None:
    print(f"{'model':18}{'basis':>6}{'columns':>8}{'auto':>9}   speed of simplex over highs, at 4, 64 and 1,024 lanes")
    for name in SMALL + LARGE:
        specimen = Specimen.of(read(name), 15, msp.Samples(100))
        solver = specimen.solver(msp.Backend())
        rates = [
            [specimen.measure(msp.Backend(backend), batch, 0.2).lps_per_second for backend in ("simplex", "highs")]
            for batch in (4, 64, 1024)
        ]
        ratios = "".join(f"{kernel / highs:8.1f}" for kernel, highs in rates)
        print(
            f"{name:18}{solver.basis_size:6}{solver.family.shape.columns:8}{solver.backend_name:>9}{ratios}",
            flush=True,
        )


if __name__ == "__main__":
    main()

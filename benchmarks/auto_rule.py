"""The simplex kernel and the `auto` rule beside `--backend highs`, on stages of many shapes."""

from __future__ import annotations

import jaxmsp as msp
from harness import read
from jaxmsp.analysis.bench import Specimen

MODELS = ("lake", "pgp2", "brazil-12", "brazil-12-lagged", "cep", "prod_mixR", "environ-15", "stocfor3", "chem")
LARGER = ("transship", "cargo-4node-16", "pltexpa-4-6", "fxm-3-6", "20term")


def main() -> None:
    print(f"{'model':18}{'basis':>6}{'columns':>8}{'auto':>9}   speed of simplex over highs, at 4, 64 and 1,024 lanes")
    for name in MODELS + LARGER:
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

"""Each kernel beside warm-started HiGHS on a stage of brazil-12, by the number of cuts and the batch size."""

from __future__ import annotations

import jaxmsp as msp
from harness import highs_loop_rate, read
from jaxmsp.analysis.bench import Specimen


def with_cuts(model: msp.Model, count: int) -> Specimen:
    """Training makes one cut an iteration here, and all of them stay in the LP."""
    specimen = Specimen(msp.solve(model, msp.SDDP(paths=1), iterations=count).policy._stages)
    specimen.cost_to_go.select = False
    return specimen


def main() -> None:
    model = read("brazil-12")
    print(f"{'cuts':>5}{'batch':>7}{'backend':>9}{'us an LP':>10}{'x HiGHS':>9}{'error':>8}{'fallbacks':>11}")
    for cuts in (100, 500):
        specimen = with_cuts(model, cuts)
        baseline, held = highs_loop_rate(specimen, 4096), len(specimen.cost_to_go.active())
        print(f"{held:5}{1:7}{'HiGHS':>9}{1e6 / baseline:10.0f}{1:9.1f}")
        for backend, batches in {"simplex": (16, 256, 4096), "ipm": (16, 256, 4096), "pdhg": (16, 256)}.items():
            for batch in batches:
                row = specimen.measure(msp.Backend(backend), batch, 1.0)
                speed = f"{1e6 / row.lps_per_second:10.0f}{row.lps_per_second / baseline:9.2f}"
                print(f"{held:5}{batch:7}{backend:>9}{speed}{row.error:8.0e}{row.fallback_share:11.1%}", flush=True)


if __name__ == "__main__":
    main()

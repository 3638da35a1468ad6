"""The exact value of a first-stage decision over all outcomes, beside a warm-started HiGHS loop."""

from __future__ import annotations

import time

import jaxmsp as msp
from harness import highs_loop_rate, peak_megabytes, read
from jaxmsp.analysis.bench import Specimen


def main() -> None:
    for name in ("lands_lsw", "gbd"):
        model = read(name)
        trained = msp.solve(model, samples=200)
        baseline = highs_loop_rate(Specimen(trained.policy._stages), 20_000)
        msp.evaluate(model, trained.first_stage, samples="all")  # compiles; the next call starts with no bases
        start, outcomes = time.perf_counter(), model.problem.nodes[1].noise.count
        value = msp.evaluate(model, trained.first_stage, samples="all")
        rate = outcomes / (time.perf_counter() - start)
        print(f"{name}: {value} over {outcomes:,} outcomes")
        print(
            f"  {rate:,.0f} LPs/s, {rate / baseline:.0f} times HiGHS's {baseline:,.0f}; peak {peak_megabytes():.0f} MB"
        )


if __name__ == "__main__":
    main()

"""MSD on the production example: 81 scenarios against the extensive form, then 32^5 with the peak memory.

python benchmarks/msd_production.py
"""

from __future__ import annotations

import argparse

import jaxmsp as msp
from harness import peak_megabytes
from jaxmsp.examples.production import make_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--iterations", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    small = make_model()
    optimum = msp.solve(small, "extensive").objective
    result = msp.solve(small, "msd", iterations=options.iterations, seed=options.seed)
    assert optimum is not None and result.objective is not None
    print(
        f"81 scenarios: the policy costs exactly {result.objective:.4f}, {result.objective / optimum - 1:.3%} above "
        f"the extensive form's {optimum:.4f}; {result.seconds['total']:.1f} s",
        flush=True,
    )

    result = msp.solve(make_model(stages=6, outcomes=32), "msd", iterations=options.iterations, seed=options.seed)
    assert result.estimate is not None
    print(
        f"32^5 scenarios: the policy costs {result.estimate.mean:.2f} ± {result.estimate.half_width:.2f} out of "
        f"sample; {result.seconds['total']:.1f} s; the process's peak memory is {peak_megabytes():,.0f} MB"
    )


if __name__ == "__main__":
    main()

"""MSD on the production example (Zhou, section 4.7): both forms of cuts on 81 scenarios against the extensive form and
on 32^5 with the peak memory, then replications as in Table 2.

python benchmarks/msd_production.py
"""

from __future__ import annotations

import argparse

import jaxmsp as msp
from harness import peak_megabytes
from jaxmsp.examples.production import make_model

FORMS = "single", "multi"


def effort(result: msp.Result) -> str:
    return f"{sum(result.lp_solves.values()):,} LPs, {result.seconds['total']:.1f} s"


def exact_cost(result: msp.Result, extensive: msp.Result) -> str:
    assert result.objective is not None and extensive.objective is not None
    return (
        f"the policy costs exactly {result.objective:.4f}, {result.objective / extensive.objective - 1:.3%} above the "
        f"extensive form's {extensive.objective:.4f}; {effort(result)}"
    )


def print_spreads(result: msp.Result, extensive: msp.Result) -> None:
    assert extensive.first_stage is not None
    print(f"{'first decision':14} {'estimated mean':>15} {'deviation':>10} {'95% half width':>15} {'extensive':>10}")
    for name, spread in result.replications.first_stage.items():
        if name.startswith("made"):
            print(
                f"{name:14} {spread.mean:15.3f} {spread.standard_deviation:10.3f} {spread.half_width:15.3f} "
                f"{extensive.first_stage[name]:10.3f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--iterations", type=int, default=1000, help="of a run that goes alone")
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--replicated-iterations", type=int, default=200, help="of each replication")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.replications < 2:
        parser.error("a spread needs at least 2 replications")

    small, large = make_model(), make_model(stages=6, outcomes=32)
    extensive = msp.solve(small, "extensive")
    for cuts in FORMS:
        result = msp.solve(small, msp.MSD(cuts=cuts), iterations=options.iterations, seed=options.seed)
        print(f"81 scenarios, {cuts} cuts: {exact_cost(result, extensive)}", flush=True)

    for cuts in FORMS:
        result = msp.solve(large, msp.MSD(cuts=cuts), iterations=options.iterations, seed=options.seed)
        assert result.estimate is not None
        print(
            f"32^5 scenarios, {cuts} cuts: the policy costs an estimated {result.estimate.mean:.2f} ± "
            f"{result.estimate.half_width:.2f}, out of sample; {effort(result)}; the process's peak memory so far is "
            f"{peak_megabytes():,.0f} MB",
            flush=True,
        )

    for cuts in FORMS:
        method = msp.MSD(cuts=cuts, replications=options.replications)
        result = msp.solve(small, method, iterations=options.replicated_iterations, seed=options.seed)
        print(f"\n81 scenarios, {cuts} cuts, {options.replications} replications: {exact_cost(result, extensive)}")
        print_spreads(result, extensive)


if __name__ == "__main__":
    main()

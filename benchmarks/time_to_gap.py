"""The seconds until the whole interval of the estimated gap lies within 1% of the bound, compiling included."""

from __future__ import annotations

import sys

import jaxmsp as msp
from harness import read
from jaxmsp.training.result import Progress

MODELS = "brazil-12", "jade-52"
NEAR = 0.01


class Reached(Exception):
    pass


def watch(progress: Progress) -> None:
    """It is no rule, since one would switch the default stop off."""
    gap = progress.gap_estimate
    if gap and gap.mean + gap.half_width <= NEAR * abs(progress.objective):
        raise Reached(progress.iteration, progress.seconds, progress.objective, gap)


def main() -> None:
    for name in sys.argv[1:] or MODELS:
        try:
            result = msp.solve(read(name), progress=watch, simulate=2)
            iterations, seconds, bound, gap = (
                result.iterations,
                result.seconds["total"],
                result.objective,
                result.gap_estimate,
            )
        except Reached as reached:
            iterations, seconds, bound, gap = reached.args
        share = f"{gap.mean / bound:.2%} ± {gap.half_width / bound:.2%}"
        print(f"{name:10}{iterations:6} iterations{seconds:8.1f} s  bound {bound:.6g}, gap {share}", flush=True)


if __name__ == "__main__":
    main()

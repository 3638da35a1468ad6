"""The default stop on generated lakes with rare droughts, against dynamic programs: how far off a run ends, and how
often the interval of its gap holds the gap that following its policy on every path gives."""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import jaxmsp as msp

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from drought_models import CURVED, RANKING, Droughts

SHAPES = (1, 1), (1, 2), (2, 1)  # lakes, and basins of each
MEASURES = ("mean", *RANKING, *CURVED)
EARLY = 8  # iterations of a second run, whose gap is still wide


def drawn(seed: int) -> tuple[str, Droughts]:
    measure, (lakes, basins) = MEASURES[seed % len(MEASURES)], SHAPES[seed % len(SHAPES)]
    if measure in CURVED and lakes > 1:
        lakes, basins = 1, 2
    return measure, Droughts.drawn(seed, measure, lakes, basins, sign=-1 if seed % 5 == 0 else 1)


def count_coverage(counts: Counter[str], kind: str, case: Droughts, result: msp.Result) -> str:
    if (gap := result.gap_estimate) is None:
        return ""
    true, size = case.true_gap(result), abs(result.objective) or 1.0
    kind += ", mean" if isinstance(case.risk, msp.Expectation) else ", risk"
    counts[f"{kind}: intervals"] += 1
    counts[f"{kind}: that hold the gap"] += abs(true - gap.mean) <= gap.half_width
    counts[f"{kind}: that miss it by under 0.01% of the bound"] += (
        0 < abs(true - gap.mean) - gap.half_width < 1e-4 * size
    )
    return f"  gap {true / size:.4%}, estimated {gap.mean / size:.4%} ± {gap.half_width / size:.4%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--backend", default="simplex", help="auto would leave most of these tiny LPs to HiGHS")
    options, counts, worst, start = parser.parse_args(), Counter[str](), 0.0, time.process_time()
    msp.enable_cache()
    for seed in range(options.first, options.first + options.models):
        measure, case = drawn(seed)
        result, optimum = case.solve(simulate=2, backend=options.backend), case.optimum()
        off = abs(result.objective - optimum) / (abs(optimum) or 1.0)
        counts[f"ended {result.status}"] += 1
        if result.status in ("optimal", "converged"):
            counts["optimal or converged, more than 1% off"] += off > 0.01
            worst = max(worst, off)
        line = count_coverage(counts, "default stop", case, result)
        line += count_coverage(
            counts, f"after {EARLY} iterations", case, case.solve(iterations=EARLY, backend=options.backend)
        )
        print(
            f"{seed:4} {measure:12}{result.status:10}{result.iterations:4} iterations, {off:.4%} off{line}", flush=True
        )
    print(*(f"{count:5} {what}" for what, count in sorted(counts.items())), sep="\n")
    print(f"At most {worst:.3%} off. {time.process_time() - start:.0f} s of processor time.")


if __name__ == "__main__":
    main()

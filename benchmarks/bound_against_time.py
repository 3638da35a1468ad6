"""Draws the lower bound against time, for jaxmsp and for baseline.py, with one panel for each model.

jaxmsp starts with an empty compilation cache. Both clocks start after Python has started.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt

import jaxmsp as msp
from races import BASELINE, BOUNDS, GENERATED, model_file, run

Curve = list[tuple[float, float]]  # seconds, and the bound by then


def baseline_curve(model: Path, bound: float) -> Curve:
    _, output = run([BASELINE, model], bound, {})
    return [(report["seconds"], report["lower_bound"]) for report in map(json.loads, output.splitlines())]


def jaxmsp_curve(model: Path, bound: float) -> Curve:
    curve, start = Curve(), time.perf_counter()

    def note(progress: msp.Progress) -> None:
        if progress.objective is not None:
            curve.append((time.perf_counter() - start, progress.objective))

    msp.solve(msp.read(model), stop_at_bound=bound, progress=note)
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(GENERATED), help=f"any of {', '.join(BOUNDS)}")
    parser.add_argument("--output", type=Path, default=Path("bound-against-time.png"))
    options = parser.parse_args()
    count = len(options.models)
    figure, panels = plt.subplots(1, count, figsize=(4.5 * count, 3.2), sharey=True, squeeze=False, layout="tight")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(folder, "cache"))
        for name, panel in zip(options.models, panels[0], strict=True):
            model, bound = model_file(name, folder), BOUNDS[name]
            for label, trace in (("jaxmsp, compilation included", jaxmsp_curve), ("Baseline", baseline_curve)):
                seconds, bounds = zip(*trace(model, bound), strict=True)
                panel.plot(seconds, [100 * reached / bound for reached in bounds], label=label)
            panel.set(title=name, xlabel="Seconds", xlim=(0, None), ylim=(90, 100.5))
            panel.grid(alpha=0.3)
    panels[0, 0].set_ylabel("Lower bound, % of the target")
    panels[0, 0].legend(loc="lower right")
    figure.savefig(options.output, dpi=110)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()

"""Deterministic bounds on cascade-20: iterations and seconds to each proven gap, compilation included."""

from __future__ import annotations

import jaxmsp as msp
from harness import read


def main() -> None:
    model = read("cascade-20")
    for backend in ("auto", "highs"):
        result = msp.solve(model, "bounds", gap=0.01, backend=backend)
        for gap in (0.2, 0.1, 0.05, 0.01):
            first = next(
                p for p in result.history if p.policy_bound and p.policy_bound - p.objective <= gap * p.objective
            )
            print(f"{backend:6}{gap:4.0%}{first.iteration:6} iterations{first.seconds:7.1f} s", flush=True)
        print(f"{backend:6}[{result.lower_bound:.3f}, {result.upper_bound:.3f}], {result.fallbacks} fallbacks")


if __name__ == "__main__":
    main()

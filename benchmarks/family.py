"""The DOASA family's time to the same bound, compilation aside."""

from __future__ import annotations

import jaxmsp as msp
from harness import read, running_seconds

BOUNDS = {"brazil-12": 20.3e6, "brazil-12-wide": 19.8e6}
TIME_LIMIT = 45


def main() -> None:
    for name, bound in BOUNDS.items():
        model, seconds = read(name), {}
        for method in ("sddp", "auto", "doasa", "cupps", "and", "resa"):
            result = msp.solve(model, method, stop_at_bound=bound, time_limit=TIME_LIMIT)
            seconds[method] = running_seconds(result)
            ending = "" if result.status == "bound_reached" else f", stopped at {result.objective:.4g}"
            ratio = f"{seconds[method] / seconds['sddp']:5.1f} times SDDP's"
            print(
                f"{name:15}{method:6}{result.iterations:6} iterations{seconds[method]:6.1f} s{ratio}{ending}",
                flush=True,
            )


if __name__ == "__main__":
    main()

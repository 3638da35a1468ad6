"""The interior-point kernel beside HiGHS's QP solver, on a hydrothermal stage with quadratic fuel costs.

The kernel and the HiGHS backend use all cores and certify every lane. The bare loop uses one and certifies nothing.
HiGHS keeps its model and changes only the rows' sides. Its QP solver takes a hot start only from a feasible point,
and the optimum of the lane before is none, so offering one saves no iteration.
"""

from __future__ import annotations

import numpy as np

import jaxmsp as msp
from harness import highs_loop_rate
from jaxmsp.analysis.bench import Specimen
from jaxmsp.examples import fuel

LANES = 256


class BackwardPass(Specimen):
    def lanes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Every outcome at each of some fresh states, so that no lane comes twice."""
        values = self.family.values(self.node.program, self.node.noise.outcomes()[0])
        states = np.concatenate([Specimen.lanes(self, 1)[0] for _ in range(-(-count // len(values)))])
        return states.repeat(len(values), axis=0)[:count], np.tile(values, (len(states), 1))[:count]


def main() -> None:
    year = msp.Model(msp.LinearGraph(12), fuel.build)
    print(f"{'cuts':>5}{'solver':>16}{'us a QP':>9}{'x bare loop':>13}{'error':>8}{'fallbacks':>11}")
    for iterations in (25, 100):
        result = msp.solve(year, msp.SDDP(paths=1), iterations=iterations, gap=0)
        specimen = BackwardPass(result.policy._stages)
        specimen.cost_to_go.select = False
        baseline, cuts = max(highs_loop_rate(specimen, LANES) for _ in range(5)), len(specimen.cost_to_go.active())
        print(f"{cuts:5}{'bare HiGHS loop':>16}{1e6 / baseline:9.0f}{1:13.2f}")
        for backend in ("highs", "ipm"):
            row = specimen.measure(msp.Backend(backend), LANES, 1.0)
            speed = f"{1e6 / row.lps_per_second:9.0f}{row.lps_per_second / baseline:13.2f}"
            print(f"{cuts:5}{backend:>16}{speed}{row.error:8.0e}{row.fallback_share:11.1%}", flush=True)


if __name__ == "__main__":
    main()

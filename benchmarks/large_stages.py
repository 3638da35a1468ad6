"""PDHG and the interior-point kernel on 256 outcomes of large stages, beside MPAX under vmap and HiGHS.

MPAX comes with the bench extra. It gets the same scaled LPs, and its tolerance is tightened until its values are as
accurate as PDHG's must be.
"""

from __future__ import annotations

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from mpax import create_lp, r2HPDHG
from scipy import sparse

import jaxmsp as msp
from harness import highs_loop_rate, read
from jaxmsp.analysis.bench import Specimen
from jaxmsp.stages.solver import Batch

LANES, ACCURACY, MOST_ITERATIONS = 256, 1e-6, 50_000


def mpax_rate(specimen: Specimen, tolerance: float) -> tuple[float, float]:
    """LPs a second, and the error that 95% of the lanes stay under."""
    states, values = specimen.lanes(LANES)
    lanes = specimen.family.lanes(states, values)
    matrix, equal = lanes.matrix.of_lane(0)[:, :-1], lanes.row_lower[0] == lanes.row_upper[0]
    above, below = (np.isfinite(side[0]) & ~equal for side in (lanes.row_lower, lanes.row_upper))
    parts = matrix[equal], sparse.vstack([matrix[above], -matrix[below]])
    equalities, inequalities = (BCOO.from_scipy_sparse(part.tocoo()) for part in parts)
    cost, lower, upper = (jnp.array(part[0, :-1]) for part in lanes[:3])
    solver = r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=MOST_ITERATIONS)

    def solve(b: jax.Array, h: jax.Array) -> jax.Array:
        return cost @ solver.optimize(create_lp(cost, equalities, b, inequalities, h, lower, upper)).primal_solution

    sides = lanes.row_lower[:, equal], np.hstack([lanes.row_lower[:, above], -lanes.row_upper[:, below]])
    compiled, start = jax.jit(jax.vmap(solve)).lower(*sides).compile(), time.perf_counter()
    found = np.asarray(compiled(*sides)) * specimen.family.scaling.cost
    rate = LANES / (time.perf_counter() - start)
    true = specimen.solver(msp.Backend("highs")).bound(Batch(np.zeros(LANES, int), states, values)).cost
    return rate, float(np.quantile(np.abs(found - true) / np.maximum(1, np.abs(true)), 0.95))


def main() -> None:
    for name in ("ssn", "20term", "storm"):
        specimen = Specimen.of(read(name), 15, msp.Samples(30))
        print(f"{name}, {specimen}\n  {'HiGHS':14}{1e3 / highs_loop_rate(specimen, LANES):8.2f} ms an LP")
        rates = {}
        for backend in (msp.Backend("ipm"), msp.Backend("pdhg"), msp.Backend("pdhg", precision="float32")):
            row = specimen.measure(backend, LANES, 0.1)
            rates[backend.name, backend.precision] = row.lps_per_second
            quality = f"largest error {row.error:.0e}, {row.fallback_share:.1%} fallbacks"
            print(
                f"  {backend.name:5}{backend.precision:9}{1e3 / row.lps_per_second:8.2f} ms an LP, {quality}",
                flush=True,
            )
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8):
            with jax.enable_x64():
                rate, error = mpax_rate(specimen, tolerance)
            ratio = f"PDHG is {rates['pdhg', 'float64'] / rate:.1f} times as fast"
            print(
                f"  MPAX {tolerance:<9.0e}{1e3 / rate:8.2f} ms an LP, 95% of errors under {error:.0e}: {ratio}",
                flush=True,
            )
            if error <= ACCURACY:
                break


if __name__ == "__main__":
    main()

"""A batch of lanes, each solved by the interior-point method and certified."""

from jax import Array

from jaxmsp_kernels.core.answers import Answer
from jaxmsp_kernels.core.batching import Seat, in_turn, in_waves
from jaxmsp_kernels.core.certificates import certify
from jaxmsp_kernels.core.cuts import window
from jaxmsp_kernels.core.lanes import Request, Shared
from jaxmsp_kernels.core.plan import Plan
from jaxmsp_kernels.ipm import lane as ipm


def solve(plan: Plan, shared: Shared, memory: tuple, batch: Array, answers: Array) -> tuple[Array, tuple]:
    def solve_lane(_: tuple, row: Array) -> tuple[Array, tuple]:
        request = Request.unpack(row, plan.shape.incoming)
        lane = shared.template.lane(request.state, request.values)
        cuts = window(shared.cuts, request, plan.window)
        sharpness = 1.0 if lane.curvature is None else ipm.QUADRATIC_SHARPNESS
        candidate = ipm.solve(lane, cuts, shared.accuracy, plan.single, sharpness)[0]
        return Answer.of(lane, candidate, certify(lane, candidate, shared.accuracy)).packed(), ()

    def in_wave(memory: tuple, row: Array, _: Seat) -> tuple[Array, tuple, tuple]:
        return solve_lane(memory, row)[0], (), ()

    if plan.width is None:
        return in_turn(solve_lane, memory, batch, answers)
    return in_waves(in_wave, lambda nothing, _: nothing, memory, batch, answers, plan.width, ())

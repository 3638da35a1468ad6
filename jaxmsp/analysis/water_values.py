"""Water values: the slopes of the cost-to-go in one state, trained until they are right at the levels asked for."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from copy import deepcopy
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsp.analysis.water_table import WaterValues
from jaxmsp.cost_to_go.cuts import Cuts
from jaxmsp.cost_to_go.risk import Expectation
from jaxmsp.errors import InputError, JaxmspWarning, check_counts
from jaxmsp.model.capacities import capacities
from jaxmsp.model.problem import Node, Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.ranges import state_box
from jaxmsp.model.sampling import Samples
from jaxmsp.model.spelling import unknown
from jaxmsp.passes.crowd import Crowd
from jaxmsp.passes.line import Line, is_line
from jaxmsp.passes.passes import Passes
from jaxmsp.passes.sweeps import Sweeps
from jaxmsp.policy.decision import completed
from jaxmsp.policy.files import fingerprint
from jaxmsp.policy.naming import Catalogue
from jaxmsp.policy.policy import Policy
from jaxmsp.policy.valuation import values_and_slopes
from jaxmsp.runtime.threads import one_blas_thread
from jaxmsp.stages.cases import Cases
from jaxmsp.stages.lower_bounds import cost_to_go_lower_bounds
from jaxmsp.stages.stages import Stages, first_cuts, open_context
from jaxmsp.training.result import Result
from jaxmsp_kernels.core.tolerances import SLOPE_STEPS

SMALL_VALUE = 0.1  # of the table's median; a smaller value is held to the error that this one may have
LEAST_LAPS = 3  # over which the values must have stood still
FIRST_LAPS = 5  # before the default of `others` is read off: a barely trained policy uses up all that it has
USUAL_PATHS, USUAL_LAPS = 256, 3  # behind the default of `others`


def water_values(
    result: Result | Policy,
    state: str,
    levels: ArrayLike,
    others: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 0.01,
    laps: int = 64,
) -> WaterValues:
    """What one more unit of a state is worth, after each node and at each level. A copy of the cuts is trained for it.

    Args:
        result: What `solve` returned, or a policy. It stays as it is.
        state: The name of a state, or of an element such as "level[0]", or of a PyPSA store.
        levels: The outgoing values of that state.
        others: Where other states stand, by name: one value, or a row for each level. One that is not named stands
            at its mean under the policy at each node.
        tolerance: The error to train for, as a share of each value.
        laps: The most sweeps over the graph. If they are not enough, a warning says so.

    Returns:
        The `values` and their `errors` as DataFrames of nodes by levels, with `plot` and `write_csv`.

    Raises:
        InputError: A state is unknown, no level lies within its bounds, the model has integer variables, or the
            policy's risk measure is not known.
    """
    policy = result.policy if isinstance(result, Result) else result
    if not isinstance(policy, Policy):
        raise InputError(f"Water values need a Result that has a policy, or a Policy, not {result!r:.80}.")
    if not (isinstance(tolerance, Real) and tolerance > 0):
        raise InputError(f"tolerance must be a number above 0, not {tolerance!r}.")
    check_counts(laps=(laps, 1))
    element, asked = element_of(policy._problem, state), _as_levels(levels)
    with one_blas_thread():
        sweeps = Sweeps(_passes_of(policy, is_own=isinstance(result, Result)))
        cells = _cells(sweeps, element, asked, others or {}, _held_capacities(policy))
        values, errors, made = _train(sweeps, element, cells, tolerance, laps)
    missed = int(_misses(values, errors, tolerance).sum())
    if missed:
        message = f"After {made:,} laps, {missed:,} of {values.size:,} water values may still be off by more than"
        advice = "allow more laps" if made == laps else "ask for other levels, since these lie at kinks"
        warnings.warn(f"{message} {100 * tolerance:g}%. See their errors, or {advice}.", JaxmspWarning, 2)
    return _table(sweeps.passes.stages, element, asked, cells, values, errors, not missed, made)


def element_of(problem: Problem, state: str) -> str:
    """The name of the one number that `state` stands for."""
    problem.require_convex("A table of water values", "Read the slopes at each price or belief with policy.cost_to_go.")
    if problem.has_integers:
        raise InputError(
            "With integer variables the cost-to-go has no slope to call a water value. Relax the integers first."
        )
    stores = problem.timeline.stores if problem.timeline else {}
    if isinstance(state, str) and state in stores:
        return state
    states = Catalogue.of((node.program for node in problem.nodes), lambda program: program.states)
    if not isinstance(state, str) or state not in states:
        raise InputError(unknown(str(state), "state", [*stores, *states.names]))
    element, *more = states.elements(state)
    if more:
        raise InputError(f'The state "{state}" is an array. Name one of its elements, such as "{element}".')
    return element


def _as_levels(levels: ArrayLike) -> Floats:
    try:
        asked = np.atleast_1d(np.asarray(levels, float))
    except (TypeError, ValueError):
        asked = np.empty(0)
    if asked.ndim != 1 or not len(asked) or not np.isfinite(asked).all():
        raise InputError(f"levels must be one or more finite numbers in a row, not {levels!r:.80}.")
    return asked


def _passes_of(policy: Policy, is_own: bool) -> Passes:
    """With a copy of the policy's cuts if they are known to hold. `is_own` says that it was trained on its model."""
    origin, problem = policy._origin, policy._stages.problem
    if origin is None or origin.risk is None:
        raise InputError(
            "This policy does not say which risk measure it was trained with, so it cannot be trained on. Pass what "
            "solve returned, or read the slopes of its cuts as they are with policy.cost_to_go."
        )
    holds = origin.proven and (is_own or origin.data() == fingerprint.of_data(problem, origin.risk, None))
    if holds and not any(cuts.parts for cuts in policy._stages.costs_to_go):
        costs_to_go: list[Cuts] = deepcopy(list(policy._stages.costs_to_go))
        for cuts in costs_to_go:
            cuts.box = None
    else:
        problem = problem if holds else Samples().applied_to(problem, 0)
        costs_to_go, looping = first_cuts(problem), [node for cycle in problem.cycles for node in cycle.tolist()]
        for node, floor in zip(looping, cost_to_go_lower_bounds(problem, looping) if looping else ()):
            costs_to_go[node].add_lower_bound(floor)
    trained = policy._stages.context
    stages = Stages(problem, open_context(trained.backend, workers=trained.crew.workers), costs_to_go, policy._problem)
    return Passes(Cases(stages, all(isinstance(measure, Expectation) for measure in origin.risk)), origin.risk)


def _held_capacities(policy: Policy) -> dict[str, float]:
    """Those at which the policy holds its first decision. The minimiser of its cuts may lie elsewhere."""
    problem, first = policy._problem, policy._problem.first_nodes[0]
    if (box := policy._stages.costs_to_go[first].box) is None:
        return {}
    lasting = capacities(problem)
    return {name: value for name, value in zip(problem.nodes[first].program.states, box[0]) if name in lasting}


def _cells(
    sweeps: Sweeps, element: str, levels: Floats, others: Mapping[str, Any], held: Mapping[str, float]
) -> dict[int, Floats]:
    """For each node that has the state, in order: the points at which the values are read, and then those at which
    they are checked. They have NaN beyond the state's bounds."""
    problem, crowd, cells = sweeps.passes.stages.problem, Crowd(sweeps, np.random.default_rng(0)), {}
    if any(len(problem.nodes[layer[0]].program.states) > 1 for layer in sweeps.layers):
        for _ in range(FIRST_LAPS):
            crowd.lap()
        for _ in range(USUAL_LAPS if problem.cycles else 1):
            crowd.walk(USUAL_PATHS)
    for layer in sweeps.layers:
        for number in layer.tolist():
            node, own = problem.nodes[number], problem.state_at(number, element)
            if own in node.program.states:
                named = {problem.state_at(number, name): value for name, value in others.items()}
                usual = [held.get(name, mean) for name, mean in zip(node.program.states, crowd.usual_state(layer))]
                cells[number] = _points(node, own, levels, named, np.array(usual))
    if not cells:
        raise InputError(f'Nothing follows a node that has the state "{element}", so it has no value to show.')
    if all(np.isnan(points).any(axis=1).all() for points in cells.values()):
        raise InputError(f'None of the levels lies within the bounds of "{element}".')
    return dict(sorted(cells.items()))


def _points(node: Node, element: str, levels: Floats, others: Mapping[str, Any], usual: Floats) -> Floats:
    names, (lower, upper) = node.program.states, state_box(node)
    rows, column = completed(node, names, others, "state", np.clip(usual, lower, upper))[0], names.index(element)
    if len(rows) not in (1, len(levels)):
        raise InputError(f"others has {len(rows)} rows for {len(levels)} levels. Give one value, or a row for each.")
    steps = np.array(SLOPE_STEPS)[:, None] * (np.abs(levels).max() or 1.0)
    shifted = np.clip(
        levels + np.where(levels + steps[0] <= upper[column], steps, -steps), lower[column], upper[column]
    )
    shifted[:, (levels < lower[column]) | (levels > upper[column])] = np.nan
    points = np.tile(np.broadcast_to(rows, (len(levels), len(names))), (len(steps), 1))
    points[:, column] = shifted.ravel()
    for name, is_outside in zip(names, np.any((points < lower) | (points > upper), axis=0).tolist()):
        if is_outside:
            raise InputError(f'others puts the state "{name}" outside its bounds at node {node.name}.')
    return points


def _train(
    sweeps: Sweeps, element: str, cells: dict[int, Floats], tolerance: float, most_laps: int
) -> tuple[Floats, Floats, int]:
    """The values, their errors and the laps that they took. Training ends when all slopes stand still over the later
    half of the laps."""
    wanted = {node: points[~np.isnan(points).any(axis=1)] for node, points in cells.items()}
    wanted = {node: points for node, points in wanted.items() if len(points)}
    course = Line(sweeps, wanted) if is_line(sweeps) else Crowd(sweeps, np.random.default_rng(1), wanted)
    readings = []
    for lap in range(1, most_laps + 1):
        course.lap()
        readings.append(np.stack([_read(sweeps.passes.stages, node, element, cells[node]) for node in cells], axis=2))
        slopes, falls, distances = np.stack(readings[-1 - max(lap // 2, LEAST_LAPS - 1) :], axis=1)
        values, (unsettled, errors) = slopes[-1, 0], _doubts(slopes, falls, distances[-1])
        if lap >= LEAST_LAPS and not _misses(values, unsettled, tolerance).any():
            break
    return values, errors, lap


def _read(stages: Stages, node: int, element: str, points: Floats) -> Floats:
    """As (3, steps, levels): the cuts' slope at each step above each level, their fall since the first step, and the
    distance from it. A fall of the minimised cost is a gain in either sense."""
    column = stages.problem.nodes[node].program.states.index(stages.problem.state_at(node, element))
    found, inside = np.full((2, len(points)), np.nan), ~np.isnan(points).any(axis=1)
    if inside.any() and stages.costs_to_go[node].bounded:
        heights, slopes = values_and_slopes(stages, node, points[inside])
        found[:, inside] = np.where(np.isfinite(heights), heights, np.nan), 0.0 - slopes[:, column]
    (heights, gains), places = found.reshape(2, len(SLOPE_STEPS), -1), points[:, column].reshape(len(SLOPE_STEPS), -1)
    return np.array([gains, heights[0] - heights, places - places[0]])


def _doubts(slopes: Floats, falls: Floats, distances: Floats) -> tuple[Floats, Floats]:
    """From the recent laps' readings, as (laps, steps, nodes, levels): the part of each value's error that more laps
    can remove, and all of it.

    A slope can stand still on the wrong side of a kink, since an error in the cuts' heights moves their kinks. So a cut
    from further up is a rival while it lies less far below than the cuts have lately moved. The next step's always
    is. A value can also stand still by chance, so its error is at least the share by which the whole table moves.
    """
    moves = np.abs(slopes - slopes[-1]).max(axis=0)
    moves[~np.isnan(slopes[-1]) & (np.isnan(moves) | (len(slopes) < LEAST_LAPS))] = np.inf
    jumps, is_rival = np.abs(slopes[-1] - slopes[-1, 0]), falls[-1] - slopes[-1] * distances <= np.ptp(falls, axis=0)
    unsettled = np.fmax.reduce([moves[0], moves[1], *np.where(is_rival, jumps + moves[0], np.nan)])
    sizes = _sizes(slopes[-1, 0])
    is_known = np.isfinite(moves[0]) & (sizes > 0)
    usual = np.sqrt(np.mean((moves[0, is_known] / sizes[is_known]) ** 2)) if is_known.any() else 0.0
    return unsettled, np.fmax.reduce([unsettled, jumps[1] + moves[1], usual * sizes])


def _misses(values: Floats, errors: Floats, tolerance: float) -> Any:
    return errors > tolerance * _sizes(values)


def _sizes(values: Floats) -> Floats:
    """Of which an error is a share."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return np.maximum(np.abs(values), SMALL_VALUE * np.median(sizes) if len(sizes) else 0.0)


def _table(
    stages: Stages,
    element: str,
    levels: Floats,
    cells: dict[int, Floats],
    values: Floats,
    errors: Floats,
    settled: bool,
    laps: int,
) -> WaterValues:
    import pandas as pd

    nodes = [stages.problem.nodes[number] for number in cells]
    index = pd.Index([node.name if node.label is None else node.label for node in nodes])
    index = index.set_names("node") if index.nlevels == 1 else index
    worth, doubt = (pd.DataFrame(table, index, pd.Index(levels, name=element)) for table in (values, errors))
    standing = [dict(zip(node.program.states, points.mean(axis=0))) for node, points in zip(nodes, cells.values())]
    for number, states in zip(cells, standing):
        del states[stages.problem.state_at(number, element)]
    others, context = pd.DataFrame(standing, index), stages.context
    return WaterValues(element, worth, doubt, others, settled, laps, context.lp_solves, context.counts["fallback"])

"""Pictures of a run, a simulation and a policy. They need the `plot` extra.

Each is a matplotlib `Figure` that belongs to no window: `savefig` writes it, and a notebook shows it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.figures import BLUE, GREY, ORANGE, panels
from jaxmsp.model.hidden import BELIEF
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats
from jaxmsp.model.spelling import printable, unknown
from jaxmsp.policy import readings
from jaxmsp.policy.estimate import Estimate
from jaxmsp.policy.naming import Catalogue, Named
from jaxmsp.policy.policy import Policy
from jaxmsp.policy.recording import catalogues
from jaxmsp.policy.simulation import Simulation
from jaxmsp.policy.valuation import values_and_slopes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BANDS = ((5, 95, 0.18), (25, 75, 0.35))  # the percentiles of a fan's bands, and their opacities
MOST_PANELS = 24
GRID = 201  # points along a state
DUAL = "dual:"


class Run(Protocol):
    """What a convergence plot needs of a `Result`."""

    @property
    def history(self) -> Sequence[Any]: ...

    @property
    def sense(self) -> str: ...

    @property
    def gap_estimate(self) -> Estimate | None: ...


class Fan(NamedTuple):
    """What one panel shows."""

    title: str
    values: Floats  # (paths, stages), or (paths, steps)
    steps: pd.Index | None = None  # the labels of the steps, if it has any


def plot_convergence(result: Run) -> Figure:
    """Draw the objective and the policy's cost by iteration. The first few of a long run may lie off the scale.

    Args:
        result: What `solve` returned.

    Returns:
        A matplotlib figure that belongs to no window.

    Raises:
        InputError: matplotlib is not installed.
    """
    figure, (axes,) = panels(1, size=(7, 4))
    history = result.history
    iterations = [progress.iteration for progress in history]
    objective, proven = np.array([(p.objective, p.policy_bound) for p in history], float).reshape(-1, 2).T
    means, widths = (
        np.array([(p.estimate.mean, p.estimate.half_width) if p.estimate else (None, None) for p in history], float)
        .reshape(-1, 2)
        .T
    )
    marker = "o" if len(history) < 30 else None
    axes.plot(iterations, objective, color=BLUE, marker=marker, label="objective")
    if np.isfinite(proven).any():
        axes.plot(iterations, proven, color=GREY, marker=marker, drawstyle="steps-post", label="policy, proven")
    if np.isfinite(means).any():
        axes.plot(iterations, means, color=ORANGE, label="policy, estimated in training (95%)")
        axes.fill_between(iterations, means - widths, means + widths, color=ORANGE, alpha=0.2, linewidth=0)
    surveyed, spreads = _surveyed_costs(result, objective)
    if np.isfinite(surveyed).any():
        axes.errorbar(iterations, surveyed, spreads, fmt="D", color=GREY, label="policy, by the gap's estimate (95%)")
    settled = np.array([objective, proven, means - widths, means + widths, surveyed])[:, len(history) // 30 :]
    if np.isfinite(settled).any() and (span := np.nanmax(settled) - np.nanmin(settled)) > 0:
        axes.set_ylim(np.nanmin(settled) - 0.1 * span, np.nanmax(settled) + 0.1 * span)
    axes.set_xlabel("iteration")
    axes.locator_params(axis="x", integer=True)
    axes.legend(frameon=False)
    return figure


def _surveyed_costs(result: Run, objective: Floats) -> tuple[Floats, Floats]:
    """The objective moved by its estimated gap, and the half width, after each iteration; NaN where there is none."""
    gaps = [*(progress.gap_estimate for progress in result.history), result.gap_estimate]
    fresh = [gap if gap is not before else None for before, gap in pairwise(gaps)]  # an entry shows the one before it
    means, widths = (
        np.array([(gap.mean, gap.half_width) if gap else (None, None) for gap in fresh], float).reshape(-1, 2).T
    )
    return objective + (1 if result.sense == "min" else -1) * means, widths


def plot_fans(simulation: Simulation, *names: str) -> Figure:
    """Draw the median and percentiles of simulated values at each stage.

    Args:
        simulation: What `Policy.simulate` returned.
        names: Values, "stage_cost", or "dual:NAME" for a constraint. Each element gets a panel. In a model
            from PyPSA or linopy, a name such as "Store-e[cavern]" gets one, along all its dates.

    Returns:
        A matplotlib figure that belongs to no window.

    Raises:
        InputError: A name was not recorded, there are over 24 panels, or matplotlib is not installed.
    """
    drawn = [panel for name in names for panel in _series(simulation, name)]
    _check_panels(len(drawn))
    figure, all_axes = panels(len(drawn), size=(3.2, 2.5) if len(drawn) > 2 else (5.5, 3.6))
    for axes, fan in zip(all_axes, drawn):
        if fan.steps is None:
            _fan_by_stage(axes, fan.values)
        else:
            _fan_by_step(axes, fan.values, fan.steps)
        axes.set_title(printable(fan.title), parse_math=False)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_cost_to_go(policy: Policy, node: object, state: Mapping[str, Any]) -> Figure:
    """Draw the cuts' bound on the cost-to-go after a node.

    Args:
        policy: The policy whose cuts are drawn.
        node: The node's label or name.
        state: A range (low, high) for one or two outgoing states, and a value for the rest.

    Returns:
        A matplotlib figure that belongs to no window.

    Raises:
        InputError: The node has no cuts, a state is unknown or missing, or matplotlib is not installed.
    """
    problem, number = policy._problem, policy._problem.number(node)
    name, program = problem.nodes[number].name, problem.nodes[number].program
    ranges, point = _slice(Catalogue(program.states, program.shapes), state)
    grids = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in ranges.values()))
    points = np.tile(point, (grids[0].size, 1))
    points[:, [program.states.index(along) for along in ranges]] = np.column_stack([grid.ravel() for grid in grids])
    if problem.hidden:
        problem.require_convex("plot_cost_to_go", "Give policy.cost_to_go a belief.")
    heights = problem.sign * values_and_slopes(policy._stages, number, points)[0]
    heights[np.isinf(heights)] = np.nan

    figure, (axes,) = panels(1, size=(6, 4.2))
    label = "cost-to-go, at least" if problem.sense == "min" else "value-to-go, at most"
    if len(ranges) == 1:
        axes.plot(grids[0], heights, color=BLUE)
    else:
        figure.colorbar(axes.contourf(*grids, heights.reshape(GRID, GRID), levels=20), label=label)
    across, upward = [*ranges, label][:2]
    axes.set_xlabel(printable(across), parse_math=False)
    axes.set_ylabel(printable(upward), parse_math=False)
    axes.set_title(printable(f"After node {name}"), parse_math=False)
    return figure


def check_fans(problem: Problem, names: Sequence[str]) -> None:
    """Refuse, before anything is simulated, values and constraints that have too many elements for one picture."""
    along_time = set(names) & (problem.timeline.arrays if problem.timeline else set())
    by_stage = [name for name in names if name not in along_time]
    values, duals = catalogues(problem, [name for name in by_stage if name != BELIEF or not problem.hidden])
    only_constraints = [name for name in by_stage if name not in values]
    _check_panels(len(along_time) + len(values.columns) + len(duals.only(only_constraints).columns))


def _check_panels(count: int) -> None:
    if not 0 < count <= MOST_PANELS:
        raise InputError(f'A picture holds 1 to {MOST_PANELS} panels, not {count}. Name elements, such as "x[0]".')


def _series(simulation: Simulation, name: str) -> list[Fan]:
    """The panels for a name. Where the steps come round, each round counts as a path."""
    if name == "stage_cost" and name not in simulation:
        return [Fan(name, simulation.costs)]
    prefix = DUAL if name not in simulation and name.startswith(DUAL) else ""
    source: Named = simulation.duals if prefix else simulation
    if name.removeprefix(prefix) not in source:
        raise InputError(unknown(name, readings.VALUE, [*simulation, *(DUAL + dual for dual in simulation.duals)]))
    timeline = simulation._problem.timeline
    if timeline is not None and name.removeprefix(prefix) in timeline.arrays:
        rounds = [timeline.rounds(nodes) for nodes in simulation._record.nodes]
        paths = np.repeat(np.arange(len(rounds)), [len(places) for places in rounds])
        return [Fan(name, timeline.along(source, name.removeprefix(prefix), paths, np.vstack(rounds)), timeline.steps)]
    elements = source._catalogue.elements(name.removeprefix(prefix))
    return [Fan(prefix + element, source[element]) for element in elements if element in source]


def _fan_by_stage(axes: Any, values: Floats) -> None:
    stages = np.arange(values.shape[1])
    _fan(axes, stages, values)
    axes.set_xlabel("stage")
    axes.set_xlim(-0.3, len(stages) - 0.7)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _fan_by_step(axes: Any, values: Floats, steps: pd.Index) -> None:
    """Labels that are neither rising dates nor rising numbers give way to their positions."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    is_axis = steps.dtype.kind in "Miuf" and steps.is_monotonic_increasing
    _fan(axes, steps.to_numpy() if is_axis else np.arange(len(steps)), values)
    axes.set_xlabel(printable(str(steps.name)) if is_axis and steps.name else "step", parse_math=False)
    if is_axis and steps.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _fan(axes: Any, times: np.ndarray, values: Floats) -> None:
    known = np.isfinite(values)

    def percentile(level: float) -> Floats:
        return np.array(
            [np.percentile(at[there], level) if there.any() else np.nan for at, there in zip(values.T, known.T)]
        )

    axes.plot(times, percentile(50), color=BLUE, marker="." if len(times) < 30 else None, label="median")
    alone = np.convolve(known.any(axis=0), [1, 1, 1])[1:-1] == 1  # a band needs a neighbour, so these get a bar
    for low, high, opacity in reversed(BANDS):
        bottom, top = percentile(low), percentile(high)
        axes.fill_between(times, bottom, top, color=BLUE, alpha=opacity, linewidth=0, label=f"{low}% to {high}%")
        axes.vlines(times[alone], bottom[alone], top[alone], color=BLUE, alpha=opacity, linewidth=12)


def _slice(states: Catalogue, given: Mapping[str, Any]) -> tuple[dict[str, tuple[float, float]], Floats]:
    """The states to vary with their ranges, and a point that holds the others. An element overrides its array."""
    ranges = {name: ends for name, ends in given.items() if name in states.columns and np.shape(ends) == (2,)}
    fixed = {name: value for name, value in given.items() if name not in ranges}
    table, batched = states.gather(fixed, "state", axes=0)
    if batched or len(ranges) not in (1, 2) or not all(-np.inf < low < high < np.inf for low, high in ranges.values()):
        raise InputError(
            'Give one or two states, or elements such as "x[0]", a range (low, high), and the rest a value.'
        )
    for name, value in zip(states.columns, table[0]):
        if np.isnan(value) and name not in ranges:
            raise InputError(f'The state "{name}" needs a value or a range.')
    return ranges, table[0]

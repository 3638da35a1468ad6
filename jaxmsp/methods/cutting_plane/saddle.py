"""What a sampled method needs for a model with prices or hidden nodes, and what it must refuse there."""

from __future__ import annotations

from dataclasses import replace

from jaxmsp.errors import InputError
from jaxmsp.passes.saddle import SaddlePasses
from jaxmsp.stages.saddle.stages import SaddleStages
from jaxmsp.training.schedule import Schedule
from jaxmsp.training.task import Task


def open_saddle_passes(task: Task) -> SaddlePasses:
    """Stages with their floors."""
    problem = task.finite
    if not task.risk_neutral:
        raise InputError(
            f"This model has {problem.saddle_features}. Under a risk measure its cost-to-go is not concave in them, so "
            "saddle cuts would bound nothing. Use the mean or the method extensive, or put a MarkovChain whose nodes "
            "are seen in their place."
        )
    if problem.has_integers:
        raise InputError(
            f"This model has {problem.saddle_features} and integer variables, for which there are no cuts. Use the "
            "method extensive, or solve the relaxation with --relax-integers."
        )
    return SaddlePasses(SaddleStages(problem, task.context, given=task.given))


def saddle_schedule(schedule: Schedule) -> Schedule:
    """One team's plain passes, which solve every outcome: a stored dual bounds only lanes that have its costs."""
    schedule = replace(schedule.exact(), teams=1)
    return schedule if schedule.algorithm == "whole tree" else replace(schedule, algorithm="sampled")

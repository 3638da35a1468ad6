"""Solving the extensive form, with a certificate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from jaxmsp.errors import JaxmspError, NoOptimumError
from jaxmsp.lp.exact import ProvenLP, solve_lp
from jaxmsp.lp.exact_milp import solve_whole
from jaxmsp.lp.form import LP
from jaxmsp.lp.tangents import solve_squares
from jaxmsp.model.extensive import ExtensiveForm, extensive_form
from jaxmsp.model.problem import Problem
from jaxmsp.model.program import Floats

UNPROVEN = "The extensive form's data span too many orders of magnitude for its optimum to be proven in float64."


class Solution(NamedTuple):
    objective: float  # in the user's sense
    values: Floats  # of each column


def extensive_optimum(problem: Problem, risk: ArrayLike | None = None) -> float:
    """The optimum of a problem with a small tree. `risk` is as in `extensive_form`."""
    return solve_extensive(extensive_form(problem, risk)).objective


def solve_extensive(form: ExtensiveForm) -> Solution:
    """The proven optimum, or an error."""
    proven = bound_extensive(form)
    if proven.verdict != "optimal":
        raise JaxmspError(UNPROVEN)
    return Solution(proven.upper if form.sense == "min" else 0.0 - proven.upper, proven.point)


def bound_extensive(form: ExtensiveForm, check: Callable[[], None] = lambda: None) -> ProvenLP:
    """Bounds on the minimum. Raises NoOptimumError, or what `check` does, which is called while HiGHS works."""
    lp = LP(form.cost, form.lower, form.upper, form.matrix.tocsr(), form.row_lower, form.row_upper)
    if len(form.roots):
        proven = solve_squares(lp, form.roots, form.squares, form.constant, check)
    elif len(form.integers):
        proven = solve_whole(lp, form.integers, check)
    else:
        proven = solve_lp(lp, check)
    if proven.verdict == "unbounded":
        raise NoOptimumError("unbounded", "The model is unbounded: its objective can be improved without limit.")
    if proven.verdict == "infeasible":
        raise NoOptimumError(
            "infeasible", "The model is infeasible: no policy meets the constraints in every scenario."
        )
    return proven._replace(lower=proven.lower + form.constant, upper=proven.upper + form.constant)

"""From an ensemble to a chain of nodes, in which each model gives every stage one equally likely outcome."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.formats.linopy.calendar import Calendar
from jaxmsp.formats.linopy.ensemble import Ensemble, differs
from jaxmsp.formats.staging import EQUAL, WholeProgram
from jaxmsp.model.noise import Noise
from jaxmsp.model.problem import Node, Problem, Sense
from jaxmsp.model.program import Affine, Entries, Floats, Ints

CAPACITIES = "capacities"  # the node that decides the variables without time


def assemble(lp: Ensemble, per_stage: int, sense: Sense, name: str) -> Problem:
    """Its validation scenarios are the models themselves, each followed from its first step to its last."""
    calendar = Calendar.of(lp, per_stage)
    lp = lp.with_bounds_for_rows(calendar.row_stages[lp.entry_rows] == calendar.column_stages[lp.entry_columns])
    calendar = Calendar.of(lp, per_stage)
    draft = _Draft(lp, calendar, per_stage)
    for row in np.flatnonzero(calendar.is_budget).tolist():
        draft.add_running_total(row)
    whole, outcomes = draft.finished(1.0 if sense == "min" else -1.0)

    nodes, drawn, count = [], [], len(outcomes)
    for number, (program, used) in enumerate(whole.programs(calendar.count)):
        label = number - calendar.lead if number >= calendar.lead else CAPACITIES
        if label == CAPACITIES and program.randoms:
            raise InputError(
                f'"{program.randoms[0]}" has no time dimension, so it is settled before any outcome and cannot be '
                "uncertain. Make it the same everywhere."
            )
        drawn.append(outcomes[:, used])
        noise = Noise.of(drawn[-1], np.full(count, 1 / count)) if len(used) else Noise()
        successors = {number + 1: 1.0} if number + 1 < calendar.count else {}
        nodes.append(Node(str(label), program, noise, successors, label))
    validation = tuple(tuple(enumerate(values[model] for values in drawn)) for model in range(count))
    return Problem(tuple(nodes), {0: 1.0}, np.empty(0), sense, name, validation)


class _Draft:
    """The ensemble with names and stages, and the columns, rows and entries that running totals add after its own."""

    def __init__(self, lp: Ensemble, calendar: Calendar, per_stage: int) -> None:
        self.lp, self.lead = lp, calendar.lead
        self.variables = lp.variables.element_names(lp.columns, per_stage)
        self.constraints = lp.constraints.element_names(lp.rows, per_stage)
        self.shapes = lp.variables.shapes(per_stage) | lp.constraints.shapes(per_stage)
        self.column_stages, self.row_stages = calendar.column_stages.tolist(), calendar.row_stages.tolist()
        self.entry_stages = calendar.column_stages[lp.entry_columns]
        self.entry_rows = lp.entry_rows.copy()
        self.added: list[tuple[int, int, int]] = []  # rows, columns and coefficients

    def add_running_total(self, row: int) -> None:
        """Let one state sum up a row's terms stage by stage, where otherwise each term would be a state."""
        entries = np.arange(*self.lp.entry_rows.searchsorted([row, row + 1]))
        entries = entries[self.entry_stages[entries] >= self.lead]
        name, stages = self.constraints[row], self.entry_stages[entries]
        for stage in range(stages.min(), self.row_stages[row]):
            total, summing = len(self.variables), len(self.constraints)
            self.variables.append(f"{name}.total")
            self.constraints.append(f"{name}.sum")
            self.column_stages.append(stage)
            self.row_stages.append(stage)
            self.entry_rows[entries[stages == stage]] = summing
            following = summing + 1 if stage + 1 < self.row_stages[row] else row
            self.added += [(summing, total, -1), (following, total, 1)]

    def finished(self, sign: float) -> tuple[WholeProgram, Floats]:
        """Every datum that differs between the models is a random value. Also returns those, as (models, randoms)."""
        lp, totals = self.lp, len(self.variables) - len(self.lp.columns)
        added_rows, added_columns, added_values = np.array(self.added, np.int64).reshape(-1, 3).T
        tables = lp.cost, lp.lower, lp.upper, lp.rhs, lp.coefficients
        count = sum(int(differs(table).sum()) for table in tables)
        randoms: list[str] = []
        outcomes = np.empty((len(lp.cost), count))

        def vector(table: Floats, tail: Floats | Ints, title: Callable[[int], str], factor: float = 1.0) -> Affine:
            places = np.flatnonzero(differs(table))
            if (is_infinite := np.isinf(table[:, places]).any(axis=0)).any():
                raise InputError(f'"{title(places[is_infinite.argmax()])}" is infinite in some outcomes and not all.')
            numbers = len(randoms) + np.arange(len(places))
            randoms.extend(map(title, places.tolist()))
            outcomes[:, numbers] = table[:, places]
            base = np.append(factor * table[0], tail) + 0.0
            base[places] = 0.0
            return Affine(base, sparse.csr_array((np.full(len(places), factor), (places, numbers)), (len(base), count)))

        whole = WholeProgram(
            variables=self.variables,
            column_stages=np.array(self.column_stages, np.int64),
            is_integer=np.append(lp.is_integer, np.zeros(totals, bool)),
            cost=vector(lp.cost, np.zeros(totals), lambda at: f"{self.variables[at]}.cost", sign),
            lower=vector(lp.lower, np.full(totals, -np.inf), lambda at: f"{self.variables[at]}.lower"),
            upper=vector(lp.upper, np.full(totals, np.inf), lambda at: f"{self.variables[at]}.upper"),
            constraints=self.constraints,
            row_stages=np.array(self.row_stages, np.int64),
            signs=np.append(lp.signs, np.full(totals, EQUAL)),
            rhs=vector(lp.rhs, np.zeros(totals), lambda at: f"{self.constraints[at]}.rhs"),
            matrix=Entries(
                np.append(self.entry_rows, added_rows),
                np.append(lp.entry_columns, added_columns),
                vector(lp.coefficients, added_values, self._entry_name),
            ),
            randoms=randoms,
            shapes=self.shapes,
        )
        return whole, outcomes

    def _entry_name(self, entry: int) -> str:
        row, column = self.entry_rows[entry], self.lp.entry_columns[entry]
        name = f"{self.constraints[row]}.{self.variables[column]}"
        age = self.row_stages[row] - self.column_stages[column]
        return f"{name}(t-{age})" if age and self.column_stages[column] >= self.lead else name

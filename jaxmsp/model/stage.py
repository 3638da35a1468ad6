"""What a `build` function writes on: one node's variables, random values, constraints and cost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import replace
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.distributions import as_blocks
from jaxmsp.model.draft import Draft
from jaxmsp.model.ending import HasEndings
from jaxmsp.model.expression import Expression, Relation, Shape, State
from jaxmsp.model.program import Floats, element_names
from jaxmsp.model.spelling import suggestion, unknown
from jaxmsp.model.terms import ABSENT, Terms


class Process(Protocol):
    """A random process that knows which variables, states and constraints stand for it in a stage."""

    def declare(self, stage: Stage, name: str, at: Any, /) -> Expression: ...


class Stage:
    """Collects the program of one node. `Model` hands one to its `build` function.

    A bound is a number, an array or an expression in random values.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft, self._scope = draft, draft.scope
        self._value_names: set[str] = set()
        self._constraint_names: set[str] = set()

    def state(
        self,
        name: str,
        *,
        initial: Any = None,
        lower: Any = None,
        upper: Any = None,
        shape: int | Shape = (),
        integer: bool = False,
    ) -> State:
        """Declare a value that passes to the next stage. Every stage declares the same states.

        Args:
            name: What results call the outgoing value.
            initial: The value that enters the first stage. One stage at least must give it.
            lower: The bound below the outgoing value. By default there is none.
            upper: The bound above it.
            shape: The shape of an array of states.
            integer: Whether the outgoing value is a whole number. Give it both bounds, so that the gap can close.

        Returns:
            The state, whose `incoming` and `outgoing` are expressions.

        Raises:
            InputError: The name is taken, the bounds cross, or the initial value is random or not finite.
        """
        outgoing = self.variable(name, lower=lower, upper=upper, shape=shape, integer=integer)
        shape, start = outgoing.shape, len(self._scope.variables)
        names = element_names(name, shape)
        self._scope.variables += [f"{element}.incoming" for element in names]
        self._draft.incoming.update(zip(names, range(start, start + len(names))))
        self._draft.states[name] = shape
        if initial is not None:
            terms = self._datum(initial, shape, f'The initial value of "{name}"')
            if (terms.factors != ABSENT).any() or not np.isfinite(terms.coefficients).all():
                raise InputError(f'The initial value of "{name}" must be finite and not random.')
            self._draft.initial[name] = _fixed_values(terms, len(names))
        return State(name, Expression(self._scope, shape, Terms.symbols(0, start, len(names))), outgoing)

    def variable(
        self, name: str, *, lower: Any = None, upper: Any = None, shape: int | Shape = (), integer: bool = False
    ) -> Expression:
        """Declare a decision, made once the stage's outcome is known.

        Args:
            name: What results call it.
            lower: The bound below it. By default there is none, so the variable may be negative.
            upper: The bound above it.
            shape: The shape of an array of variables.
            integer: Whether it is a whole number. With the bounds 0 and 1 it is binary.

        Returns:
            The variable as an expression.

        Raises:
            InputError: The name is taken, or the bounds cross, have another shape or depend on a variable.
        """
        shape, start = _as_shape(shape, name), len(self._scope.variables)
        if not isinstance(integer, bool | np.bool_):
            raise InputError(f'For "{name}", integer must be True or False, not {integer!r:.80}.')
        names, first = self._claim(name, shape, self._value_names), len(self._draft.columns.names)
        self._draft.columns.add(names, *self._bounds(lower, upper, shape, name))
        if integer:
            self._draft.integers += range(first, first + len(names))
        self._scope.variables += names
        return Expression(self._scope, shape, Terms.symbols(0, start, len(names)))

    def random(self, name: str, distribution: Any, *, shape: int | Shape | None = None) -> Expression:
        """Declare a random value that is independent of all others.

        Args:
            name: What results call it.
            distribution: A `Discrete`, a `Sampler` or a distribution of `scipy.stats`.
            shape: By default that of one outcome. Further leading axes hold independent copies.

        Returns:
            The value as an expression, for use as a right-hand side, a bound, a cost or a coefficient.

        Raises:
            InputError: The name is taken, or the distribution is invalid or has another shape.
        """
        own, blocks = as_blocks(distribution, name)
        shape, start = own if shape is None else _as_shape(shape, name), len(self._scope.randoms)
        if own and shape[-len(own) :] != own:
            raise InputError(f'"{name}" has shape {shape}, but an outcome of its distribution has shape {own}.')
        names = self._claim(name, shape, self._value_names)
        for offset in range(start, start + len(names), max(math.prod(own), 1)):
            self._draft.blocks += [replace(block, columns=block.columns + offset) for block in blocks]
        self._scope.randoms += names
        return Expression(self._scope, shape, Terms.symbols(2, start, len(names)))

    def process(self, name: str, process: Process, t: Any) -> Expression:
        """Declare the value of a fitted process at this stage, with the states and the noise that it needs.

        Args:
            name: What results call the value. A `PeriodicAR` also takes the names NAME_lags and NAME_noise.
            process: A `PeriodicAR` or a `MarkovChain`.
            t: The number of the stage, from 0. For a chain it is the node's label.

        Returns:
            The value as an expression. That of a `PeriodicAR` has the shape (sites,).

        Raises:
            InputError: A name is taken, or `t` is no stage of the process.
        """
        if not hasattr(process, "declare") or isinstance(process, type):
            raise InputError(f'"{name}" needs a fitted PeriodicAR or MarkovChain, not {process!r:.80}.')
        value = process.declare(self, name, t)
        self._draft.processes[name] = process, t
        return value

    def end_value(
        self, policy: HasEndings, node: object, *, state: Mapping[str, Any] | None = None, name: str = "end_value"
    ) -> Expression:
        """Add another policy's cost after one of its nodes, at this stage's outgoing states of the same names.

        Args:
            policy: A `Policy`, or what `read_cuts` gives.
            node: The label or name of its node.
            state: A number or an expression for any of its states that this stage lacks, or holds in another form.
            name: What results call the end value.

        Returns:
            The end value, as a variable that is already in the stage's cost.

        Raises:
            InputError: The node has no cuts, the name is taken, or one of the policy's states has not been declared.
        """
        if not hasattr(policy, "_ending") or isinstance(policy, type):
            raise InputError(f"An end value needs a Policy, or what read_cuts gives, not {policy!r:.80}.")
        sign = self._draft.sign
        ending = policy._ending(node, sign)
        point = self._outgoing(ending.states, state or {})
        lower, upper = (ending.floor, None) if sign > 0 else (None, -ending.floor)
        value = self.variable(name, lower=lower, upper=upper)
        links = ending.links[:, [-1]] @ self._scope.lift([sign * value])
        if ending.parts:
            links = links + ending.links[:, :-1] @ self.variable(f"{name}_parts", shape=ending.parts)
        self.constraint(links >= ending.functions[:, 1:] @ point + ending.functions[:, 0])
        self.cost(value)
        self._draft.caveats.append(ending.caveat)
        return value

    def constraint(self, relation: Relation | Iterable[Relation], name: str | None = None) -> None:
        """Require a relation, with one row for each of its elements.

        Args:
            relation: A comparison by <=, >= or ==, or `expression.between(lower, upper)`. A list of them counts as
                one array.
            name: What duals and diagnoses call it. Without a name its duals are not recorded.

        Raises:
            InputError: It is no relation of this stage, the name is taken, or a coefficient is not finite.
        """
        name = f"constraint#{len(self._draft.matrix) + 1}" if name is None else name
        relation = self._as_one(relation, name)
        body = self._scope.lift(relation.body)
        names = self._claim(name, body.shape, self._constraint_names)
        terms = self._checked(body.terms, f'The constraint "{name}"')
        if terms.are_quadratic.any():
            product = " * ".join(self._scope.spell(terms.factors[terms.are_quadratic.argmax()]))
            raise InputError(f'The constraint "{name}" holds "{product}". Only a cost may multiply two variables.')
        lower, upper = self._bounds(relation.lower, relation.upper, body.shape, name)
        left, right = terms.where(terms.variables != ABSENT), terms.where(terms.variables == ABSENT).scaled(-1.0)
        lower, upper = _shifted(lower, right), _shifted(upper, right)
        if np.isinf(right.coefficients).any():
            _check_order(_fixed_values(lower, body.size), _fixed_values(upper, body.size), name, body.shape)
        self._draft.matrix.append(left.moved(left.elements + len(self._draft.rows.names)))
        self._draft.rows.add(names, lower, upper)

    def cost(self, expression: Any) -> None:
        """Add to the stage's objective, which is a reward in a model that maximises.

        Args:
            expression: A scalar expression or a number. The quadratic terms of a stage must be convex together, or
                concave in a model that maximises. Apart from those, a price may multiply a variable: any state or
                variable that no decision changes.

        Raises:
            InputError: It is an array, belongs to another stage, or holds a number that is not finite.
        """
        self._check_open()
        cost = self._scope.lift(expression)
        if cost.size != 1:
            raise InputError(f"The cost must be a scalar, but it is {cost}. Use .sum() or @.")
        terms = self._checked(cost.terms, "The cost")
        if np.isinf(terms.coefficients).any():
            raise InputError("The cost has an infinite constant.")
        self._draft.costs.append(terms)

    def _outgoing(self, wanted: Sequence[str], given: Mapping[str, Any]) -> Expression:
        """A vector of these elements of states. Those that are not `given` are this stage's own."""
        if not isinstance(given, Mapping):
            raise InputError(f"Give each state by its name in a dict, not {given!r:.80}.")
        elements = {}
        for name, value in given.items():
            array = self._scope.lift(value)
            for element, index in zip(element_names(name, array.shape), np.ndindex(array.shape)):
                if element not in wanted:
                    raise InputError(unknown(element, "state of the end value called", wanted))
                elements[element] = array[index]
        for element in wanted:
            if element in elements:
                continue
            if element not in self._draft.incoming:
                raise InputError(
                    f'The end value depends on the state "{element}", which this stage has not declared. Declare it '
                    f"first, or give its value under state=.{suggestion(element, self._draft.incoming)}"
                )
            number = self._scope.variables.index(element)
            elements[element] = Expression(self._scope, (), Terms.symbols(0, number, 1))
        return self._scope.lift([elements[element] for element in wanted])

    def _as_one(self, relations: Any, name: str) -> Relation:
        """Several relations are stacked if they have one shape, and otherwise laid end to end."""
        if isinstance(relations, Relation):
            return relations
        if not isinstance(relations, list | tuple | Iterator | ValuesView):
            raise InputError(
                f'The constraint "{name}" must compare an expression by <=, >= or ==, but it is {relations!r:.80}.'
            )
        lift, parts = self._scope.lift, [self._as_one(relation, name) for relation in relations]
        if not parts:
            return Relation(lift([]))
        bodies = [lift(part.body) for part in parts]
        lowers = [lift(-np.inf if part.lower is None else part.lower).broadcast(part.body.shape) for part in parts]
        uppers = [lift(np.inf if part.upper is None else part.upper).broadcast(part.body.shape) for part in parts]
        if len({body.shape for body in bodies}) == 1:
            return Relation(lift(bodies), lift(lowers), lift(uppers))
        return Relation(*(self._scope.join(np.concatenate, side, axis=None) for side in (bodies, lowers, uppers)))

    def _claim(self, name: str, shape: Shape, taken: set[str]) -> list[str]:
        """Reserve `name`, and return the names of its elements."""
        self._check_open()
        if not isinstance(name, str) or not name:
            raise InputError(f"A name must be a non-empty string, not {name!r:.80}.")
        names = element_names(name, shape)
        if twice := taken.intersection([name, *names]):
            raise InputError(f'The name "{min(twice)}" is used twice.')
        if self._draft.shapes.setdefault(name, shape) != shape:
            raise InputError(f'The name "{name}" is used for a constraint and for a value of another shape.')
        taken.update([name, *names])
        return names

    def _check_open(self) -> None:
        if self._draft.finished:
            raise InputError(f"Nothing can be added to {self._scope.title} once its build function has returned.")

    def _bounds(self, lower: Any, upper: Any, shape: Shape, name: str) -> tuple[Terms, Terms]:
        size = math.prod(shape)
        low = self._datum(-np.inf if lower is None else lower, shape, f'The lower bound of "{name}"')
        high = self._datum(np.inf if upper is None else upper, shape, f'The upper bound of "{name}"')
        _check_order(_fixed_values(low, size), _fixed_values(high, size), name, shape)
        return low, high

    def _datum(self, value: Any, shape: Shape, what: str) -> Terms:
        """`value` in the given shape. It may depend on random values, but not on variables."""
        if isinstance(value, int | float) and not math.isnan(value):
            return Terms.constants(np.full(math.prod(shape), float(value)))
        try:
            expression = self._scope.lift(value).broadcast(shape)
        except InputError as error:
            raise InputError(f"{what}, of shape {shape}: {error}") from None
        terms = self._checked(expression.terms, what)
        if len(factors := terms.factors[terms.variables != ABSENT]):
            raise InputError(f'{what} depends on "{self._scope.spell(factors[0])[-1]}". Use a constraint for that.')
        return terms

    def _checked(self, terms: Terms, what: str) -> Terms:
        """`terms` merged. Only a constant may be infinite, and nothing may be NaN."""
        terms = terms.merged()
        for term in (~np.isfinite(terms.coefficients)).nonzero()[0]:
            value = "NaN" if np.isnan(terms.coefficients[term]) else "infinity"
            if names := self._scope.spell(terms.factors[term]):
                raise InputError(f'{what} has {value} as the coefficient of "{" * ".join(names)}".')
            if value == "NaN":
                raise InputError(f"{what} contains NaN.")
        return terms


def _as_shape(shape: Any, name: str) -> Shape:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        raise InputError(f'The shape of "{name}" must be a count or a tuple of counts, not {shape!r:.80}.')
    return tuple(map(int, sizes))


def _shifted(bound: Terms, shift: Terms) -> Terms:
    """`bound + shift`, where an infinite bound stays as it is."""
    absent = bound.elements[np.isinf(bound.coefficients)]
    return Terms.total([bound, shift.where(~np.isin(shift.elements, absent)) if len(absent) else shift])


def _fixed_values(terms: Terms, size: int) -> Floats:
    """The value of each element; NaN where it is finite and random."""
    fixed = terms.randoms[:, 1] == ABSENT
    values = np.bincount(terms.elements[fixed], terms.coefficients[fixed], size).astype(float)
    values[terms.elements[~fixed & np.isfinite(values)[terms.elements]]] = np.nan
    return values


def _check_order(lower: Floats, upper: Floats, name: str, shape: Shape) -> None:
    wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        at = wrong.argmax()
        raise InputError(
            f'No value of "{element_names(name, shape)[at]}" lies between its lower bound {lower[at]:.10g} '
            f"and its upper bound {upper[at]:.10g}."
        )

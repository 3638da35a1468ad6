"""Arrays of expressions that are at most quadratic in a stage's variables, and the relations between them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats, Ints
from jaxmsp.model.terms import ABSENT, Terms, paired, unpaired

Shape = tuple[int, ...]

LONG_SUM = 32  # terms an element; merging sums of two longer ones keeps `x = x + r * x` from doubling in a loop
SHOWN_TERMS = 4
JOINING = (np.concatenate, np.stack, np.hstack, np.vstack)
REARRANGING = (np.reshape, np.transpose, np.ravel, np.roll, np.flip, np.tile, np.repeat, np.broadcast_to)
OPERATORS: dict[np.ufunc, tuple[str, str]] = {  # the method of the first operand, and that of the second
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.power: ("__pow__", "__rpow__"),
    np.negative: ("__neg__", ""),
    np.positive: ("__pos__", ""),
    np.less_equal: ("__le__", "__ge__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.equal: ("__eq__", "__eq__"),
    np.less: ("__lt__", "__gt__"),
    np.greater: ("__gt__", "__lt__"),
    np.not_equal: ("__ne__", "__ne__"),
}
ABOVE_PANDAS = 5000  # a pandas object leaves an operator to an operand whose priority exceeds a DataFrame's 4000


@dataclass(eq=False)
class Scope:
    """The names behind the factors of one stage's terms. Incoming states count as variables."""

    title: str
    variables: list[str] = field(default_factory=list)
    randoms: list[str] = field(default_factory=list)

    def lift(self, value: Any) -> Expression:
        """`value` as an expression of this stage."""
        if isinstance(value, Expression):
            if value.scope is not self:
                raise InputError(
                    f"{value} belongs to another stage ({value.scope.title}). Only a state carries a value onwards."
                )
            return value
        if isinstance(value, State):
            value.refuse()
        if _holds_expressions(value):
            return self.join(np.stack, value.to_numpy() if hasattr(value, "to_numpy") else value)
        numbers = as_numbers(value)
        return Expression(self, numbers.shape, Terms.constants(numbers.ravel()))

    def join(self, function: Callable[..., Any], values: Sequence[Any], *args: Any, **kwargs: Any) -> Expression:
        """Apply a NumPy function that joins arrays."""
        parts = [self.lift(value) for value in values]
        starts = np.cumsum([0, *(part.size for part in parts)])
        terms = Terms.total([part.terms.moved(part.terms.elements + start) for part, start in zip(parts, starts)])
        numbers = [part.numbers + start for part, start in zip(parts, starts)]
        whole = Expression(self, (int(starts[-1]),), terms)
        return whole.rearranged(lambda _: function(numbers, *args, **kwargs))

    def spell(self, factors: Ints) -> list[str]:
        """The names of one term's factors."""
        variables = unpaired(factors[0]) if factors[0] < ABSENT else factors[:1]
        names = [self.randoms[random] for random in factors[1:] if random != ABSENT]
        return names + [self.variables[variable] for variable in variables if variable != ABSENT]


class Expression:
    """An array of linear or quadratic expressions. Their coefficients may hold products of up to two random values."""

    __pandas_priority__ = ABOVE_PANDAS

    def __init__(self, scope: Scope, shape: Shape, terms: Terms) -> None:
        self.scope, self.shape, self.terms = scope, shape, terms

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def numbers(self) -> Ints:
        """The number of each element, in this shape."""
        return np.arange(self.size).reshape(self.shape)

    def rearranged(self, function: Callable[[Ints], Any]) -> Expression:
        """Whatever `function` does to the positions of an array's elements, done to this one."""
        try:
            sources = np.asarray(function(self.numbers))
        except (ValueError, IndexError) as error:
            raise InputError(f"{self} does not have the shape for this: {error}") from None
        return Expression(self.scope, sources.shape, self.terms.take(sources.ravel()))

    def broadcast(self, shape: Shape) -> Expression:
        return self if shape == self.shape else self.rearranged(lambda numbers: np.broadcast_to(numbers, shape))

    def reshape(self, *shape: Any) -> Expression:
        return self.rearranged(lambda numbers: numbers.reshape(*shape))

    @property
    def T(self) -> Expression:
        return self.rearranged(np.transpose)

    def __getitem__(self, index: Any) -> Expression:
        return self.rearranged(lambda numbers: numbers[index])

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self} is a scalar, so it has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[index] for index in range(len(self)))

    def sum(self, axis: int | Shape | None = None, keepdims: bool = False) -> Expression:
        try:
            kept = self.numbers.sum(axis, keepdims=True).shape
        except ValueError:
            raise InputError(f"{self} has no axis {axis}.") from None
        targets = np.arange(math.prod(kept)).reshape(kept)
        terms = self.terms.moved(np.broadcast_to(targets, self.shape).ravel()[self.terms.elements])
        return Expression(self.scope, kept if keepdims else targets.squeeze(axis).shape, terms)

    def mean(self, axis: int | Shape | None = None, keepdims: bool = False) -> Expression:
        total = self.sum(axis, keepdims)
        return total * total.size / self.size

    def cumsum(self) -> Expression:
        return self.reshape(-1)._mapped(np.tri(self.size, dtype=bool))

    def __add__(self, other: Any) -> Expression:
        left, right = self._aligned(other)
        terms = Terms.total([left.terms, right.terms])
        if min(len(left.terms.elements), len(right.terms.elements)) > LONG_SUM * left.size:
            terms = terms.merged()
        return Expression(self.scope, left.shape, terms)

    def __mul__(self, other: Any) -> Expression:
        if isinstance(other, int | float):
            return Expression(self.scope, self.shape, self.terms.scaled(other))
        left, right = self._aligned(other)
        return Expression(self.scope, left.shape, self._product(left.terms.merged(), right.terms.merged()))

    __radd__ = __add__
    __rmul__ = __mul__

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return self * -1.0

    def __sub__(self, other: Any) -> Expression:
        return self + -self.scope.lift(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __truediv__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            other._not_linear()
        divisors = as_numbers(other)
        if not divisors.all():
            raise InputError(f"{self} is divided by zero.")
        return self * (1 / divisors)

    def __matmul__(self, other: Any) -> Expression:
        if (matrix := _as_matrix(other)) is not None:
            self._check_product(self.shape, matrix.shape)
            return self.T._mapped(matrix.T).T
        right = self.scope.lift(other)
        self._check_product(self.shape, right.shape)
        return (self * right).sum(-1) if right.ndim == 1 else (self[..., None] * right).sum(-2)

    def __rmatmul__(self, other: Any) -> Expression:
        if (matrix := _as_matrix(other)) is not None:
            self._check_product(matrix.shape, self.shape)
            return self._mapped(matrix)
        left = self.scope.lift(other)
        self._check_product(left.shape, self.shape)
        return left @ self

    def __le__(self, other: Any) -> Relation:
        return Relation(self - other, upper=0.0)

    def __ge__(self, other: Any) -> Relation:
        return Relation(self - other, lower=0.0)

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return Relation(self - other, 0.0, 0.0)

    def between(self, lower: Any, upper: Any) -> Relation:
        """The relation `lower <= self <= upper`, as one row for each element."""
        return Relation(self, lower, upper)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(f"{self} is compared with <, > or !=. A linear program has only <=, >= and ==.")

    __gt__ = __ne__ = __lt__

    def __bool__(self) -> NoReturn:
        raise InputError(f"{self} has no value while the model is built, so it cannot be used as a number or a test.")

    def __float__(self, *_: Any) -> NoReturn:
        self._refuse(f"{self} has no value while the model is built, so it cannot be used as a number or rounded.")

    __int__ = __round__ = __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __float__

    def _refuse(self, complaint: str) -> NoReturn:
        """Complain of a function that is not linear, with the way out for this kind of argument."""
        if (self.terms.variables != ABSENT).any():
            raise InputError(f"{complaint} For a maximum or an absolute value, add a variable and constraints on it.")
        raise InputError(
            f"{complaint} Apply the function to the outcomes instead, as in Discrete(np.exp(values)) or inside a "
            "Sampler. To have both the value and its function, make them two columns of one distribution."
        )

    def __pow__(self, exponent: Any) -> Expression:
        if not isinstance(exponent, Real) or exponent not in (1, 2):
            raise InputError(f"A power of {self} other than its square is not linear or quadratic.")
        return self * self if exponent == 2 else self

    def _not_linear(self, *_: Any) -> NoReturn:
        self._refuse(f"The absolute value of {self}, a division by it or a power with it is not linear.")

    __rpow__ = __abs__ = __rtruediv__ = _not_linear

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """An opaque object, which is how a SciPy matrix knows to leave `@` to this class."""
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if caller and caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas."):
            raise InputError(f"pandas cannot multiply by {self}, and does not leave @ to it. Use .to_numpy() first.")
        box = np.empty((), object)
        box[()] = self
        return box

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """NumPy's operators come here when an array stands on their left."""
        if function is np.square and method == "__call__" and not options:
            return self**2
        if function not in OPERATORS or method != "__call__":
            self._refuse(f"numpy.{function.__name__} cannot be applied to {self}.")
        if options:
            raise InputError(f"A NumPy array cannot hold {self}. Write a = a + x in place of a += x.")
        own, reflected = OPERATORS[function]
        if operands[0] is self:
            return getattr(self, own)(*operands[1:])
        return getattr(self, reflected)(operands[0])

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Expression:
        first, *rest = args
        if function in JOINING:
            return self.scope.join(function, *args, **kwargs)
        if function in REARRANGING:
            return self.rearranged(lambda numbers: function(numbers, *rest, **kwargs))
        if function in (np.sum, np.mean, np.cumsum):
            return getattr(self, function.__name__)(*rest, **kwargs)
        if function is np.dot:
            return first @ rest[0]
        self._refuse(f"numpy.{function.__name__} cannot be applied to {self}.")

    def __repr__(self) -> str:
        """The start of the first element, and the shape."""
        first = self.terms.where(self.terms.elements == 0)
        words = [
            "*".join(([] if coefficient == 1 and names else [f"{coefficient:g}"]) + names)
            for coefficient, names in zip(first.coefficients[:SHOWN_TERMS], map(self.scope.spell, first.factors))
        ]
        text = " + ".join(words + ["..."] * (len(first.elements) > SHOWN_TERMS)).replace("+ -", "- ") or "0"
        return f'"{text}, ..." of shape {self.shape}' if self.shape else f'"{text}"'

    def _aligned(self, value: Any) -> tuple[Expression, Expression]:
        other = self.scope.lift(value)
        if other.shape == self.shape:
            return self, other
        try:
            shape = np.broadcast_shapes(self.shape, other.shape)
        except ValueError:
            raise InputError(f"The shapes of {self} and {other} do not match.") from None
        return self.broadcast(shape), other.broadcast(shape)

    def _product(self, first: Terms, second: Terms) -> Terms:
        """Each term of `first` times each term of `second` in the same element."""
        right = second.take(first.elements)
        left = first.where(right.elements)
        randoms = np.sort(np.hstack([left.randoms, right.randoms]), axis=1)
        both = (left.variables != ABSENT) & (right.variables != ABSENT)
        for wrong, reason in (
            (both & (left.are_quadratic | right.are_quadratic), "at most two variables may be multiplied"),
            (randoms[:, 1] != ABSENT, "at most two random values may be multiplied"),
        ):
            if wrong.any():
                names = (name for side in (left, right) for name in self.scope.spell(side.factors[wrong.argmax()]))
                raise InputError(f'The product "{" * ".join(names)}" is not allowed: {reason}.')
        variables = np.where(left.variables == ABSENT, right.variables, left.variables)
        if both.any():
            variables[both] = paired(left.variables[both], right.variables[both])
        factors = np.column_stack([variables, randoms[:, 2:]])
        return Terms(left.elements, factors, left.coefficients * right.coefficients)

    def _check_product(self, left: Shape, right: Shape) -> None:
        if len(left) not in (1, 2) or len(right) not in (1, 2) or left[-1] != right[0]:
            raise InputError(f"The shapes {left} and {right} do not match in a matrix product with {self}.")

    def _mapped(self, matrix: Any) -> Expression:
        """`matrix @ self` for a dense or sparse matrix of numbers, at a cost in proportion to its nonzeros."""
        if sparse.issparse(matrix):
            entries = matrix.tocoo()
            rows, columns, values = entries.row, entries.col, entries.data
        else:
            rows, columns = matrix.nonzero()
            values = matrix[rows, columns]
        width = math.prod(self.shape[1:])
        sources, targets = ((index[:, None] * np.int64(width) + np.arange(width)).ravel() for index in (columns, rows))
        terms = self.terms.take(sources)
        terms = terms.scaled(values.repeat(width)[terms.elements]).moved(targets[terms.elements])
        return Expression(self.scope, (matrix.shape[0], *self.shape[1:]), terms.merged())


@dataclass(frozen=True, eq=False)
class Relation:
    """`lower <= body <= upper`. A comparison's body is its left side minus its right side."""

    body: Expression
    lower: Any = None
    upper: Any = None

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"A comparison of {self.body} is neither true nor false, so it cannot be chained or used in "
            "if, and, or, min or max. For a range, write x.between(lower, upper)."
        )


@dataclass(frozen=True, eq=False)
class State:
    """A value that passes from one stage to the next."""

    name: str
    incoming: Expression
    outgoing: Expression

    __pandas_priority__ = ABOVE_PANDAS

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f'The state "{self.name}" has two values. Use its .incoming or its .outgoing.')

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = refuse
    __truediv__ = __neg__ = __le__ = __ge__ = __eq__ = __getitem__ = refuse
    __array__ = __array_ufunc__ = __array_function__ = refuse


def as_numbers(value: Any) -> Floats:
    """`value` as a new array of real numbers."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if array.dtype.kind in "biuf" or (array.dtype == object and all(item is not None for item in array.flat)):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{value!r:.80} is not a number or a rectangular array of numbers.")


def _holds_expressions(value: Any) -> bool:
    if hasattr(value, "to_numpy"):  # a pandas object, which may have been filled with expressions
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        expressions = [item for item in value.flat if isinstance(item, Expression)]
        if any(item.shape for item in expressions):  # what array.dot(x) leaves behind: not the product
            raise InputError(f"A NumPy array cannot hold {expressions[0]}. Use @ to multiply and np.stack to join.")
        return bool(expressions)
    if isinstance(value, list | tuple):
        return any(isinstance(item, Expression | State) or _holds_expressions(item) for item in value)
    return False


def _as_matrix(value: Any) -> Any:
    """`value` as a dense or sparse matrix of numbers, or None if it is not one."""
    if isinstance(value, Expression | State) or _holds_expressions(value):
        return None
    matrix = value if sparse.issparse(value) else as_numbers(value)
    return matrix if matrix.ndim == 2 else None

"""Results by name. A table has a column for each element, and an array's name stands for several columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from jaxmsp.errors import InputError
from jaxmsp.model.program import Floats, Ints, Program, element_names
from jaxmsp.model.spelling import unknown

ABSENT = -1  # the column of an element that no stage has


class Catalogue:
    """The columns of a table for some programs. An array whose shape differs between them takes the largest."""

    def __init__(self, elements: Iterable[str], shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.columns = {name: column for column, name in enumerate(dict.fromkeys(elements))}
        self.shapes = {
            name: shape
            for name, shape in shapes.items()
            if name not in self.columns and not self.columns.keys().isdisjoint(element_names(name, shape))
        }
        owners = {element: name for name, shape in self.shapes.items() for element in element_names(name, shape)}
        self.names = list(dict.fromkeys(owners.get(element, element) for element in self.columns))

    @staticmethod
    def of(programs: Iterable[Program], elements: Callable[[Program], Sequence[str]]) -> Catalogue:
        names: dict[Sequence[str], None] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        for program in dict.fromkeys(programs):
            names[elements(program)] = None
            for name, shape in program.shapes.items():
                if len(known := shapes.setdefault(name, shape)) == len(shape):
                    shapes[name] = tuple(map(max, known, shape))
        return Catalogue((element for some in names for element in some), shapes)

    def __contains__(self, name: object) -> bool:
        return name in self.columns or name in self.shapes

    def elements(self, name: str) -> list[str]:
        return element_names(name, self.shapes.get(name, ()))

    def columns_of(self, elements: Iterable[str]) -> Ints:
        return np.array([self.columns.get(element, ABSENT) for element in elements], int)

    def matching(self, elements: Sequence[str]) -> tuple[Ints, Ints]:
        """The columns that are among `elements`, in order, and the last place of each there."""
        places = {self.columns[name]: place for place, name in enumerate(elements) if name in self.columns}
        columns, sources = np.array(sorted(places.items()), int).reshape(-1, 2).T
        return columns, sources

    def only(self, names: Collection[str]) -> Catalogue:
        """The part for those of `names` that are here."""
        elements = (element for name in names for element in self.elements(name) if element in self.columns)
        return Catalogue(elements, {name: shape for name, shape in self.shapes.items() if name in names})

    def gather(self, given: Mapping[str, Any], what: str, axes: int) -> tuple[Floats, bool]:
        """A table of the user's values, with NaN for those not given, and whether any had a batch's axis.

        A value has `axes` leading axes, or one more for a batch, and then its own shape. The table has `axes + 1`.
        """
        if not isinstance(given, Mapping):
            raise InputError(f"Give each {what} by its name in a dict, not {given!r:.80}.")
        arrays = {name: self._numbers(name, value, what, axes) for name, value in given.items()}
        leads = {name: array.shape[: array.ndim - len(self.shapes.get(name, ()))] for name, array in arrays.items()}
        longest = max(leads.values(), key=len, default=(0,) * axes)
        if any(lead != longest[len(longest) - len(lead) :] for lead in leads.values()):
            found = ", ".join(f'"{name}" has {lead}' for name, lead in leads.items() if lead)
            raise InputError(f"The leading axes of the values differ: {found}.")
        table = np.full((*(1, *longest)[-axes - 1 :], len(self.columns) + 1), np.nan)
        for name, array in arrays.items():
            columns = self.columns_of(self.elements(name))
            if not np.isnan(table[..., columns[columns != ABSENT]]).all():
                raise InputError(f'The {what} "{name}" is given twice: as an array, and by its elements.')
            table[..., columns] = array.reshape(*leads[name], len(columns))
        return table[..., :ABSENT], len(longest) > axes

    def _numbers(self, name: str, value: Any, what: str, axes: int) -> Floats:
        if name not in self:
            raise InputError(unknown(name, what, self.names))
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f'The {what} "{name}" must be numbers in a regular array, not {value!r:.80}.') from None
        shape = self.shapes.get(name, ())
        lead = array.ndim - len(shape)
        if lead not in (axes, axes + 1) or array.shape[lead:] != shape:
            one = ("stages",) * axes + tuple(map(str, shape))
            raise InputError(
                f'The {what} "{name}" has shape {array.shape}. It must be ({", ".join(one)}), '
                f"or ({', '.join(('paths' if axes else 'batch', *one))}) for several."
            )
        if np.isinf(array).any():
            raise InputError(f'The {what} "{name}" must be finite.')
        return array


class Table(Protocol):
    def columns(self, wanted: Ints) -> Floats:
        """These columns along the last axis, with NaN for one that is absent."""


class Named(Mapping[str, Any]):
    """A table as a mapping. It lists arrays by their names, and also answers to those of their elements."""

    def __init__(self, catalogue: Catalogue, table: Floats | Table, what: str) -> None:
        """The last axis of `table` has the catalogue's columns."""
        self._catalogue, self._table, self._what = catalogue, table, what

    def __getitem__(self, name: str) -> Any:
        if name not in self._catalogue:
            raise KeyError(unknown(name, self._what, self._catalogue.names))
        columns = self._catalogue.columns_of(self._catalogue.elements(name))
        if isinstance(self._table, np.ndarray):
            values = np.where(columns == ABSENT, np.nan, self._table[..., columns])
        else:
            values = self._table.columns(columns)
        values = values.reshape(values.shape[:-1] + self._catalogue.shapes.get(name, ()))
        return values if values.ndim else float(values)

    def __contains__(self, name: object) -> bool:
        return name in self._catalogue

    def __iter__(self) -> Iterator[str]:
        return iter(self._catalogue.names)

    def __len__(self) -> int:
        return len(self._catalogue.names)

    def __repr__(self) -> str:
        return repr(dict(self))

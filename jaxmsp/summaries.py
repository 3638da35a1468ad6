"""What a person reads of a result: the same tables as text, and as HTML in which every name stays text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from jaxmsp.model.spelling import printable

WIDTH = 100  # of a paragraph of text
LARGEST_IN_FULL = 10**15  # from here a number is written with an exponent


class Table(NamedTuple):
    rows: Sequence[Sequence[str]]  # each starts with its label
    title: str = ""
    header: Sequence[str] = ()
    remark: str = ""

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        body = "\n".join([*lines, self.remark] if self.remark else lines)
        return f"{self.title}\n{textwrap.indent(body, '  ')}" if self.title else body

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return (
                "<tr>" + "".join(f'<{tag} style="text-align:left">{as_html(cell)}</{tag}>' for cell in cells) + "</tr>"
            )

        rows = [row("th", self.header)] * bool(self.header) + [row("td", cells) for cells in self.rows]
        title = f"<h3>{as_html(self.title)}</h3>" if self.title else ""
        remark = f"<p>{as_html(self.remark)}</p>" if self.remark else ""
        return f"{title}<table>{''.join(rows)}</table>{remark}"


class Summary(NamedTuple):
    title: str
    lead: str
    tables: Sequence[Table]
    notes: Sequence[str]

    def text(self) -> str:
        paragraphs = [
            f"{self.title}\n{_wrapped(self.lead)}" if self.lead else self.title,
            *(table.text() for table in self.tables),
            *(_wrapped(f"Note: {note}") for note in self.notes),
        ]
        return printable("\n\n".join(paragraphs))

    def html(self) -> str:
        """A fragment. Its classes keep a notebook from reading dollar signs as mathematics."""
        parts = [
            f"<h2>{as_html(self.title)}</h2>",
            *([f"<p>{as_html(self.lead)}</p>"] if self.lead else []),
            *(table.html() for table in self.tables),
            *(f'<p class="note">Note: {as_html(note)}</p>' for note in self.notes),
        ]
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def as_html(text: str) -> str:
    return escape(printable(text))


def number(value: float | None) -> str:
    return "none" if value is None else f"{value + 0.0:.10g}"  # adding 0 turns -0 into 0


def rounded(value: float, digits: int) -> str:
    """With so many significant digits, or with all that stand before the point."""
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < LARGEST_IN_FULL else f"{value:.{digits}g}"


def interval(mean: float, half_width: float, paths: int) -> str:
    return f"{rounded(mean, 7)} ± {rounded(half_width, 3)} (95%, {paths:,} paths)"


def _wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)

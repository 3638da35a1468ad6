"""Showing a run's progress on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxmsp.cli import streams

if TYPE_CHECKING:
    from jaxmsp.training.result import Progress

    Display = Callable[[Progress], None]

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0  # seconds between plain lines; the pause doubles, so that a log stays short


def describe(progress: Progress) -> str:
    parts = [f"iteration {progress.iteration:,}", f"{progress.seconds:.0f} s"]
    if progress.objective is not None:
        parts.append(f"bound {progress.objective:.8g}")
    if progress.policy_bound is not None:
        parts.append(f"policy {progress.policy_bound:.8g}")
    elif progress.estimate is not None:
        parts.append(f"estimate {progress.estimate.mean:.5g} ± {progress.estimate.half_width:.2g}")
    if progress.seconds > 0:
        parts.append(f"{(progress.lp_solves - progress.lanes_bounded) / progress.seconds:,.0f} LPs/s")
    return "  ".join([*parts, progress.device])


@contextmanager
def progress_display() -> Iterator[Display]:
    """A function to call after each iteration: it keeps a live line on a terminal, and logs now and then otherwise."""
    if sys.stderr is not None and sys.stderr.isatty():
        with _live_line() as display:
            yield display
    else:
        yield _PlainLines()


@contextmanager
def _live_line() -> Iterator[Display]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    if not console.is_interactive:  # a terminal that cannot redraw a line
        yield _PlainLines()
        return
    spinner = Spinner("line", Text("starting"))
    with Live(spinner, console=console, transient=True, refresh_per_second=4):
        yield lambda progress: spinner.update(text=Text(describe(progress)))


class _PlainLines:
    def __init__(self) -> None:
        self._due = self._pause = _FIRST_PAUSE

    def __call__(self, progress: Progress) -> None:
        if progress.seconds >= self._due:
            streams.tell(describe(progress))
            self._due, self._pause = progress.seconds + self._pause, min(2 * self._pause, _LONGEST_PAUSE)

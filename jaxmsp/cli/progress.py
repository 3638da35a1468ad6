"""Showing a run's progress on standard error."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jaxmsp.cli import streams
from jaxmsp.summaries import rounded

if TYPE_CHECKING:
    from jaxmsp.training.result import Progress

    Display = Callable[[Progress], None]
    Show = Callable[[str, float], None]  # a line, and the seconds since the start

_SIMULATION_LOG = logging.getLogger("jaxmsp.simulation")
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0  # seconds between plain lines; the pause doubles, so that a log stays short


def describe(progress: Progress) -> str:
    parts = [f"iteration {progress.iteration:,}", f"{progress.seconds:.0f} s"]
    if progress.objective is not None:
        parts.append(f"{'bound' if progress.is_bound else 'in-sample estimate'} {progress.objective:.8g}")
    if progress.policy_bound is not None:
        parts.append(f"policy {progress.policy_bound:.8g}")
    elif (gap := progress.gap_estimate) is not None:
        parts.append(f"gap about {rounded(gap.mean, 3)} ± {rounded(gap.half_width, 2)}")
    elif progress.estimate is not None:
        parts.append(f"estimate {rounded(progress.estimate.mean, 5)} ± {rounded(progress.estimate.half_width, 2)}")
    if progress.seconds > 0:
        parts.append(f"{(progress.lp_solves - progress.lanes_bounded) / progress.seconds:,.0f} LPs/s")
    return "  ".join([*parts, progress.device])


@contextmanager
def progress_display() -> Iterator[Display]:
    """A function to call after each iteration. What a simulation logs meanwhile is shown in the same place."""
    with _status_line() as show:
        handler, level = _Relay(show), _SIMULATION_LOG.level
        _SIMULATION_LOG.addHandler(handler)
        _SIMULATION_LOG.setLevel(logging.DEBUG)
        try:
            yield lambda progress: show(describe(progress), progress.seconds)
        finally:
            _SIMULATION_LOG.removeHandler(handler)
            _SIMULATION_LOG.setLevel(level)


@contextmanager
def _status_line() -> Iterator[Show]:
    """It is a live line on a terminal, and otherwise a log that gets a line now and then."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield _PlainLines()
        return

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
        yield lambda text, _: spinner.update(text=Text(text))


class _PlainLines:
    def __init__(self) -> None:
        self._due = self._pause = _FIRST_PAUSE

    def __call__(self, text: str, seconds: float) -> None:
        if seconds >= self._due:
            streams.tell(text)
            self._due, self._pause = seconds + self._pause, min(2 * self._pause, _LONGEST_PAUSE)


class _Relay(logging.Handler):
    def __init__(self, show: Show) -> None:
        super().__init__()
        self._show, self._started = show, time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage(), time.perf_counter() - self._started)
